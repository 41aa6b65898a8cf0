"""``AutoDeconvolution``, and the rule by which it chooses a method."""

import copy

import numpy as np
import pytest
import torch
from scipy import ndimage
from torch.autograd import forward_ad

import deconv_torch as dt
from tests.scenes import camera, capture, photograph, psnr, relative_error

PSF = dt.psf.shake(9, seed=3)
ROUND = dt.psf.gaussian(1.5).numpy()


def batch(image):
    return torch.from_numpy(np.float32(image)).view(1, -1, *image.shape[-2:])


def cells(peak, side=96, seed=0):
    random = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(random.random((side, side)), 2)
    field = (field - np.quantile(field, 0.6)).clip(0)
    return random.poisson(dt.blur(field / field.max() * peak, ROUND) + peak / 20)


@pytest.fixture(scope="module")
def shot():
    return tuple(map(batch, camera(photograph("astronaut", 56, colour=True), PSF.numpy(), quality=80)))


@pytest.fixture(scope="module")
def layer():
    return dt.nn.AutoDeconvolution()


@pytest.mark.parametrize("training", [True, False])
def test_the_layer_computes_what_the_task_does(training, layer, shot):
    lined, mask = shot[0].clone(), torch.rand(shot[0].shape[2:]) > 0.05
    lined[..., 0, :] = 0
    volume = torch.poisson(20 + 100 * torch.rand(1, 1, 6, 16, 16))
    for image, psf, options in [
        (lined, PSF, {"mask": mask, "sensor": {"gamma": 2.2}}),
        (batch(cells(300)), torch.from_numpy(ROUND), {}),
        (volume, dt.psf.gaussian(0.8, sigma_z=0.8), {}),
    ]:
        restored = layer.train(training)(image, psf, **options)
        assert layer.training is training
        assert relative_error(restored, dt.deconvolve(image, psf, **options).image) < 1e-5


@pytest.mark.parametrize("method", ["tv", "wiener", "tikhonov", "counts", "richardson-lucy"])
def test_it_takes_a_method_and_a_boundary(method):
    image, layer = batch(cells(300, 40)), dt.nn.AutoDeconvolution(method, boundary="reflect")
    expected = dt.deconvolve(image, ROUND, method=method, boundary="reflect").image
    assert relative_error(layer(image, ROUND), expected) < 1e-5 and not list(layer.parameters())


def test_training_changes_the_layers_own_weights_alone(shot):
    (image, truth), layer = shot, dt.nn.AutoDeconvolution()
    before, optimiser = dt.deconvolve(image, PSF).image, torch.optim.Adam(layer.parameters(), 1e-4)
    for _ in range(5):
        optimiser.zero_grad()
        (layer(image, PSF) - truth).square().mean().backward()
        optimiser.step()
    other = dt.nn.AutoDeconvolution()
    other.load_state_dict(layer.state_dict())
    assert psnr(other(image, PSF).detach(), truth) > psnr(before, truth) + 0.1
    assert torch.equal(copy.deepcopy(layer)(image, PSF), other(image, PSF))
    assert torch.equal(dt.deconvolve(image, PSF).image, before)


def test_with_a_stated_sensor_the_gradient_matches_finite_differences(shot):
    layer, image = dt.nn.AutoDeconvolution().double(), shot[0][:, :1, :24, :24].double()
    sensor = {"noise_level": 0.03, "gamma": 2.2, "white": 1, "floor": -1, "saturation": 2, "outliers": 0}
    sensor |= {"high_band": 1}
    tensors = {"image": image.requires_grad_(), "psf": (PSF.double() + 1e-3).requires_grad_()}
    tensors["weights"] = next(layer.parameters())
    check = dt.check_gradient(lambda: layer(image, tensors["psf"], sensor=sensor), tensors, tolerance=1e-2)
    assert check, check


@pytest.mark.parametrize("method", ["learned", "counts"])
def test_the_transforms_that_it_supports_agree(method):
    layer, image = dt.nn.AutoDeconvolution(method).double(), batch(cells(300, 32)).double()
    direction, seed = torch.randn(2, *image.shape, dtype=torch.float64)

    def loss(y):
        return (layer(y, ROUND) * seed).sum()

    leaf = image.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(loss(leaf), leaf, create_graph=True)
    assert torch.autograd.grad(gradient.square().sum(), leaf)[0].isfinite().all()
    torch.testing.assert_close(torch.func.grad(loss)(image), gradient)
    slope = (gradient * direction).sum()
    torch.testing.assert_close(torch.func.jvp(loss, (image,), (direction,))[1], slope)
    with forward_ad.dual_level():
        torch.testing.assert_close(
            forward_ad.unpack_dual(loss(forward_ad.make_dual(image, direction)))[1], slope
        )
    torch.testing.assert_close(torch.compile(loss, backend="eager")(image), loss(image))
    with pytest.raises(ValueError, match="reads the image's values"):
        torch.vmap(loss)(image[None])


