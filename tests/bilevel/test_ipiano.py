import copy

import numpy as np
import pytest
import torch
from scipy import optimize

import deconv_torch as dt
from deconv_torch.bilevel import IPiano
from deconv_torch.terms import NonNegative, Simplex
from tests.scenes import capture, photograph


def run(optimiser, objective, steps):
    def closure():
        loss = objective()
        loss.backward()
        return loss

    return [float(optimiser.step(closure)) for _ in range(steps)]


def test_backtracking_finds_the_nonnegative_least_squares_solution():
    matrix, b = 100 * torch.randn(12, 6, dtype=torch.float64), torch.randn(12, dtype=torch.float64)
    x = torch.ones(6, dtype=torch.float64, requires_grad=True)
    run(IPiano([x], prox=NonNegative(), lipschitz=1e-3), lambda: (matrix @ x - b).square().sum(), 200)
    np.testing.assert_allclose(x.detach(), optimize.nnls(matrix, b)[0], atol=1e-8)


def test_a_prox_function_gives_soft_thresholding():
    x, target = torch.zeros(3, dtype=torch.float64, requires_grad=True), torch.tensor([2.0, 0.3, -1.0])
    optimiser = IPiano([x], prox=lambda v, step: torch.nn.functional.softshrink(v, 0.5 * step))
    run(optimiser, lambda: 0.5 * (x - target).square().sum(), 80)
    np.testing.assert_allclose(x.detach(), [1.5, 0, -0.5], atol=1e-6)


def test_a_saved_state_continues_the_run():
    x = torch.tensor([-1.2, 1.0], requires_grad=True)
    first = IPiano([x])
    run(first, lambda: (x**4).sum(), 3)
    twin = x.detach().clone().requires_grad_()
    second = IPiano([twin])
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    assert run(first, lambda: (x**4).sum(), 3) == run(second, lambda: (twin**4).sum(), 3)


def test_it_learns_the_weight_that_a_search_finds():
    psf = dt.psf.shake(7, seed=0)
    image, truth = (torch.from_numpy(x) for x in capture(photograph(size=40), psf, 0.02))
    layer = dt.nn.TVDeconvolution(5e-2, iterations=20)
    losses = run(IPiano(layer.parameters()), lambda: (layer(image, psf) - truth).square().sum(), 15)
    with torch.no_grad():
        search = [dt.nn.TVDeconvolution(w, iterations=20)(image, psf) for w in np.geomspace(5e-4, 2e-2, 12)]
    assert losses[-1] == pytest.approx(min(float((x - truth).square().sum()) for x in search), rel=0.02)


def test_it_stays_at_a_corner_of_the_simplex():
    x = torch.full((3,), 1 / 3, requires_grad=True)
    run(IPiano([x], prox=Simplex((0,))), lambda: x @ torch.tensor([1.0, 2, 3]), 100)
    np.testing.assert_allclose(x.detach(), [1, 0, 0], atol=1e-6)
