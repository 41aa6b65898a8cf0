import numpy as np
import pytest
import torch
from scipy import ndimage

import deconv_torch as dt
from deconv_torch.measure.measurement import Measurement
from deconv_torch.measure.noise import noise_level
from deconv_torch.measure.survey import Survey
from deconv_torch.problems.sensor import SRGB, Sensor, ToneCurve
from tests.scenes import camera, capture, photograph

SHAKE, ROUND = dt.psf.shake(15, seed=3).numpy(), dt.psf.gaussian(1.5).numpy()


def batched(x, ndim=2):
    x = torch.as_tensor(np.asarray(x), dtype=torch.float32)
    return x.view((1,) * (ndim + 2 - x.ndim) + x.shape)


def measured(image, psf):
    image, psf = batched(image), batched(psf)
    survey = Survey(Measurement(image), psf, repair=True)
    sensor, _ = survey.spectrum(torch.tensor([image.shape[1] == 3]))
    return survey.repaired.image[0].numpy(), {name: float(x.mean()) for name, x in sensor.parts.items()}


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
    assert float(noise_level(batched(image * mask), batched(mask) > 0)) == pytest.approx(0.02, rel=0.2)


def test_gain_and_offset_are_those_of_the_detector():
    light, random = capture(photograph(size=256), dt.psf.gaussian(3.0), 0.0)[0], np.random.default_rng(0)
    sensor = measured(500 + 4 * random.poisson(400 * light), dt.psf.gaussian(3.0))[1]
    assert sensor["gain"] == pytest.approx(4, rel=0.08) and sensor["offset"] == pytest.approx(500, abs=25)


@pytest.mark.parametrize("stated", [{"offset": 500}, {"gain": 4, "read_noise": 20}], ids=str)
def test_a_stated_offset_gives_the_read_noise_and_the_other_way_round(stated):
    light, random = capture(photograph(size=256), dt.psf.gaussian(3.0), 0.0)[0], np.random.default_rng(0)
    image = batched(500 + 4 * random.poisson(400 * light) + 20 * random.standard_normal(light.shape))
    known = Sensor(**{name: batched(value) for name, value in stated.items()})
    sensor = Survey(Measurement(image, sensor=known), batched(ROUND), repair=False).repaired.sensor
    assert (float(sensor.offset), float(sensor.read_noise)) == pytest.approx((500, 20), rel=0.1)


@pytest.mark.parametrize("psf", [SHAKE, ROUND], ids=["shake", "round"])
def test_white_noise_on_a_linear_image_is_called_that(psf):
    sensor = measured(capture(photograph("astronaut", 200), psf, 0.01)[0], psf)[1]
    assert sensor["noise_level"] == pytest.approx(0.01, rel=0.1)
    plain = {"high_band": 1, "gamma": 1, "gain": 0, "outliers": 0, "floor": -np.inf, "saturation": np.inf}
    assert {name: sensor[name] for name in plain} == plain


@pytest.mark.parametrize("quality", [None, 75])
def test_a_cameras_curve_and_noise_are_found_in_any_unit(quality):
    scene = photograph("astronaut", 200, colour=True)
    image = camera(scene, SHAKE, 1000, quality)[0]
    sensor, scaled = measured(image, SHAKE)[1], measured(255 * image, SHAKE)[1]
    assert sensor["gamma"] == pytest.approx(SRGB) and sensor["white"] == pytest.approx(1, abs=1e-3)
    assert sensor["high_band"] < 0.8 and scaled["white"] == pytest.approx(255, abs=0.1)
    assert scaled["noise_level"] == pytest.approx(255 * sensor["noise_level"], rel=1e-2)
    # The luma's noise in the middle band, against that of white noise with a level of 1.
    noise = (image - capture(scene**2.2, SHAKE, 0)[0].clip(0) ** (1 / 2.2)).mean(0) * 3**0.5
    radius = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, noise.shape), indexing="ij"))
    true = np.sqrt(np.mean(abs(np.fft.fft2(noise, norm="ortho")[abs(radius - 0.2) < 0.08]) ** 2))
    assert 0.6 < sensor["noise_level"] / true < 1.7


def test_clipping_is_found_at_both_ends():
    sensor = measured(capture(photograph(), SHAKE)[0].clip(0.1, 0.7), SHAKE)[1]
    assert (sensor["floor"], sensor["saturation"]) == pytest.approx((0.1, 0.7))


def test_a_light_far_above_the_rest_is_clipped():
    image = 0.3 * capture(photograph(), SHAKE)[0]
    image[20:26, 30:36] = 1
    assert measured(image, SHAKE)[1]["saturation"] == 1


def test_hot_and_dead_pixels_and_a_cosmic_ray_are_replaced():
    clean = capture(photograph(size=200), ROUND, 0.005)[0]
    image = clean.copy()
    image[0, 0], image[30, 150], image[50, 52] = 40, -1, 3
    image[np.arange(100, 108), np.arange(60, 68)] += 2
    repaired, sensor = measured(image, ROUND)
    assert np.array_equal(repaired[0] != image, clean != image) and abs(repaired - clean).max() < 0.06
    assert sensor["outliers"] == pytest.approx(11 / image.size) and sensor["saturation"] == np.inf


def test_many_outliers_are_found_amid_detail():
    clean, random = capture(photograph("astronaut", 160), SHAKE, 0.002)[0], np.random.default_rng(0)
    image = np.where(random.random(clean.shape) < 0.01, random.random(clean.shape), clean)
    assert np.std(measured(image, SHAKE)[0] - clean) < 0.1 * np.std(image - clean)


@pytest.mark.parametrize("sigma", [0.3, 0.6, 1.0, 2.0])
@pytest.mark.parametrize("sky", [0.02, 100])
def test_stars_and_single_photons_are_no_outliers(sigma, sky):
    random, fine = np.random.default_rng(0), np.zeros((384, 384))
    fine[tuple(random.integers(384, size=(2, 40)))] = np.geomspace(1e2, 1e6, 40)
    light = ndimage.gaussian_filter(fine, 4 * sigma).reshape(96, 4, 96, 4).sum((1, 3))
    assert measured(random.poisson(light + sky), dt.psf.gaussian(sigma))[1]["outliers"] == 0


def test_the_gap_between_two_thin_lines_is_no_outlier():
    scene = np.zeros((64, 64))
    scene[[30, 32], 10:50] = 1e5
    image = np.random.default_rng(0).poisson(capture(scene, dt.psf.gaussian(0.6), 0.0)[0].clip(0) + 100)
    assert measured(image, dt.psf.gaussian(0.9))[1]["outliers"] == 0


def test_scientific_images_are_linear(data_root):
    image, psf = (np.load(data_root / f"restoretools/satellite_{name}.npy") for name in ("blurred", "psf"))
    assert measured(image, psf / psf.sum())[1]["gamma"] == 1


@pytest.mark.parametrize("name", ["saturated", "text", "natural"])
def test_an_image_that_was_blurred_as_stored_gets_no_curve(name, data_root):
    image = dt.datasets.load(min((data_root / "lai/blurred").glob(f"{name}_*_kernel_02.png")))
    assert measured(image, np.load(data_root / "lai/psf/kernel_02.npy"))[1]["gamma"] == 1
