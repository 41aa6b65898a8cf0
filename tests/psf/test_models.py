import numpy as np
import pytest
import torch
from scipy import ndimage, special
from torch._subclasses.fake_tensor import FakeTensorMode

from deconv_torch import psf

CASES = [
    (psf.gaussian, (1.5, 2.0, 30.0)),
    (psf.disc, (3.0,)),
    (psf.motion, (7.0, 30.0)),
    (psf.moffat, (2.0, 2.5)),
    (psf.airy, (3.0,)),
]
every_model = pytest.mark.parametrize(("model", "values"), CASES, ids=[model.__name__ for model, _ in CASES])


def leaves(values, dtype=torch.float64, **options):
    return [torch.tensor(value, dtype=dtype, requires_grad=True, **options) for value in values]


def radii(size):
    return np.hypot(*(np.indices((size, size)) - size // 2))


def covariance(kernel):
    return np.cov(np.indices(kernel.shape).reshape(2, -1), aweights=kernel.numpy().ravel(), bias=True)


def test_gaussian_is_scipys_in_3d():
    kernel = psf.gaussian(1.0, 1.5, sigma_z=2.0)
    assert kernel.shape == (17, 13, 13)
    impulse = np.zeros(kernel.shape)
    impulse[8, 6, 6] = 1
    expected = ndimage.gaussian_filter(impulse, (2.0, 1.5, 1.0), radius=(8, 6, 6), mode="constant")
    np.testing.assert_allclose(kernel, expected, atol=1e-7)


def test_angles_turn_anticlockwise_as_displayed():
    direction = np.array([-np.sin(np.pi / 6), np.cos(np.pi / 6)])
    line = np.outer(direction, direction)
    np.testing.assert_allclose(covariance(psf.gaussian(3, 1, 30)), np.eye(2) + 8 * line, atol=0.01)
    np.testing.assert_allclose(covariance(psf.motion(15, 30)), 15**2 / 12 * line, atol=0.2)


def test_disc_is_near_the_area_each_pixel_covers():
    fine = (radii(11 * 21) <= 3.3 * 21).reshape(11, 21, 11, 21).sum((1, 3))
    assert np.abs(psf.disc(3.3, size=11).numpy() - fine / fine.sum()).sum() < 0.06


def test_moffat_and_airy_match_their_formulas():
    moffat = (1 + radii(21) ** 2 / 4) ** -3.0
    np.testing.assert_allclose(psf.moffat(2, 3, size=21), moffat / moffat.sum(), atol=1e-7)
    t = np.maximum(special.jn_zeros(1, 1) * radii(21) / 4, 1e-9)
    airy = (special.j1(t) / t) ** 2
    np.testing.assert_allclose(psf.airy(4, size=21), airy / airy.sum(), atol=1e-7)


@every_model
def test_gradients_match_finite_differences(model, values):
    def function(*parameters):
        return model(*parameters, size=(7, 8))

    assert torch.autograd.gradcheck(function, leaves(values), check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, leaves(values), fast_mode=True)


@every_model
@pytest.mark.parametrize("value", [0.0, 1e-20, 2e-3, 0.1])
@pytest.mark.parametrize("dtype", [torch.float16, torch.float32])
def test_vanishing_parameters_stay_finite(model, values, value, dtype):
    parameters = leaves([value] * len(values), dtype)
    kernel = model(*parameters, size=31)
    assert kernel.dtype == dtype and kernel.min() >= 0
    assert kernel.sum().item() == pytest.approx(1, abs=2e-3)
    assert all(gradient.isfinite() for gradient in torch.autograd.grad(kernel.square().sum(), parameters))


@pytest.mark.parametrize("model", [psf.disc, psf.motion])
def test_an_edge_crossing_pixels_always_has_a_gradient(model):
    extent = torch.linspace(2, 6, 401, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad((model(extent, size=17) * torch.tensor(radii(17))).sum(), extent)
    assert slope.min() > 0.05
    assert slope.diff().abs().max() < 0.05


@every_model
def test_parameters_broadcast_and_the_centre_is_size_halved(model, values, device):
    first = torch.tensor([values[0], 2.5], device=device)
    batch = model(first, *values[1:], size=(20, 21))
    assert batch.shape == (2, 20, 21) and batch.device == first.device
    torch.testing.assert_close(batch[1].cpu(), model(2.5, *values[1:], size=(20, 21)))
    torch.testing.assert_close(batch[:, 1:], batch[:, 1:].flip(1, 2))


@every_model
def test_the_default_size_holds_the_light(model, values):
    reach = model(*values).shape[-1] // 2
    assert model(*values, size=101)[50 - reach : 51 + reach, 50 - reach : 51 + reach].sum() > 0.96


@every_model
def test_nothing_touches_the_host(model, values):
    with FakeTensorMode():
        kernel = model(torch.ones(2, device="cuda"), *values[1:], size=9)
        assert psf.centre_of_mass(kernel, 2).device.type == "cuda"
    parameters = leaves(values, device="meta")
    model(*parameters, size=9).sum().backward()
    assert all(parameter.grad is not None for parameter in parameters)


@pytest.mark.parametrize("size", [9, 32, (15, 41)])
def test_shake_is_centred_and_repeatable(size):
    kernels = torch.stack([psf.shake(size, seed=seed) for seed in range(10)])
    assert kernels.min() >= 0
    torch.testing.assert_close(kernels.sum((1, 2)), torch.ones(10))
    assert psf.centre_of_mass(kernels, 2).abs().max() < 0.1
    assert torch.equal(kernels[3], psf.shake(size, seed=3))
    assert (kernels[1:] - kernels[:-1]).abs().sum((1, 2)).min() > 0.2


def test_parse():
    assert torch.equal(psf.parse("gaussian:1.5, 2, -30"), psf.gaussian(1.5, 2, -30))
    assert torch.equal(psf.parse("motion:15,angle=30", size=21), psf.motion(15, 30, size=21))
    assert psf.parse("gaussian:1,sigma_z=2").ndim == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("gauss:2", "choose from gaussian"),
        ("disc", "missing.*radius"),
        ("disc:1,2", "too many"),
        ("disc:wide", "'wide' is not a number"),
        ("disc:-1", "radius must not be negative"),
        ("disc:nan", "radius must be finite"),
        ("disc:sigma=1", "no parameter 'sigma'"),
        ("disc:radius=1,radius=2", "twice"),
    ],
)
def test_parse_names_the_fault(text, message):
    with pytest.raises(ValueError, match=message):
        psf.parse(text)
