import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import deconv_torch as dt
from deconv_torch import datasets, io

PSF = np.arange(1.0, 16.0).reshape(3, 5) / 120
FAST = "--weight 1 --iterations 5"
OPTIONS = {"weight": 1, "iterations": 5}


def files():
    return sorted(str(path) for path in Path().rglob("*"))


def noise(*shape):
    return np.random.default_rng(0).uniform(100, 200, shape).astype(np.float32)


@pytest.fixture(autouse=True)
def sharp(deconv):
    """Leaves in.png, blurred and then cropped, and its psf.npy in the working folder."""
    scene = 10000 + 40000 * datasets.load(datasets.photographs()["camera"], size=56)[0]
    io.write("in.png", ndimage.convolve(scene, PSF)[4:-4, 4:-4], dtype="uint16")
    np.save("psf.npy", PSF)
    return scene[4:-4, 4:-4]


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from deconv_torch.cli import main; assert main(['restore', '--help']) == 0;"
        "assert not {'torch', 'numpy', 'hydra', 'matplotlib', 'rich'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def test_restores_in_the_same_depth_and_says_what_it_chose(deconv, sharp):
    done = deconv("restore in.png --psf psf.npy -o out.png")
    assert (done.status, done.err) == (0, "")
    assert "weight" in done.out and "noise level" in done.out
    before, after = io.read("in.png").data, io.read("out.png").data
    assert after.dtype == np.uint16
    assert (after - sharp).std() < 0.6 * (before - sharp).std()
    assert files() == ["in.png", "out.png", "psf.npy"]


@pytest.mark.parametrize("name", ["a b,c=1 (é)#李.TIF", "${x}.tif", "[1].tif"])
def test_odd_names(deconv, name):
    io.write(name, noise(16, 16))
    done = deconv(["restore", name, "--psf", "gaussian:1", "-o", "out", "-q", *FAST.split()])
    assert (done.status, done.out, done.err) == (0, "", "")
    assert Path("out", name).exists()


@pytest.mark.parametrize("inputs", ["batch", "batch/*.tif", "batch/a.tif batch/b.tif batch/c.tif"])
def test_a_corrupt_file_stops_no_other(deconv, inputs):
    Path("batch").mkdir()
    for name in "ac":
        io.write(f"batch/{name}.tif", noise(16, 16))
    Path("batch/b.tif").write_bytes(Path("batch/a.tif").read_bytes()[:300])
    done = deconv(f"restore {inputs} --psf psf.npy -o out {FAST}")
    assert done.status == 1 and len(done.lines) == 1 and "b.tif" in done.err
    assert sorted(path.name for path in Path("out").iterdir()) == ["a.tif", "c.tif"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("restore gone.png --psf psf.npy -o out", "gone.png: no such file"),
        ("restore in.png --psf gone.npy -o out.png", "gone.npy"),
        ("restore in.png --psf gausian:2 -o out.png", "gausian"),
        ("restore in.png --psf gaussian:1,sigma_z=1 -o out.png", "Z stack"),
        ("restore in.png --psf psf.npy --psf psf.npy -o out.png", "2 PSFs for 1 channel"),
        ("restore in.png --psf psf.npy -o in.png", "--overwrite"),
        ("restore in.png --psf psf.npy -o out.bmp", "cannot write .bmp"),
        ("restore in.png --psf psf.npy -o gone/out.png", "folder does not exist"),
        ("restore in.png --psf psf.npy -o out.png --float", "cannot hold float32"),
        ("restore in.png --psf psf.npy -o out.png --weight -1", "--weight must be positive"),
        (
            "restore in.png --psf psf.npy -o o.png --method wiener --norm colour",
            "--norm does not apply to --m",
        ),
        ("restore in.png --psf psf.npy -o out.png --weight 1 --noise-level 1", "--noise-level only"),
        ("restore in.png --psf psf.npy -o out.png --max-bytes 9", "raise --max-bytes"),
        ("restore in.png --psf psf.npy -o out --device cuda:99", "cuda:99"),
        ("restore in.png psf.npy --psf psf.npy -o out.png", "need a folder"),
        ("restore in.png --psf psf.npy -o out.png --wieght 1", "--wieght"),
        ("restore in.png -o out.png", "--psf"),
        ("blind in.png -o out.png --psf-size 99", "--psf-size 99 is larger"),
        ("blind in.png -o out.png --save-psf out.png", "written twice"),
        ("blind in.png -o out.png --save-psf gone/k.npy", "folder does not exist"),
    ],
)
def test_bad_input_is_one_line_and_no_file(deconv, arguments, cause):
    done = deconv(arguments)
    assert done.status != 0 and len(done.lines) == 1 and cause in done.err
    assert files() == ["in.png", "psf.npy"]


