import numpy as np
import pytest
import torch
from scipy import ndimage

import deconv_torch as dt
from deconv_torch.measure import Measurement, Survey
from deconv_torch.problems.sensor import SRGB, ToneCurve
from tests.scenes import camera, capture, photograph

SHAKE, ROUND = dt.psf.shake(15, seed=3).numpy(), dt.psf.gaussian(1.5).numpy()


def measured(image, psf, **options):
    """The parts of the sensor that ``deconvolve`` reports, as means over the channels."""
    sensor = dt.deconvolve(np.float32(image), psf, method="learned", **options).params["sensor"]
    return {name: np.mean([x for x in np.ravel(part) if x is not None]) for name, part in sensor.items()}


def test_the_tone_curve_is_srgb_and_has_the_slope_that_it_says():
    values = torch.linspace(-0.1, 1.3, 300, dtype=torch.float64, requires_grad=True)
    curve = ToneCurve(SRGB, 1.0, values)
    light, slope = curve.decode(values)
    standard = torch.where(values <= 0.04045, values / 12.92, ((values.abs() + 0.055) / 1.055) ** 2.4)
    torch.testing.assert_close(light, standard, atol=1e-5, rtol=0)
    torch.testing.assert_close(slope, torch.autograd.grad(light.sum(), values)[0])
    torch.testing.assert_close(curve.encode(light), (values, slope))


@pytest.mark.parametrize("site", [(0, 0), (1, 1), "green", "rows", "scattered"], ids=str)
def test_the_noise_is_found_under_any_mask(site):
    image = capture(photograph(size=160), dt.psf.gaussian(2.5), 0.02)[0]
    rows, columns = np.indices(image.shape)
    patterns = {"green": (rows + columns) % 2, "rows": rows % 3 == 0}
    patterns["scattered"] = np.random.default_rng(0).random(image.shape) < 0.2
    mask = patterns[site] if isinstance(site, str) else (rows % 2 == site[0]) & (columns % 2 == site[1])
    found = dt.deconvolve(image, dt.psf.gaussian(2.5), mask=mask, method="wiener").params["noise_level"]
    assert found == pytest.approx(0.02, rel=0.2)


def test_gain_and_offset_are_those_of_the_detector():
    light, random = capture(photograph(size=256), dt.psf.gaussian(3.0), 0.0)[0], np.random.default_rng(0)
    sensor = measured(500 + 4 * random.poisson(400 * light), dt.psf.gaussian(3.0))
    assert sensor["gain"] == pytest.approx(4, rel=0.08) and sensor["offset"] == pytest.approx(500, abs=25)


@pytest.mark.parametrize("stated", [{"offset": 500}, {"gain": 4, "read_noise": 20}], ids=str)
def test_a_stated_offset_gives_the_read_noise_and_the_other_way_round(stated):
    light, random = capture(photograph(size=256), dt.psf.gaussian(3.0), 0.0)[0], np.random.default_rng(0)
    image = 500 + 4 * random.poisson(400 * light) + 20 * random.standard_normal(light.shape)
    sensor = measured(image, dt.psf.gaussian(3.0), sensor=stated)
    assert (sensor["offset"], sensor["read_noise"]) == pytest.approx((500, 20), rel=0.1)


@pytest.mark.parametrize("psf", [SHAKE, ROUND], ids=["shake", "round"])
def test_white_noise_on_a_linear_image_is_called_that(psf):
    sensor = measured(capture(photograph("astronaut", 200), psf, 0.01)[0], psf)
    assert sensor["noise_level"] == pytest.approx(0.01, rel=0.1)
    plain = {"high_band": 1, "gamma": 1, "outliers": 0}
    assert {name: sensor[name] for name in plain} == plain and not sensor.keys() & {
        "gain",
        "floor",
        "saturation",
    }


