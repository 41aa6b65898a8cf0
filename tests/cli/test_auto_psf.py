import os
import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits
from scipy import signal, special

import deconv_torch as dt
from deconv_torch import io
from deconv_torch.cli.auto_psf import AutoPSF
from deconv_torch.cli.flags import PSFOptions
from deconv_torch.psf.optics import for_image

FAST = "--method richardson-lucy --iterations 10 --float"
OPTICS = {"na": 1.2, "refractive_index": 1.33, "modality": "widefield", "emission": [0.45, 0.65]}
STEPS = {"Z": 0.3, "Y": 0.09, "X": 0.09, "unit": "um"}


def beads(planes):
    """One bead in each of two channels."""
    size = (planes, 21, 21)
    return np.stack(
        [1e5 * dt.psf.widefield(1.2, w, 1.33, 0.09, 0.3, vectorial=True, size=size) for w in (0.45, 0.65)]
    )


def ome_tiff(name, planes):
    """Written by tifffile, with the instrument added by hand."""
    steps = {f"PhysicalSize{axis}": STEPS[axis] for axis in "XYZ"}
    channels = {"EmissionWavelength": [450, 650], "AcquisitionMode": ["WideField"] * 2}
    tifffile.imwrite(name, beads(planes), ome=True, metadata={"axes": "CZYX", "Channel": channels, **steps})
    instrument = (
        '<Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="1.2"/></Instrument><Image '
    )
    settings = '<ObjectiveSettings ID="Objective:0" RefractiveIndex="1.33"/><Pixels '
    tifffile.tiffcomment(
        name, tifffile.tiffcomment(name).replace("<Image ", instrument).replace("<Pixels ", settings)
    )


def described(shape, optics=OPTICS, steps=STEPS):
    return io.ImageFile(np.empty(shape), "CZYX", None, {"optics": optics, "pixel_size": steps})


def test_each_file_of_a_batch_gets_its_own_psf_for_each_channel(deconv):
    ome_tiff("stack.ome.tif", 7)
    ome_tiff("plane.ome.tif", 1)
    done = deconv(f"restore stack.ome.tif plane.ome.tif --psf auto -o out/ {FAST}")
    assert done.status == 0 and "psf widefield, na 1.2, wavelength 0.45 to 0.65" in done.out
    for name, planes in (("stack", 7), ("plane", 1)):
        result = io.read(f"out/{name}.ome.tif").data.reshape(2, -1)
        assert (result.max(1) > 3 * beads(planes).reshape(2, -1).max(1)).all()
        kernels = AutoPSF(PSFOptions(["auto"]), None).matching(io.read(f"{name}.ome.tif"))[0]
        assert kernels.ndim == (4 if planes > 1 else 3)
        for kernel, bead in zip(kernels, beads(planes), strict=True):
            assert dt.psf.fwhm(kernel) == pytest.approx(dt.psf.fwhm(bead.squeeze()), rel=1e-3)


def test_zarr_to_zarr_agrees_with_a_file(deconv):
    ome_tiff("s.ome.tif", 5)
    file = io.read("s.ome.tif")
    io.write("s.zarr", file.data, file)
    stated = "auto:na=1.2,refractive_index=1.33,modality=widefield,wavelength="
    assert deconv(f"restore s.zarr --psf {stated}0.45 --psf {stated}0.65 -o o.zarr {FAST}").status == 0
    assert deconv(f"restore s.ome.tif --psf auto -o o.tif {FAST}").status == 0
    expected = io.read("o.tif").data
    np.testing.assert_allclose(io.read("o.zarr").data, expected, atol=0.01 * expected.max())


def test_coarse_pixels_collect_the_airy_pattern():
    kernel = for_image({"na": 0.8, "wavelength": 0.5, "refractive_index": 1.0}, (0.4, 0.3), (64, 64))
    y, x = (
        (np.arange(n * 20) + 0.5 - n * 10) / 20 * step
        for n, step in zip(kernel.shape, (0.4, 0.3), strict=True)
    )
    t = 2 * np.pi * 0.8 / 0.5 * np.hypot(y[:, None], x)
    expected = ((special.j1(t) / t) ** 2).reshape(len(kernel), 20, -1, 20).sum((1, 3))
    assert np.abs(kernel - expected / expected.sum()).sum() < 0.06


def test_what_is_missing_is_named_and_the_advice_works(deconv):
    tifffile.imwrite("s.tif", beads(5)[0], imagej=True, metadata={"axes": "ZYX"})
    done = deconv(f"restore s.tif --psf auto -o o.tif {FAST}")
    assert done.status == 1 and not Path("o.tif").exists()
    for word in ("aperture", "emission wavelength", "index", "pixel size", "between planes"):
        assert word in done.err
    done = deconv(f"restore s.tif {re.search(r'--psf auto:[^ ]+', done.err)[0]} -o o.tif {FAST}")
    assert done.status == 0 and "does not say what kind of microscope" in done.err