def test_half_precision_autocast_an_empty_batch_and_another_device(layer, shot, remote):
    image, expected = shot[0], layer(shot[0], PSF)
    assert (
        layer(image.bfloat16(), PSF).dtype == torch.bfloat16
        and layer(image[:0], PSF).shape == image[:0].shape
    )
    with torch.autocast("cpu"):
        assert relative_error(layer(image, PSF), expected) < 0.01
    with torch.no_grad():
        there = dt.nn.AutoDeconvolution().to(remote)(image.to(remote), PSF.to(remote))
    assert there.device == remote and relative_error(there.cpu(), expected) < 1e-4


def chosen(image, psf=ROUND, **options):
    return dt.deconvolve(image, psf, **options).params["method"]


@pytest.mark.parametrize("name", ["camera", "astronaut", "coins"])
@pytest.mark.parametrize("size", [56, 112])
def test_a_photograph_gets_the_model_however_it_is_stored(name, size):
    light = dt.blur(dt.datasets.load(dt.datasets.photographs()[name], size=size), PSF.numpy())
    noise = np.random.default_rng(0).standard_normal(light.shape)
    for image in light, np.uint8(255 * light), light + 0.002 * noise:
        assert chosen(image, PSF) == "learned"
    assert chosen((light + 0.05 * noise).clip(0, 1), PSF) != "counts"  # though its shadows have less noise


def test_sixteen_bits_are_a_measurement_unless_they_are_colours_or_the_user_says_otherwise():
    colour = np.uint16(1000 + 3e4 * capture(photograph("astronaut", 80, colour=True), ROUND)[0].clip(0))
    assert chosen(colour) == chosen(colour[0], origin="photograph") == "learned"
    # Without photon noise or a dark background, "counts" has nothing to model.
    assert chosen(colour[0]) == chosen(np.float32(colour[0])) == chosen(colour[0] // 256) == "tv"
    assert chosen(colour / 7, origin="measurement") == "tv"


@pytest.mark.parametrize("peak", [10, 200, 5000])
def test_photon_counts_get_counts_in_any_type_and_unit(peak):
    counts = cells(peak)
    assert {chosen(x) for x in (counts, np.uint16(counts), np.float32(counts / 7.3))} == {"counts"}


def test_no_amount_of_nebula_changes_the_method_of_a_star_field():
    random, nebula = np.random.default_rng(0), photograph("coins", 96)
    stars = 2e4 * (random.random(nebula.shape) < 0.003)
    fields = (
        random.poisson(dt.blur(stars + level * nebula, ROUND) + 100) for level in (0, 100, 400, 1e3, 5e3)
    )
    assert {chosen(np.float32(field)) for field in fields} == {"counts"}


@pytest.mark.parametrize("options", [{}, {"tile": 96}, {"tile": 48}], ids=str)
def test_all_channels_and_frames_get_one_method(options):
    other = 200 * capture(photograph(size=104), dt.psf.gaussian(1.5, size=9))[0]
    frames = np.float32([[cells(200), cells(200, seed=1)], [cells(200, seed=2), other]])
    assert chosen(np.concatenate([frames, [[other, other]]]), **options) == "counts"


def test_stars_in_eight_bits_are_counts():
    stars, psf = np.zeros((96, 96)), dt.psf.gaussian(1.0).numpy()
    stars[8::16, 8::16] = 1000
    assert chosen(np.uint8(np.random.default_rng(0).poisson(dt.blur(stars, psf) + 10)), psf) == "counts"


@pytest.mark.parametrize("photons", [300, 3000])
def test_shot_noise_does_not_make_a_colour_photograph_a_measurement(photons):
    light = capture(photograph("astronaut", 96, colour=True), ROUND, 0.0)[0].clip(0)
    counts = np.random.default_rng(0).poisson(photons * light)
    assert chosen(np.uint16(counts)) == chosen(np.float32(counts / photons)) == "learned"
    # Three frames of one grey scene are no colours.
    assert chosen(np.uint16(np.random.default_rng(0).poisson(photons * light[[1, 1, 1]]))) == "counts"


def test_a_measurement_among_photographs_is_named():
    photo = capture(photograph("astronaut", 104), dt.psf.gaussian(1.5, size=9))[0]
    with pytest.warns(dt.DeconvolutionWarning, match="1 of 3 images look like measurements"):
        assert chosen(np.float32([photo, photo, cells(200)])[:, None]) == "learned"