@pytest.mark.parametrize("quality", [None, 75])
def test_a_cameras_curve_and_noise_are_found_in_any_unit(quality):
    scene = photograph("astronaut", 200, colour=True)
    image = camera(scene, SHAKE, 1000, quality)[0]
    sensor, scaled = measured(image, SHAKE), measured(255 * image, SHAKE)
    assert sensor["gamma"] == pytest.approx(SRGB) and sensor["white"] == pytest.approx(1, abs=1e-3)
    assert sensor["high_band"] < 0.8 and scaled["white"] == pytest.approx(255, abs=0.1)
    assert scaled["noise_level"] == pytest.approx(255 * sensor["noise_level"], rel=1e-2)
    # The luma's noise in the middle band, against that of white noise with a level of 1.
    noise = (image - capture(scene**2.2, SHAKE, 0)[0].clip(0) ** (1 / 2.2)).mean(0) * 3**0.5
    radius = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, noise.shape), indexing="ij"))
    true = np.sqrt(np.mean(abs(np.fft.fft2(noise, norm="ortho")[abs(radius - 0.2) < 0.08]) ** 2))
    assert 0.6 < sensor["noise_level"] / true < 1.7


def test_clipping_is_found_at_both_ends():
    sensor = measured(capture(photograph(), SHAKE)[0].clip(0.1, 0.7), SHAKE)
    assert (sensor["floor"], sensor["saturation"]) == pytest.approx((0.1, 0.7))


def test_a_light_far_above_the_rest_is_clipped():
    image = 0.3 * capture(photograph(), SHAKE)[0]
    image[20:26, 30:36] = 1
    assert measured(image, SHAKE)["saturation"] == 1


def test_hot_and_dead_pixels_and_a_cosmic_ray_are_replaced():
    clean = capture(photograph(size=200), ROUND, 0.005)[0]
    image = clean.copy()
    image[0, 0], image[30, 150], image[50, 52] = 40, -1, 3
    image[np.arange(100, 108), np.arange(60, 68)] += 2
    sensor, (found, expected) = (
        measured(image, ROUND),
        (dt.deconvolve(y, ROUND).image for y in (image, clean)),
    )
    assert sensor["outliers"] == pytest.approx(11 / image.size) and "saturation" not in sensor
    assert abs(dt.blur(found - expected, ROUND)).max() < 0.06


def test_many_outliers_are_found_amid_detail():
    clean, random = capture(photograph("astronaut", 160), SHAKE, 0.002)[0], np.random.default_rng(0)
    image = np.where(random.random(clean.shape) < 0.01, random.random(clean.shape), clean)
    found, expected = (
        dt.deconvolve(y, SHAKE, method="wiener", noise_level=0.002).image for y in (image, clean)
    )
    assert np.std(dt.blur(found - expected, SHAKE)) < 0.1 * np.std(image - clean)


@pytest.mark.parametrize("sigma", [0.3, 0.6, 1.0, 2.0])
@pytest.mark.parametrize("sky", [0.02, 100])
def test_stars_and_single_photons_are_no_outliers(sigma, sky):
    random, fine = np.random.default_rng(0), np.zeros((384, 384))
    fine[tuple(random.integers(384, size=(2, 40)))] = np.geomspace(1e2, 1e6, 40)
    light = ndimage.gaussian_filter(fine, 4 * sigma).reshape(96, 4, 96, 4).sum((1, 3))
    assert measured(random.poisson(light + sky), dt.psf.gaussian(sigma))["outliers"] == 0


def test_the_gap_between_two_thin_lines_is_no_outlier():
    scene = np.zeros((64, 64))
    scene[[30, 32], 10:50] = 1e5
    image = np.random.default_rng(0).poisson(capture(scene, dt.psf.gaussian(0.6), 0.0)[0].clip(0) + 100)
    assert measured(image, dt.psf.gaussian(0.9))["outliers"] == 0


def test_scientific_images_are_linear(data_root):
    image, psf = (np.load(data_root / f"restoretools/satellite_{name}.npy") for name in ("blurred", "psf"))
    assert measured(image, psf / psf.sum())["gamma"] == 1


@pytest.mark.parametrize("name", ["saturated", "text", "natural"])
def test_an_image_that_was_blurred_as_stored_gets_no_curve(name, data_root):
    image = dt.datasets.load(min((data_root / "lai/blurred").glob(f"{name}_*_kernel_02.png")))
    psf = np.load(data_root / "lai/psf/kernel_02.npy")
    # Measured alone: after a restoration, the check of the answer wrongly doubts this PSF on the print.
    survey = Survey(
        Measurement(torch.tensor(image)[None]), torch.tensor(psf).float()[None, None], repair=True
    )
    assert survey.spectrum()[0].gamma == 1
