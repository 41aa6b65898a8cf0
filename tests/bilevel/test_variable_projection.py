from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.ndimage import convolve
from scipy.optimize import nnls
from scipy.stats import multivariate_normal

import deconv_torch as dt
from deconv_torch.bilevel import GaussNewton, ImplicitFiltering, VariableProjection
from deconv_torch.terms import Box

POINT = torch.tensor([0.9, 1.2], dtype=torch.float64)


def model(vectors):
    return dt.psf.gaussian(*vectors.T, size=5)[:, None]


def matrix(point, n=8):
    psf = model(point[None])[0, 0].numpy()
    return np.stack([convolve(e.reshape(n, n), psf, mode="wrap").ravel() for e in np.eye(n * n)], 1)


def dense(point, image, weight=0.05):
    """The residual and the solution by Lawson and Hanson's method."""
    blur, y = matrix(point), image.flatten().numpy()
    x, _ = nnls(np.vstack([blur, weight**0.5 * np.eye(64)]), np.concatenate([y, 0 * y]))
    return blur @ x - y, x


@pytest.fixture
def reduced():
    image = torch.randn(1, 1, 8, 8, dtype=torch.float64) + 0.3
    return VariableProjection(image, model, 0.05, iterations=1000, tolerance=1e-11, boundary="circular")


def test_residuals_and_jacobians_match_dense_algebra(reduced):
    residual, x = dense(POINT, reduced.image)
    assert 5 < (x == 0).sum() < 59
    np.testing.assert_allclose(reduced.residuals(POINT[None])[0], residual, atol=1e-7)

    moves = 1e-6 * torch.eye(2, dtype=torch.float64)
    exact = np.stack([(dense(POINT + move, reduced.image)[0] - residual) / 1e-6 for move in moves])
    np.testing.assert_allclose(reduced.jacobian(POINT, "exact"), exact, atol=1e-4)
    assert np.linalg.norm(reduced.jacobian(POINT, "finite").numpy() - exact) < 0.1 * np.linalg.norm(exact)

    blur = matrix(POINT)
    free = blur[:, x > 0]
    projector = np.eye(64) - free @ np.linalg.solve(free.T @ free + 0.05 * np.eye(free.shape[1]), free.T)
    kaufman = np.stack([projector @ (matrix(POINT + move) - blur) @ x / 1e-6 for move in moves])
    np.testing.assert_allclose(reduced.jacobian(POINT, "kaufman"), kaufman, atol=1e-4)


@pytest.mark.parametrize("boundary", ["unknown", "reflect"])
def test_the_unconstrained_jacobian_is_exact_without_the_constraint(reduced, boundary):
    reduced = replace(reduced, boundary=boundary, mask=torch.rand(1, 1, 8, 8) > 0.1)
    exact = replace(reduced, nonnegative=False).jacobian(POINT, "exact")
    assert (reduced.jacobian(POINT, "unconstrained") - exact).norm() < 2e-3 * exact.norm()


def test_gcv_by_a_probe_matches_the_closed_form():
    sharp = torch.randn(1, 1, 96, 96, dtype=torch.float64)
    psf = model(POINT[None])
    image = dt.blur(sharp, psf, boundary="circular") + 0.1 * torch.randn_like(sharp)
    damped = 0.01 / (np.abs(np.fft.fft2(psf[0, 0], (96, 96))) ** 2 + 0.01)
    closed = np.mean(np.abs(damped * np.fft.fft2(image[0, 0], norm="ortho")) ** 2) / damped.mean() ** 2
    reduced = VariableProjection(image, model, 0.01, nonnegative=False, boundary="circular")
    assert reduced.cross_validation(POINT[None], 0.1).item() == pytest.approx(closed, rel=0.04)
    problem, _ = replace(reduced, weight=None, iterations=1).solve(POINT[None])
    assert 0.007 < problem.terms[1].weight.item() < 0.03  # the noise-to-signal ratio is 0.01


def test_gauss_newton_solves_rosenbrock_within_bounds():
    def residuals(p):
        return torch.stack([10 * (p[:, 1] - p[:, 0] ** 2), 1 - p[:, 0]], 1)

    start = torch.tensor([-1.2, 1.0], dtype=torch.float64)
    descent = GaussNewton().minimize(residuals, start, iterations=60)
    assert descent.parameters.tolist() == pytest.approx([1, 1], abs=1e-4)
    assert np.all(np.diff(descent.history["objective"]) < 0)
    bounded = GaussNewton(bounds=Box(None, torch.tensor([0.5, 9.0]))).minimize(
        residuals, start, iterations=60
    )
    assert bounded.parameters.tolist() == pytest.approx([0.5, 0.25], abs=1e-3)


def test_implicit_filtering_steps_over_the_minima_that_trap_gauss_newton():
    batches = []

    def objective(p):
        batches.append(p)
        return ((p - 2).square() + 0.02 * (1 - (80 * (p - 2)).cos())).sum(1) + 1

    start = torch.tensor([1.5, 1.6], dtype=torch.float64)
    assert (
        GaussNewton(largest_step=0.02).minimize(lambda p: objective(p).sqrt()[:, None], start).parameters
        < 1.8
    ).all()
    batches.clear()
    descent = ImplicitFiltering(bounds=Box(1.0, torch.tensor([3.0, 1.7]))).minimize(objective, start)
    assert descent.parameters.tolist() == pytest.approx([2, 1.7], abs=2 * np.pi / 80)  # one ripple
    assert {len(batch) for batch in batches} == {1, 4}
    assert torch.cat(batches)[:, 1].max() <= 1.7 + 1e-6


def test_the_correlated_gaussian_is_the_normal_density():
    grid = np.stack(np.meshgrid(np.arange(-9, 10), np.arange(-9, 10), indexing="ij"), -1)
    density = multivariate_normal(cov=[[2.25, 1.44], [1.44, 4]]).pdf(grid)
    np.testing.assert_allclose(dt.psf.correlated(1.5, 2, 1.2, size=19), density, atol=1e-6)


def test_an_automatic_weight_stays_fixed_within_a_step():
    def model(widths):
        return dt.psf.gaussian(widths[:, 0], size=9)[:, None]

    point = torch.tensor([1.2], dtype=torch.float64)
    image = dt.blur(torch.rand(1, 1, 24, 24, dtype=torch.float64), model(point[None]), boundary="circular")
    image = image + 0.01 * torch.randn_like(image)
    reduced = VariableProjection(image, model, nonnegative=False, boundary="circular")
    held = reduced.residuals_near(point)
    slope = (held(point[None] + 1e-4) - held(point[None] - 1e-4)) / 2e-4
    for method in "exact", "finite":
        assert (reduced.jacobian(point, method) - slope).norm() < 0.01 * slope.norm()
