import numpy as np
import pytest
import torch

import deconv_torch as dt
from tests.scenes import capture, photograph, psnr, relative_error

PSF = dt.psf.gaussian(1.5, 0.8, 30.0, size=9).numpy()


def pair(name="camera", size=88, psf=PSF, noise=0.05):
    blurred, sharp = capture(photograph(name, size), psf)
    return (
        blurred,
        sharp + np.float32(noise) * np.random.default_rng(1).standard_normal(sharp.shape, "f"),
        sharp,
    )


def test_a_noisy_reference_gives_the_psf_despite_shift_gain_and_offset():
    blurred, reference, sharp = pair()
    result = dt.calibrate_psf(300 * blurred[3:, :-2] + 40, reference[:-3, 2:], psf_size=9)
    assert relative_error(result.psf, PSF) < 0.1 and result.psf.sum() == pytest.approx(1)
    assert result.params["shift"] == [-3, 2]
    assert (result.params["gain"], result.params["offset"]) == pytest.approx((300, 40), abs=8)
    assert psnr((result.image - 40) / 300, sharp[3:, :-2]) > psnr(blurred, sharp) + 2


@pytest.mark.slow
def test_a_lopsided_psf_is_not_mirrored_and_masked_pixels_do_not_count():
    psf = np.zeros((7, 7), "f")
    psf[3, 1:5], psf[4, 4] = 0.15, 0.4
    blurred, reference, _ = pair(psf=psf, noise=0)
    blurred[20:24, 30:40] = np.nan
    result = dt.calibrate_psf(blurred, reference, psf_size=7, register=False, mask=np.isfinite(blurred))
    assert relative_error(result.psf, psf) < 0.1


def test_a_dark_border_is_not_taken_for_an_offset():
    sharp = photograph(size=48)
    result = dt.calibrate_psf(dt.blur(sharp, PSF, boundary="zero"), sharp, psf_size=9, boundary="zero")
    assert result.params["offset"] == pytest.approx(0, abs=3e-3)


def test_pairs_share_a_psf_but_not_a_shift_or_gain():
    (a, b, _), (c, d, _) = pair(size=64), pair("astronaut", 64)
    images, references = np.stack([a[2:], 2 * c[2:]]), np.stack([b[2:], d[:-2]])
    result = dt.calibrate_psf(torch.tensor(images), torch.tensor(references), psf_size=9, model="gaussian")
    assert result.image.shape == images.shape and relative_error(result.psf, PSF) < 0.08
    assert np.allclose(result.params["shift"], [[0, 0], [-2, 0]], atol=0.1)
    assert np.allclose(result.params["gain"], [1, 2], rtol=0.05)
    assert result.params["angle"] % 180 == pytest.approx(30, abs=4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*edge of its window")
@pytest.mark.parametrize(
    ("method", "boundary"),
    [("projected-gradient", "zero"), ("hybrid", "circular"), ("single-level", "circular")],
)
def test_the_published_methods_descend_from_an_impulse(method, boundary):
    sharp, psf = photograph(size=20).astype(float), dt.psf.gaussian(0.8, size=5).double().numpy()
    blurred = dt.blur(sharp, psf, boundary=boundary)
    result = dt.calibrate_psf(blurred, sharp, psf_size=5, method=method, iterations=3, boundary=boundary)
    assert result.history["objective"][-1] < result.history["objective"][0]
    assert relative_error(result.psf, psf) < 0.6 * relative_error(np.pad([[1.0]], 2), psf)


@pytest.mark.slow
def test_refining_the_fit_keeps_the_best_iterate_on_held_out_pixels():
    blurred, reference, _ = pair(size=40)
    options = {"psf_size": 9, "method": "projected-gradient", "start": "fit", "roughness": 1e3}
    first, later = (dt.calibrate_psf(blurred, reference, iterations=n, **options) for n in (1, 2))
    assert later.history["held_out"][1] > later.history["held_out"][0]  # far too smooth
    assert np.array_equal(first.psf, later.psf)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"reference": np.ones((9, 9))}, "reference has shape"),
        ({"reference": np.ones((32, 32))}, "is constant"),
        ({"reference": np.full((32, 32), np.nan)}, "the reference has 1024 NaN"),
        ({"psf_size": 25}, "lower psf_size"),
        ({"balance": 0.1}, "balance does not apply"),
        ({"method": "hybrid", "model": "disc"}, "model does not apply"),
        ({"roughness": -1}, "roughness must be positive"),
    ],
)
def test_bad_input_is_refused_by_name(change, message):
    image, reference, _ = pair(size=40)
    with pytest.raises(ValueError, match=message):
        dt.calibrate_psf(**{"image": image, "reference": reference, "psf_size": 5} | change)
