import numpy as np
import pytest
import torch
from scipy import special

from deconv_torch import psf
from deconv_torch.errors import DeconvolutionWarning

FWHM = 2 * np.sqrt(2 * np.log(2))


def spots(shape, sigmas, sources):
    grid = np.moveaxis(np.indices(shape), 0, -1)
    return sum(height * np.exp(-(((grid - at) / sigmas) ** 2).sum(-1) / 2) for *at, height in sources)


@pytest.mark.parametrize(("na", "index"), [(0.3, 1.0), (1.2, 1.33), (1.49, 1.515)])
def test_widefield_is_airy_at_focus_and_analytic_on_the_axis(na, index):
    volume = psf.widefield(na, 0.5, index, 0.08, 0.3, size=(40, 31, 32)).double().numpy()
    assert volume.sum() == pytest.approx(1) and volume.argmax() == np.ravel_multi_index(
        (20, 15, 16), volume.shape
    )
    volume /= volume.max()
    k = 2 * np.pi / 0.5
    t = k * na * 0.08 * np.hypot(*np.ogrid[-15:16, -16:16]) + 1e-12
    np.testing.assert_allclose(volume[20], (2 * special.j1(t) / t) ** 2, atol=1e-5)
    # On the axis the integral is that of w · exp(i k z w), from w = √(n² − NA²) to n.
    a, w = k * 0.3 * np.arange(1, 20), np.array([[np.sqrt(index**2 - na**2)], [index]])
    amplitude = np.diff(np.exp(1j * a * w) * (w / (1j * a) + 1 / a**2), axis=0)[0] / (na**2 / 2)
    np.testing.assert_allclose(volume[21:, 15, 16], np.abs(amplitude) ** 2, atol=1e-5)


def test_widefield_by_default_holds_the_cone_of_light():
    volume = psf.parse("widefield:1.2,0.5,1.33,0.1,0.25")
    psf.check(volume, 3)
    assert volume.sum((1, 2)).min() > 0.9 * volume.sum((1, 2)).max()


def test_widefield_broadcasts_and_has_true_gradients():
    values = [[0.8, 1.2], 0.5, 1.33, 0.1, 0.3]
    values = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in values]
    assert psf.widefield(*values, size=5).shape == (2, 5, 5, 5)
    assert torch.autograd.gradcheck(lambda *v: psf.widefield(*v, size=(3, 4, 5)), values, fast_mode=True)
    assert psf.widefield(torch.ones((), device="meta"), 0.5, 1.33, 0.1, 0.3, size=5).is_meta
    with pytest.raises(ValueError, match="below the refractive index"):
        psf.widefield(1.4, 0.5, 1.33, 0.1, 0.3)


def test_fwhm_off_centre_and_above_an_offset():
    image = 100 + spots((41, 31, 31), (4, 1.5, 2), [(18.3, 14.5, 16.2, 1000)])
    np.testing.assert_allclose(psf.fwhm(image), FWHM * np.array([4, 1.5, 2]), rtol=0.025)
    assert np.isnan(psf.fwhm(np.ones((3, 3)))).all()


@pytest.mark.parametrize("size", [40, 41])
@pytest.mark.parametrize("to", [(0.5, 0.5), (1, 2), (3.3, 0.7)])
def test_resampling_gives_what_the_other_pixels_would_collect(size, to):
    def collected(n, step):
        return np.diff(special.ndtr((np.arange(n + 1) - n // 2 - 0.5) * step / 3))

    kernel = psf.resample(np.outer(*[collected(size, 1)] * 2), voxel_size=1, to=to)
    assert np.abs(kernel - np.outer(*map(collected, kernel.shape, to))).sum() < 0.01


def test_average_leaves_out_what_is_not_one_clean_star():
    good = [(20.3, 20.6, 3000), (20.5, 60.1, 2000), (60.8, 20.2, 900), (100.4, 99.5, 2500), (99.1, 20, 1500)]
    pair, clump = [(60, 58, 2000), (60, 65, 1500)], [(20, 98, 2000), (20, 101.5, 2000)]
    field = 500 + spots((120, 120), (1.5, 2), [*good, *pair, *clump, (2, 40, 3000), (100, 60, 1e6)])
    field[60, 100] = 60000
    field = np.random.default_rng(0).normal(field, 5).clip(0, 65535).astype("uint16")
    kernel, positions = psf.average(field)
    np.testing.assert_allclose(sorted(positions.tolist()), sorted(s[:2] for s in good), atol=0.05)
    assert np.abs(kernel - psf.gaussian(2.0, 1.5, size=kernel.shape).numpy()).sum() < 0.03
    with pytest.raises(ValueError, match="too near the edge"):
        psf.average(field, size=101)


def test_average_in_three_dimensions_and_with_nan():
    field = spots((25, 40, 64), (2.5, 1.2, 1.2), [(12.4, 10.2, 12, 1), (11.7, 28, 30.5, 2), (12, 12, 50, 1)])
    field[12, 12, 53] = np.nan
    kernel, positions = psf.average(torch.tensor(field), size=(19, 11, 11))
    assert len(positions) == 2
    assert (kernel - psf.gaussian(1.2, sigma_z=2.5, size=kernel.shape)).abs().sum() < 0.05


def test_noise_holds_no_star():
    with pytest.raises(ValueError, match="no bead or star"):
        psf.average(np.random.default_rng(0).normal(100, 5, (64, 64)))


@pytest.mark.parametrize("size", [3, 8, 9, 31])
@pytest.mark.parametrize("model", [psf.gaussian, psf.disc, psf.moffat])
def test_a_corner_centred_psf_that_fills_its_array(model, size):
    with pytest.warns(DeconvolutionWarning, match="corner-centred") as caught:
        psf.check(torch.fft.ifftshift(model(size / 2, size=size)), 2)
    assert caught[0].filename == __file__
