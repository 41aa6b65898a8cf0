import numpy as np
import pytest
import torch
from scipy import signal

import deconv_torch as dt
from deconv_torch.estimators.lower_level import LowerLevel
from deconv_torch.measure.measurement import Measurement
from tests.scenes import relative_error, small_inputs


@pytest.mark.parametrize("smoothing", [0.05, pytest.param(0.0, marks=pytest.mark.slow)])
def test_the_adjoint_gradient_agrees_with_finite_differences(smoothing):
    image, psf, _ = small_inputs()
    lower, psf = LowerLevel(Measurement(image, None, "zero"), 0.06, tolerance=1e-8), psf.requires_grad_()
    assert dt.check_gradient(lambda: lower(psf, smoothing), psf, step=1e-3, tolerance=1e-2, directions=2)


def test_the_unsmoothed_gradient_solves_the_papers_adjoint_equation():
    image, psf, _ = small_inputs((1, 1, 4, 4))
    weight, lower = 0.1, LowerLevel(Measurement(image, None, "zero"), 0.1)
    restored = lower(psf.requires_grad_(), 0.0)
    (gradient,) = torch.autograd.grad(restored.square().sum() / 2, psf)
    assert not lower.biactive()

    def matrix(function):
        return np.stack([function(unit).ravel() for unit in np.eye(16).reshape(16, 4, 4)], 1)

    def blur(kernel):
        return matrix(lambda x: signal.convolve2d(x, kernel, "same"))

    def differences(x):
        x = np.pad(x, 1)
        return np.stack([np.diff(x, axis=0)[:, :-1], np.diff(x, axis=1)[:-1]], -1)

    u, z, k = restored.detach().numpy().ravel(), image.numpy().ravel(), blur(psf.detach().numpy()[0, 0])
    d = matrix(differences)
    slopes = (d @ u).reshape(-1, 2)
    size = np.linalg.norm(slopes, axis=1)
    flat = size < 1e-6
    assert flat.sum() > 1  # beside the corner outside the image, so the constraint ∇v = 0 is at work
    p = slopes / np.where(flat, np.inf, size)[:, None]
    bend = np.einsum("ab,ai,aj->aibj", np.eye(len(p)), p, p).reshape(len(d), -1) - np.eye(len(d))
    hessian = k.T @ k + 0.0256 * weight * d.T @ d
    system = np.block([[hessian, d.T @ bend], [weight * d, np.diag(np.repeat(size * ~flat, 2))]])
    v = np.linalg.lstsq(system, np.concatenate([-u, np.zeros(len(d))]), rcond=1e-10)[0][:16]
    expected = [(k @ u - z) @ e @ v + (k @ v) @ e @ u for e in map(blur, np.eye(9).reshape(9, 3, 3))]
    assert relative_error(gradient.flatten(), np.array(expected)) < 1e-4


@pytest.mark.parametrize(("height", "biactive"), [(0.1, False), (0.2, True), (0.4, False)])
def test_a_step_is_biactive_just_as_it_vanishes(height, biactive):
    # Each half of a periodic step moves by the weight: two edges, over two pixels.
    image = height * torch.tensor([0.0, 0, 1, 1], dtype=torch.float64).view(1, 1, 1, 4)
    lower = LowerLevel(Measurement(image, None, "circular"), 0.1)
    restored = lower(torch.ones(1, 1, 1, 1, dtype=torch.float64), 0.0)
    assert lower.biactive() == biactive
    assert float(restored.max() - restored.min()) == pytest.approx(max(height - 0.2, 0), abs=2e-3)
