import numpy as np
import pytest
import torch

import deconv_torch as dt
from deconv_torch.experiments.scenes import capture, relative_error, with_noise

PSF = dt.psf.gaussian(1.5)
GUESS = with_noise(PSF, 0.4, seed=1)


@pytest.fixture(scope="module")
def scene():
    sharp = torch.from_numpy(dt.datasets.load(dt.datasets.photographs()["camera"]))[None]
    return capture(
        torch.nn.functional.avg_pool2d(sharp, 4)[..., 10:86, 20:96], PSF, noise_level=0.005, seed=0
    )


@pytest.mark.parametrize(("method", "decibels"), [("auto", 0.7), ("cseb-a", 1.0), ("seb-a", 1.0)])
def test_a_cropped_capture_is_nearly_as_good_as_with_the_true_psf(scene, method, decibels):
    result = dt.deconvolve_semiblind(scene.blurred[0, 0], GUESS, method=method, iterations=100)
    known = dt.deconvolve(scene.blurred, PSF, method="tv")
    assert relative_error(result.image, scene.sharp) < 10 ** (decibels / 20) * relative_error(
        known.image, scene.sharp
    )
    assert relative_error(result.psf, PSF) < 0.2
    assert result.psf.min() >= 0
    assert result.psf.sum() == pytest.approx(1)
    assert result.params["psf_noise_level"] == pytest.approx((GUESS - PSF).std(), rel=0.25)


def test_units_batches_and_masked_values_change_nothing(scene):
    image, options = scene.blurred[0, 0].numpy(), {"method": "cseb-a", "iterations": 10}
    mask = np.ones(image.shape, bool)
    mask[20:23, 30] = False
    alone = dt.deconvolve_semiblind(image, GUESS.numpy(), mask=mask, **options)
    batch = np.stack([image.T, np.where(mask, 1e4 * image, np.nan)])[:, None]
    both = dt.deconvolve_semiblind(batch, 1000 * GUESS.numpy(), mask=mask, **options)
    np.testing.assert_allclose(both.image[1, 0] / 1e4, alone.image, atol=1e-3)
    np.testing.assert_allclose(both.psf[1], alone.psf, atol=1e-4)


def test_channels_share_a_psf_unless_each_has_its_own(scene):
    colour = scene.blurred[0].expand(3, -1, -1).movedim(0, -1)
    shared = dt.deconvolve_semiblind(colour, GUESS, channel_axis=-1, iterations=5)
    assert (shared.image.shape, shared.psf.shape) == (colour.shape, PSF.shape)
    guesses = torch.stack([GUESS, PSF, GUESS])[None]
    own = dt.deconvolve_semiblind(colour, guesses, channel_axis=-1, iterations=5, method="cseb-a")
    assert relative_error(own.psf[1], PSF) < 0.02 < relative_error(own.psf[0], PSF)


def test_a_volume_with_a_psf_of_its_own_size():
    sharp = torch.zeros(12, 20, 20)
    sharp[4:8, 5:9, 4:15] = sharp[3:6, 13:16, 8:12] = 1
    psf = dt.psf.gaussian(1.0, sigma_z=1.3, size=sharp.shape)
    blurred = with_noise(dt.blur(sharp, psf, boundary="circular"), 0.01, seed=0)
    result = dt.deconvolve_semiblind(blurred, with_noise(psf, 0.5, seed=1), boundary="circular")
    assert relative_error(result.psf, psf) < 0.2
    assert relative_error(result.image, sharp) < 0.6 * relative_error(blurred, sharp)


def test_gradients_reach_the_image_and_the_guess(scene):
    inputs = [scene.blurred.clone().requires_grad_(), GUESS.clone().requires_grad_()]
    result = dt.deconvolve_semiblind(*inputs, method="cseb-a", iterations=5)
    assert all(g.isfinite().all() and g.any() for g in torch.autograd.grad(result.image.std(), inputs))


@pytest.mark.parametrize("level", [0.0, 3.0])
def test_a_constant_stays_constant(level):
    result = dt.deconvolve_semiblind(np.full((24, 25), level), GUESS.numpy(), iterations=10)
    np.testing.assert_allclose(result.image, level, atol=1e-3)


@pytest.mark.parametrize(
    ("guess", "options", "message"),
    [
        (0 * PSF, {}, "all zero"),
        (-PSF, {}, "no positive value"),
        (PSF, {"method": "tv"}, "method must be"),
        (PSF, {"fidelity": -1}, "fidelity must be positive"),
        (dt.psf.gaussian(6.0), {"boundary": "circular"}, "does not fit"),
    ],
)
def test_bad_input_is_named(guess, options, message):
    with pytest.raises(ValueError, match=message):
        dt.deconvolve_semiblind(torch.rand(16, 16), guess, **options)


@pytest.mark.slow
def test_cameraman_in_the_setting_of_the_slides(data_root):
    sharp = torch.from_numpy(dt.datasets.load(data_root / "set12/01.png"))
    psf = dt.psf.gaussian(2.0, size=256)
    blurred = with_noise(dt.blur(sharp, psf, boundary="circular"), 0.01, seed=4)
    result = dt.deconvolve_semiblind(blurred, with_noise(psf, 0.8, seed=5), boundary="circular")
    known = dt.deconvolve(blurred, psf, method="tv", boundary="circular")
    assert relative_error(result.psf, psf) < 10 ** (-25 / 20)
    assert relative_error(result.image, sharp) < 10 ** (0.7 / 20) * relative_error(known.image, sharp)