def test_a_channel_that_lacks_a_value_is_named():
    optics = OPTICS | {"modality": "confocal", "emission": [0.5, None], "pinhole": [0.5, 0.5]}
    advice = "--psf auto:excitation=0.488 --psf auto:wavelength=0.52,excitation=0.488"
    with pytest.raises(ValueError, match=f"emission wavelength of channel 1, the excitation.*{advice}"):
        AutoPSF(PSFOptions(["auto"]), None).matching(described((2, 5, 9, 9), optics))


def test_a_mismatched_sample_asks_for_its_depth():
    file = described((2, 9, 9, 9), OPTICS | {"refractive_index": 1.515, "sample_index": 1.33})
    with pytest.warns(dt.DeconvolutionWarning, match="auto:depth="):
        AutoPSF(PSFOptions(["auto"]), None).matching(file)
    kernel = AutoPSF(PSFOptions(["auto:depth=8"]), None).matching(file)[0, 1]
    options = {"sample_index": 1.33, "depth": 8, "vectorial": True, "size": kernel.shape}
    np.testing.assert_allclose(kernel, dt.psf.widefield(1.2, 0.65, 1.515, 0.09, 0.3, **options), atol=1e-6)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--psf auto:wavelength=520", "is not light"),
        ("--psf auto:1.4", "needs its name"),
        ("--psf auto:aperture=1", "no parameter 'aperture'"),
        ("--psf auto:na=nan", "na cannot be nan"),
        ("--psf auto:na=1.4", "below the refractive index"),
        ("--psf auto:pixel_size=6.5", "size at the sample"),
        ("--psf auto:depth=5", "depth needs sample_index"),
        ("--psf auto:excitation=0.4", "needs a pinhole"),
        ("--psf auto:modality=sted", "widefield, confocal"),
        ("--psf auto --psf auto --psf auto", "3 PSFs for 2 channel"),
        ("--psf auto --psf gaussian:2", "cannot be mixed"),
        ("--psf auto --prepare-psf", "drop it"),
        ("--psf auto --psf-grid 2x2", "for each cell"),
    ],
)
def test_bad_input_is_one_line(deconv, flags, cause):
    ome_tiff("s.ome.tif", 1)
    done = deconv(f"restore s.ome.tif {flags} -o o.tif {FAST}")
    assert done.status == 1 and len(done.lines) == 1 and cause in done.err


def test_a_sky_image_is_restored_with_its_own_stars(deconv):
    scene = np.zeros((96, 96))
    scene[20::28, 20::28] = 5e4
    scene[48, 48] = 4e5  # its top is not linear, as only the header says
    image = np.random.default_rng(0).poisson(signal.fftconvolve(scene, dt.psf.gaussian(1.6), "same") + 100)
    fits.writeto("s.fits", np.float32(image), fits.Header({"SATURATE": 20000}))
    done = deconv(f"restore s.fits --psf auto -o o.fits --background 100 {FAST}")
    assert done.status == 0 and "psf stars, stars 8" in done.out
    deconv(f"restore s.fits --psf gaussian:1.6 -o true.fits --background 100 {FAST}")
    result, expected = (fits.getdata(name)[17:24, 17:24] for name in ("o.fits", "true.fits"))
    assert np.abs(result - expected).sum() < 0.05 * expected.sum()
    assert "stars 8" in deconv("semiblind s.fits --psf auto -o b.fits --iterations 2 --restoration none").out
    fits.writeto("one.fits", np.float32(image[:36, :36]))
    done = deconv("restore one.fits --psf auto -o p.fits")
    assert done.status == 1 and "found only 1" in done.err and "deconv psf average" in done.err


@pytest.mark.parametrize(
    ("name", "reader"), [("cluster.nd2", "nd2"), ("xz.lif", "liffile"), ("wavelength_sweep.lif", "liffile")]
)
def test_real_confocal_files_state_all_that_is_needed(name, reader):
    pytest.importorskip(reader)
    path = Path(os.environ.get("DECONV_DATA", ""), "formats/vendor", name)
    if not path.exists():
        pytest.skip("needs formats/vendor under DECONV_DATA")
    file, auto = io.read(path, index=0), AutoPSF(PSFOptions(["auto"]), None)
    kernel = auto.matching(file, slice(0, 1))[0, 0]
    assert kernel.ndim == auto.ndim(file) and auto.chosen["psf"] == ["confocal"]
    dt.psf.check(torch.as_tensor(kernel), kernel.ndim)
    # From 0.37 (a closed pinhole) to 0.51 of wavelength / NA, and widened by pixels and polarisation.
    optics = file.metadata["optics"]
    width = dt.psf.fwhm(kernel)[-1] * file.metadata["pixel_size"]["X"]
    assert 0.37 < width * optics["na"] / optics["excitation"][0] < 0.7
