"""``deconvolve`` on what real sensors record."""

import csv
import json

import numpy as np
import pytest
import torch
from scipy import signal

import deconv_torch as dt
from tests.scenes import camera, capture, photograph, psnr, relative_error

SHAKE = dt.psf.shake(13, seed=3).numpy()


def night():
    scene = 0.6 * photograph("astronaut", 112, colour=True)
    for top, left, colour in (30, 20, (3, 2.5, 2)), (70, 80, (2, 3, 4)), (40, 60, (3, 3, 3)):
        scene[:, top : top + 4, left : left + 4] = np.reshape(colour, (3, 1, 1))
    return scene


@pytest.fixture(scope="module")
def shot():
    return camera(photograph("astronaut", 112, colour=True), SHAKE, quality=90)


@pytest.mark.parametrize("kind", ["png", "jpeg", "dim", "night"])
def test_the_default_beats_tv_at_any_weight(kind):
    scene = night() if kind == "night" else photograph("astronaut", 112, colour=True)
    image, truth = camera(scene, SHAKE, 300 if kind == "dim" else 3000, None if kind == "png" else 85)
    result = dt.deconvolve(image, SHAKE)
    weights = np.geomspace(1e-3, 3e-2, 5)[:, None, None, None]
    rivals = dt.deconvolve(np.stack([image] * 5), SHAKE, weight=weights, norm="colour", iterations=40).image
    assert psnr(result.image, truth) > max(psnr(x.clip(0, 1), truth) for x in rivals) + 0.5
    assert result.params["sensor"]["gamma"] == pytest.approx([2.4] * 3)
    assert json.loads(json.dumps(result.params, allow_nan=False)) == result.params


def test_a_stated_part_is_used_and_the_rest_estimated(shot):
    linear, curved = (dt.deconvolve(shot[0], SHAKE, sensor={"gamma": gamma}) for gamma in (1, 2.2))
    assert linear.params["sensor"]["gamma"] == [1] * 3 and curved.params["sensor"]["high_band"][0] < 1
    assert psnr(curved.image, shot[1]) > psnr(linear.image, shot[1]) + 0.3


def test_a_batch_of_unlike_sensors_gives_each_its_own_result(shot):
    plain = capture(photograph("astronaut", 112, colour=True), SHAKE)[0]
    images = np.stack([shot[0], plain, camera(night(), SHAKE)[0]])
    for image, restored in zip(images, dt.deconvolve(images, SHAKE).image, strict=True):
        assert relative_error(restored, dt.deconvolve(image, SHAKE).image) < 1e-4


def test_tiles_restore_a_jpeg_as_well(shot):
    whole, tiled = (dt.deconvolve(shot[0], SHAKE, tile=tile) for tile in (0, 50))
    assert psnr(tiled.image, shot[1]) > psnr(whole.image, shot[1]) - 0.2
    assert tiled.params["sensor"] == whole.params["sensor"]


def test_the_gradient_through_curve_and_clipping_matches_finite_differences():
    image = torch.from_numpy(camera(night()[:, 20:60, 10:50], SHAKE)[0]).double()
    sensor = {"noise_level": 0.02, "gamma": 2.2, "white": 1, "saturation": 1, "outliers": 0}
    model, direction = dt.load_model().double(), torch.randn(SHAKE.shape, dtype=torch.float64)
    psf = (torch.from_numpy(SHAKE).double() + 1e-4).requires_grad_()

    def loss(psf):
        return dt.deconvolve(image, psf, model=model, sensor=sensor).image.square().sum()

    slope = (loss(psf + 1e-9 * direction) - loss(psf - 1e-9 * direction)).item() / 2e-9
    assert (torch.autograd.grad(loss(psf), psf)[0] * direction).sum().item() == pytest.approx(slope, rel=1e-2)


@pytest.mark.parametrize("method", ["auto", "tv", "wiener", "richardson-lucy"])
def test_one_hot_pixel_changes_nothing_elsewhere(method):
    image = capture(photograph("astronaut", 80), SHAKE)[0].clip(0)
    hot = image.copy()
    hot[10, 12] = 50
    plain, spoiled = (dt.deconvolve(x, SHAKE, method=method).image[24:] for x in (image, hot))
    assert relative_error(spoiled, plain) < 0.01


def test_a_hot_pixel_does_not_stop_richardson_lucy_in_a_stack():
    psf, scene = dt.psf.gaussian(1.5, sigma_z=2.0).numpy(), np.zeros((16, 48, 48))
    scene[8, 12::20, 12::20] = 3e4
    clean = np.random.default_rng(1).poisson(signal.fftconvolve(scene, psf, "same").clip(0) + 100)
    hot = clean.copy()
    hot[:, 22, 22] = 1000
    a, b = (dt.deconvolve(y, psf, noise="poisson", background=100) for y in (clean, hot))
    assert abs(a.iterations - b.iterations) <= 1 and relative_error(b.image, a.image) < 0.01