def test_overwrite(deconv):
    Path("out.png").write_text("mine")
    command = f"restore in.png --psf psf.npy -o out.png {FAST}"
    assert deconv(command).status == 1 and Path("out.png").read_text() == "mine"
    assert deconv(f"{command} --overwrite").status == 0 and io.read("out.png").data.shape == (48, 48)


def test_ctrl_c_while_writing_leaves_nothing(deconv, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr("os.fsync", interrupt)
    done = deconv(f"restore in.png --psf psf.npy -o out {FAST}")
    assert (done.status, done.err.strip()) == (130, "error: interrupted")
    assert files() == ["in.png", "psf.npy"]


def test_time_points_and_channels_are_apart_each_with_its_psf(deconv):
    stack, metadata = noise(2, 4, 3, 12, 12), {"axes": "TZCYX", "spacing": 0.3, "unit": "um"}
    psfs = np.stack([dt.psf.gaussian(s, sigma_z=1, size=(3, 5, 5)).numpy() for s in (0.6, 0.9, 1.2)])
    tifffile.imwrite("in.tif", stack, imagej=True, resolution=(10, 10), metadata=metadata)
    np.save("psfs.npy", psfs)
    assert deconv(f"restore in.tif --psf psfs.npy --psf-axes CZYX -o out.tif {FAST}").status == 0
    with tifffile.TiffFile("out.tif") as file:
        assert file.series[0].axes == "TZCYX" and file.imagej_metadata["spacing"] == 0.3
        alone = dt.deconvolve(stack[1, :, 2], psfs[2], voxel_size=(0.3, 0.1, 0.1), **OPTIONS).image
        np.testing.assert_allclose(file.asarray()[1, :, 2], alone, rtol=1e-4)


def test_repeated_psfs_of_different_sizes_keep_their_centres(deconv):
    image = noise(2, 16, 16)
    io.write("in.tif", image, axes="CYX")
    np.save("even.npy", PSF[:2, :4])
    command = f"restore in.tif --psf even.npy --psf psf.npy -o out.tif --boundary circular {FAST}"
    assert deconv(command).status == 0
    alone = dt.deconvolve(image[0], PSF[:2, :4], boundary="circular", **OPTIONS).image
    np.testing.assert_allclose(io.read("out.tif").data[0], alone, rtol=1e-4)


def test_an_ambiguous_stack_needs_axes(deconv):
    np.save("stack.npy", noise(5, 16, 16))
    command = f"restore stack.npy --psf psf.npy -o out.npy {FAST}"
    assert "--axes" in deconv(command).err and not Path("out.npy").exists()
    assert deconv(f"{command} --axes TYX").status == 0 and np.load("out.npy").shape == (5, 16, 16)


def test_nan_is_masked_and_counted(deconv):
    image = np.full((16, 16), 7, np.float32)
    image[3, 4:7] = np.nan
    np.save("holes.npy", image)
    done = deconv("restore holes.npy --psf psf.npy -o out.npy")
    assert len(done.lines) == 1 and done.err.startswith("warning: holes.npy: 3 NaN")
    np.testing.assert_allclose(np.load("out.npy"), 7, rtol=1e-4)


def test_fluxes_hold_in_the_saved_file(deconv):
    spots = np.zeros((32, 64))
    spots[16, 16], spots[16, 48] = 1e4, 5e4
    io.write("spots.png", ndimage.gaussian_filter(spots, 1.5), dtype="uint16")
    assert deconv("restore spots.png --psf gaussian:1.5 -o out --float --method richardson-lucy").status == 0
    out = io.read("out/spots.tif").data
    assert out.dtype == np.float32 and out[:, 32:].sum() / out[:, :32].sum() == pytest.approx(5, rel=0.01)


def test_clipping_is_reported_and_never_wraps(deconv):
    io.write("edge.png", np.tile(np.repeat(np.uint8([0, 255]), 12), (24, 1)))
    said = deconv("restore edge.png --psf gaussian:1 -o out.png --weight 0.1").err
    assert "clipped" in said and "below it and" in said
    assert io.read("out.png").data[12, 11:13].tolist() == [0, 255]


def test_linear_light_and_alpha(deconv):
    from PIL import Image

    pixels = noise(16, 16, 4).astype(np.uint8)
    Image.fromarray(pixels).save("rgba.png")
    options = "--linear --float --method tv --weight 20 --iterations 5"
    assert deconv(f"restore rgba.png --psf psf.npy -o out.tif {options}").status == 0
    light = 255 * ((pixels[..., :3] / 255 + 0.055) / 1.055) ** 2.4
    restored = dt.deconvolve(light, PSF, method="tv", weight=20, iterations=5, channel_axis=-1).image
    out = io.read("out.tif")
    expected = 255 * (1.055 * (restored / 255) ** (1 / 2.4) - 0.055)
    np.testing.assert_allclose(np.moveaxis(out.data, 0, -1), expected, atol=0.05)
    np.testing.assert_allclose(out.alpha, pixels[..., 3] / 255, atol=1e-6)


def test_a_raw_bead_warns_until_it_is_prepared(deconv):
    bead = np.zeros((31, 31))
    bead[9, 20] = 1e4
    np.save("bead.npy", 100 + ndimage.gaussian_filter(bead, 1.2))
    command = f"restore in.png --psf bead.npy -o out.tif --float --overwrite {FAST}"
    done = deconv(command)
    assert len(done.lines) == 1 and "--prepare-psf" in done.err
    assert deconv(f"{command} --prepare-psf").err == ""


@pytest.mark.parametrize(("size", "unit", "differs"), [(0.05, "um", True), (100, "nm", False)])
def test_voxel_sizes_are_compared(deconv, size, unit, differs):
    for name, data, step, units in (("in.tif", noise(16, 16), 0.1, "um"), ("k.tif", PSF, size, unit)):
        tifffile.imwrite(
            name, np.float32(data), imagej=True, resolution=(1 / step,) * 2, metadata={"unit": units}
        )
    done = deconv(f"restore in.tif --psf k.tif -o out.tif {FAST}")
    assert done.status == 0 and len(done.lines) == differs
    assert ("0.05 x 0.05" in done.err and "0.1 x 0.1" in done.err) == differs


@pytest.mark.filterwarnings("ignore:the PSF reaches the edge")
def test_blind_saves_image_and_psf(deconv):
    done = deconv(
        "blind in.png -o out.tif --float --save-psf k.npy --psf-size 5 --method prida --iterations 5"
    )
    expected = dt.deconvolve_blind(io.read("in.png").data, psf_size=5, method="prida", iterations=5)
    assert done.status == 0
    np.testing.assert_allclose(np.load("k.npy"), expected.psf, atol=1e-6)
    np.testing.assert_allclose(io.read("out.tif").data, expected.image, rtol=1e-4)


def test_blind_gives_each_frame_its_psf(deconv):
    io.write("in.tif", noise(2, 16, 16), axes="TYX")
    assert deconv("blind in.tif -o out --save-psf out --psf-size 3 --method prida --iterations 2").status == 0
    psfs = io.read("out/in-psf.tif")
    assert (psfs.axes, psfs.data.shape) == ("TYX", (2, 3, 3))


@pytest.mark.slow
def test_demo_replaces_its_figure_and_every_restoration_gains(deconv):
    Path("shown").mkdir()
    Path("shown/deconv-demo.png").write_text("from an earlier run")
    done = deconv("demo -o shown")
    blurred, *restored = (float(line.split()[-2]) for line in done.out.splitlines()[:4])
    assert done.status == 0 and min(restored) > blurred + 2
    assert io.read("shown/deconv-demo.png").data.std() > 10
