import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage

from deconv_torch import psf
from deconv_torch.errors import DeconvolutionWarning


def bead(offset=100.0, noise=2.0, centre=(20.3, 40.6)):
    y, x = np.indices((64, 64))
    spot = 3000 * np.exp(-((y - centre[0]) ** 2 + (x - centre[1]) ** 2) / (2 * 2.0**2))
    return torch.tensor(offset + spot + noise * np.random.default_rng(0).normal(size=spot.shape))


def test_normalize_and_centre_of_mass():
    counts = np.random.default_rng(0).integers(60000, size=(2, 4, 5), dtype=np.uint16)
    for kernels in (torch.tensor(counts), torch.tensor(counts).half()):
        np.testing.assert_allclose(
            psf.normalize(kernels, 2), counts / counts.sum((1, 2))[:, None, None], 2e-3
        )
    expected = [np.array(ndimage.center_of_mass(kernel)) - 2 for kernel in counts]
    np.testing.assert_allclose(psf.centre_of_mass(torch.tensor(counts), 2), expected, atol=1e-6)


@pytest.mark.parametrize(("value", "message"), [(0, "all zero"), (torch.nan, "NaN"), (-1, "sums to -9")])
def test_an_unusable_psf_is_refused_even_in_a_batch(value, message):
    with pytest.raises(ValueError, match=message):
        psf.check(torch.stack([torch.ones(3, 3), torch.full((3, 3), value)]), 2)


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [
        (torch.fft.ifftshift(psf.gaussian(1.0, size=5)), "corner-centred"),
        (torch.fft.ifftshift(psf.gaussian(0.4, size=3)), "corner-centred"),
        (torch.fft.ifftshift(psf.gaussian(1.0, sigma_z=2.0)), "corner-centred"),
        (torch.fft.ifftshift(bead(centre=(32, 32))), "corner-centred"),
        (bead(centre=(32, 32)), "background of about 100"),
        (bead(offset=0, noise=0), "off centre by 14.5"),
        (bead(offset=0, centre=(32, 32)), "negative values"),
    ],
)
def test_check_names_the_cause_and_prepare_removes_it(kernel, cause):
    with pytest.warns(DeconvolutionWarning, match=f"{cause}.*psf.prepare.*--prepare-psf"):
        psf.check(kernel, kernel.ndim)
    psf.check(psf.prepare(kernel), kernel.ndim)


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 9, 15, 31])
def test_ordinary_psfs_raise_no_alarm(size):
    widths = torch.logspace(-1, 1.5, 20)
    for kernels in (
        torch.ones(size, size),
        torch.eye(size),
        torch.arange(1, size**2 + 1).reshape(size, size),
        torch.rand(50, size, size),
        psf.gaussian(widths, size=size),
        psf.disc(widths, size=size),
        psf.moffat(widths, torch.tensor([[1.0], [2.5]]), size=size),
        psf.airy(widths, size=size),
        psf.motion(widths, torch.arange(0, 180, 15)[:, None], size=size),
        torch.stack([psf.shake(size, seed=seed) for seed in range(20)]),
    ):
        psf.check(kernels, 2)


def test_published_kernels_raise_no_alarm(data_root):
    for path in [*data_root.glob("l*/psf/*.npy"), data_root / "restoretools/satellite_psf.npy"]:
        psf.check(torch.tensor(np.load(path)), 2)


@pytest.mark.parametrize("size", [None, 21, (16, 91)])
@pytest.mark.parametrize("raw", [bead(), torch.fft.ifftshift(bead(centre=(32.5, 31.4)))])
def test_prepare_recovers_the_spot(raw, size):
    kernel = psf.prepare(raw.numpy().astype(">u2"), size=size)
    assert isinstance(kernel, np.ndarray) and kernel.dtype == np.float32
    assert np.abs(kernel - psf.gaussian(2.0, size=kernel.shape).numpy()).sum() < 0.02
    assert size is not None or max(kernel.shape) <= 19


def test_prepare_keeps_a_clean_psf(device):
    for kernel in (psf.motion(9, 30), torch.full((5, 5), 1 / 25)):
        kernel = kernel.to(device)
        torch.testing.assert_close(psf.prepare(kernel, size=kernel.shape), kernel, atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["microscopy/raw_bead_psf/psf.tif", "titan/psf_titanhe_2.fits"])
def test_real_measurements(data_root, name):
    read = tifffile.imread if name.endswith("tif") else pytest.importorskip("astropy.io.fits").getdata
    raw = torch.tensor(read(data_root / name).astype(np.float32))
    with pytest.warns(DeconvolutionWarning, match="off centre"):
        psf.check(raw, raw.ndim)
    kernel = psf.prepare(raw)
    psf.check(kernel, raw.ndim)
    assert kernel.numel() < raw.numel() / 20
    assert psf.centre_of_mass(kernel, raw.ndim).abs().max() < 0.01
