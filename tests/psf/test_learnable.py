import copy
import pickle

import pytest
import torch

from deconv_torch import psf


def fit(module, target, steps, rate):
    optimiser = torch.optim.Adam(module.parameters(), lr=rate)
    for _ in range(steps):
        optimiser.zero_grad()
        (module() - target).square().sum().backward()
        optimiser.step()


def shifted(width, shift, *, size):
    offset = torch.arange(size, device=width.device) - size // 2
    return (-((offset - shift) / width).square()).softmax(0)[None]


MODULES = [
    lambda: psf.Positive(torch.rand(3) + 0.1),
    lambda: psf.FreeFormPSF(torch.rand(2, 1, 5, 5)),
    lambda: psf.ParametricPSF("motion", size=9, length=torch.rand(2) + 3, angle=-20),
    lambda: psf.ParametricPSF(shifted, size=9, signed=["shift"], width=2, shift=-torch.rand(())),
]


@pytest.mark.parametrize("build", MODULES)
def test_they_behave_as_torch_modules(build):
    module, other = build(), build()
    other.load_state_dict(module.state_dict())
    for twin in (other, copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        assert torch.equal(twin(), module())
    assert module.double()().dtype == torch.float64
    assert module.to("meta")().is_meta
    assert type(module).__name__ in repr(module)


@pytest.mark.parametrize("rate", [-1e30, 1e30])
def test_positive_survives_a_huge_step(rate):
    value = psf.Positive(0.5)
    assert value().item() == pytest.approx(0.5)
    (rate * value()).backward()
    torch.optim.SGD(value.parameters(), lr=1).step()
    assert 0 < value() < torch.inf


def test_a_free_form_psf_grows_from_zero():
    impulse, target = torch.zeros(9, 9), psf.motion(5, 30, size=9)
    impulse[4, 4] = 7
    module = psf.FreeFormPSF(impulse)
    assert module()[4, 4] > 0.998
    fit(module, target, 400, 0.2)
    assert module().min() >= 0 and module().sum().item() == pytest.approx(1)
    assert (module() - target).abs().sum() < 0.1


def test_free_form_shapes():
    assert psf.FreeFormPSF(5)().shape == (5, 5)
    assert psf.FreeFormPSF((3, 4, 5))().sum().item() == pytest.approx(1)
    torch.testing.assert_close(psf.FreeFormPSF(torch.rand(2, 3, 5, 5))().sum((2, 3)), torch.ones(2, 3))


def test_a_parametric_psf_recovers_its_parameters():
    module = psf.ParametricPSF("gaussian", size=15, sigma=2, sigma_y=1.5, angle=0)
    fit(module, psf.gaussian(2.5, 1, -25, size=15), 150, 0.05)
    found = {name: value.item() for name, value in module.values().items()}
    assert found == pytest.approx({"sigma": 2.5, "sigma_y": 1, "angle": -25}, rel=0.01)


def test_bad_starts_are_named():
    with pytest.raises(ValueError, match="radius: expected a positive"):
        psf.ParametricPSF("disc", size=9, radius=0)
    with pytest.raises(TypeError, match="sigma"):
        psf.ParametricPSF("disc", size=9, radius=1, sigma=1)
    with pytest.raises(ValueError, match="all zero"):
        psf.FreeFormPSF(torch.zeros(3, 3))
