import numpy as np
import pytest
import torch
from skimage import data

import deconv_torch as dt
from tests.scenes import capture, photograph, psnr, relative_error

SHAKE = dt.psf.shake(11, seed=3).numpy()


def stars():
    scene, random = np.full((80, 80), 0.05, np.float32), np.random.default_rng(0)
    scene[tuple(random.integers(80, size=(2, 20)))] = random.uniform(1, 6, 20)
    return scene


@pytest.fixture(scope="module")
def pair():
    return capture(photograph("astronaut", 80), SHAKE)


@pytest.mark.parametrize("psf", [SHAKE, dt.psf.gaussian(1.6)], ids=["shake", "gaussian"])
@pytest.mark.parametrize(("colour", "noise"), [(False, 0.003), (False, 0.05), (True, 0.01)])
def test_auto_takes_the_model_for_a_photograph_and_beats_tv(psf, colour, noise):
    image, truth = capture(photograph("astronaut", 96, colour), psf, noise)
    result, tv = dt.deconvolve(image, psf), dt.deconvolve(image, psf, norm="colour")
    assert result.params["method"] == "learned" and result.status is dt.Status.COMPLETED
    # The networks start from TV, so without them the two would tie.
    assert psnr(result.image, truth) > psnr(tv.image, truth) + 0.3


@pytest.mark.parametrize(
    ("scene", "method"),
    [(stars(), "counts"), (data.horse()[::4, ::4].astype(np.float32), "tv")],
    ids=["stars", "shape"],
)
def test_auto_leaves_the_model_where_another_method_is_better(scene, method):
    image, truth = capture(scene, SHAKE, 0.003)
    result, learned = dt.deconvolve(image, SHAKE), dt.deconvolve(image, SHAKE, method="learned")
    assert result.params["method"] == method and psnr(result.image, truth) > psnr(learned.image, truth)


@pytest.mark.parametrize(
    "option",
    [
        {"weight": 1e-3},
        {"norm": "isotropic"},
        {"iterations": 3},
        {"tolerance": 0.1},
        {"nonnegative": True},
        {"noise": "l1"},
        {"gradient": "implicit"},
    ],
    ids=str,
)
def test_an_option_of_tv_makes_auto_tv_and_is_refused_by_the_model(option, pair):
    image = pair[0][:24, :24]
    assert dt.deconvolve(image, SHAKE, **option).params["method"] == "tv"
    with pytest.raises(ValueError, match=next(iter(option))):
        dt.deconvolve(torch.tensor(image, requires_grad=True), SHAKE, method="learned", **option)


def test_each_image_of_a_batch_gets_what_it_would_alone(pair):
    images = np.stack([pair[0], 1e4 * capture(photograph("coins", 80), SHAKE, 0.03)[0], 1e-6 * pair[0]])
    together = dt.deconvolve(images, SHAKE)
    assert together.params["method"] == "learned"
    for image, restored in zip(images, together.image, strict=True):
        assert relative_error(restored, dt.deconvolve(image, SHAKE).image) < 1e-4


@pytest.mark.parametrize("factor", [1e-24, 1e6])
def test_the_result_follows_the_units(factor, pair):
    scaled = dt.deconvolve((pair[0] + 2) * np.float32(factor), SHAKE).image
    assert relative_error(scaled / factor - 2, dt.deconvolve(pair[0], SHAKE).image) < 1e-3


def test_grey_saved_as_rgb_is_restored_as_grey(pair):
    restored = dt.deconvolve(np.stack([pair[0]] * 3), SHAKE).image
    assert relative_error(restored, np.stack([dt.deconvolve(pair[0], SHAKE).image] * 3)) < 1e-3


@pytest.mark.parametrize("boundary", ["circular", "reflect", "zero"])
def test_a_known_boundary_and_a_mask(boundary):
    truth, random = photograph("astronaut", 64), np.random.default_rng(0)
    image = dt.blur(truth, SHAKE, boundary=boundary) + 0.01 * random.standard_normal(truth.shape)
    options = {"boundary": boundary, "mask": random.random(truth.shape) > 0.03}
    image[~options["mask"]] = np.nan
    learned, tv = (dt.deconvolve(image, SHAKE, method=m, **options).image for m in ("learned", "tv"))
    assert psnr(learned, truth) > psnr(tv, truth) - 0.3


@pytest.mark.parametrize("shape", [(17, 19), (1, 23), (1, 1), (2, 2, 3, 8, 9)])
def test_any_shape_is_kept_and_constants_stay_with_finite_gradients(shape, device):
    image = torch.full(shape, 0.7, device=device, requires_grad=True)
    restored = dt.deconvolve(image, torch.ones(3, 4), method="learned").image
    torch.testing.assert_close(restored, image)
    assert torch.autograd.grad(restored.sum(), image)[0].isfinite().all()


def test_what_a_model_cannot_do_is_refused():
    with pytest.raises(ValueError, match="2-D PSFs only"):
        dt.deconvolve(np.ones((5, 8, 8)), np.ones((3, 3, 3)), method="learned")
    with pytest.raises(ValueError, match="model does not apply"):
        dt.deconvolve(np.ones((8, 8)), np.ones((3, 3)), method="tv", model=dt.load_model())
    with pytest.raises(TypeError, match="load_model"):
        dt.deconvolve(np.ones((8, 8)), np.ones((3, 3)), model="run")