@pytest.mark.parametrize("options", [{"weight": 1e-3}, {"sensor": {"outliers": 0}}], ids=str)
def test_a_named_objective_keeps_the_hot_pixel(options):
    image = capture(photograph(size=48), SHAKE)[0]
    image[20, 20] = 5
    restored = dt.deconvolve(image, SHAKE, method="tv", iterations=50, **options).image
    assert dt.blur(restored, SHAKE, boundary="reflect")[20, 20] > 1.5


def test_tv_fills_a_bayer_pattern():
    image, truth = capture(photograph(), dt.psf.gaussian(1.5))
    mask = (np.indices(image.shape) % 2 == 0).all(0)
    assert psnr(dt.deconvolve(image, dt.psf.gaussian(1.5), mask=mask, method="tv").image, truth) > psnr(
        image, truth
    )


def test_without_read_noise_the_poisson_gaussian_term_is_that_of_the_counts():
    counts = np.random.default_rng(0).poisson(20 + 200 * capture(photograph(size=64), SHAKE, 0.0)[0])
    options = {"weight": 0.02, "iterations": 400, "tolerance": 0, "boundary": "reflect"}
    sensor = {"gain": 2, "offset": 100, "read_noise": 0}
    stored = dt.deconvolve(100 + 2 * counts, SHAKE, noise="poisson-gaussian", sensor=sensor, **options)
    counted = dt.deconvolve(counts, SHAKE, noise="poisson", nonnegative=False, **options)
    assert relative_error((stored.image - 100) / 2, counted.image) < 0.01


@pytest.mark.parametrize("noise", ["poisson-gaussian", "robust"])
@pytest.mark.parametrize("photons", [0, 2])
def test_the_sensors_terms_need_no_settings(noise, photons):
    (light, truth), random = capture(1000 * photograph(), SHAKE, 0.0), np.random.default_rng(0)
    image = 100 + (photons * random.poisson(light / photons) if photons else light)
    image = image + 5 * random.standard_normal(light.shape)
    assert psnr(dt.deconvolve(image, SHAKE, noise=noise).image - 100, truth) > psnr(light, truth) + 2


def test_the_layer_takes_the_robust_and_the_one_sided_term():
    image, truth = capture(1.6 * photograph("astronaut", 80), SHAKE)
    image = torch.from_numpy(image).clamp_max(1).where(torch.rand(image.shape) > 0.01, 0)

    def score(**options):
        with torch.no_grad():
            restored = dt.nn.TVDeconvolution(2e-3, iterations=80, **options)(image, torch.from_numpy(SHAKE))
        return psnr(restored.clamp_max(1), truth.clip(0, 1))

    robust = score(noise="robust", sensor={"noise_level": 0.01})
    assert score() + 3 < robust < score(noise="robust", sensor={"noise_level": 0.01, "saturation": 1}) - 0.5


@pytest.mark.parametrize("tile", [0, 80])
def test_a_psf_that_does_not_fit_gives_a_warning_and_a_mild_result(tile):
    image, truth = capture(photograph("astronaut", 160), dt.psf.motion(9.0, 0.0), 0.005)
    wrong = dt.psf.motion(21.0, 70.0)
    with pytest.warns(dt.DeconvolutionWarning, match="PSF does not fit") as said:
        mild = dt.deconvolve(image, wrong, tile=tile)
    assert len(said) == 1 and mild.params["chance_of_harm"] > 0.9
    unchecked = dt.load_model()(torch.from_numpy(image), wrong, mild.params["assumed_noise"])
    assert psnr(mild.image, truth) > psnr(unchecked, truth) + 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sensor": {"gian": 2}}, "a sensor has no 'gian'"),
        ({"sensor": {"gamma": 0.45}}, "gamma must be at least 1"),
        ({"sensor": {"gain": np.nan}}, "gain must be"),
        ({"sensor": {"gain": np.ones((8, 8))}}, "not a map"),
        ({"sensor": {"floor": 1, "saturation": 0}}, "floor must lie below"),
        ({"sensor": {"noise_level": 1}, "noise_level": 1}, "given twice"),
        ({"sensor": {"gamma": 2.2}, "method": "tv"}, "convert to linear light"),
        ({"sensor": "jpeg"}, "must be a dict"),
    ],
    ids=range(8),
)
def test_a_bad_sensor_is_refused_by_name(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dt.deconvolve(np.ones((8, 8)), np.ones((3, 3)), **options)


@pytest.mark.slow
def test_each_kind_of_capture_gains_a_decibel_on_the_best_tv(data_root):
    folder, gains = data_root / "camera", {}
    for row in csv.DictReader((folder / "scores.csv").read_text().splitlines()):
        image, truth = (dt.datasets.load(folder / row[key], colour=True) for key in ("file", "truth"))
        score = psnr(dt.deconvolve(image, np.load(folder / row["psf"])).image.clip(0, 1), truth)
        assert score > float(row["input_db"])
        gains.setdefault(row["kind"], []).append(score - float(row["best_tv_db"]))
    assert len(gains) == 6 and min(map(np.mean, gains.values())) > 1
