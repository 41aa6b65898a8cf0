import pytest
import torch

import deconv_torch as dt
from deconv_torch.core import Observation
from deconv_torch.solvers import ADMM, SemismoothNewton
from deconv_torch.solvers.newton import edge_boost
from deconv_torch.terms.curvature import curvature_at
from tests.scenes import photograph, relative_error, small_inputs


def norms(x):
    return x.flatten(1).norm(dim=1)


def smoothed(image, psf, weight, boundary="zero", smoothing=0.1):
    observation = Observation(image, psf, boundary=boundary)
    return observation.problem(
        observation.total_variation(weight, smoothing=smoothing), observation.tikhonov(1e-3, gradient=True)
    )


@pytest.mark.parametrize("boundary", ["zero", "circular", "reflect", "unknown"])
def test_newton_finds_the_minimiser_of_admm(boundary):
    problem = smoothed(*small_inputs((2, 1, 5, 6)), boundary)
    solution = SemismoothNewton()(problem, tolerance=1e-12)
    assert solution.status is dt.Status.CONVERGED and solution.iterations <= 20
    assert relative_error(solution.image, ADMM()(problem, iterations=500).image) < 1e-5


def test_convergence_is_superlinear():
    psf = dt.psf.gaussian(1.0, size=5).double()[None, None]
    image = dt.blur(torch.from_numpy(photograph(size=24)).double()[None, None], psf, boundary="zero")
    problem = smoothed(image + 0.02 * torch.randn_like(image), psf, 0.01, smoothing=0.01)
    solver = SemismoothNewton(residual=0.0)
    plan = solver.prepare(problem)
    state, residuals = solver.start(plan), [1.0]
    while residuals[-1] > 1e-10 and len(residuals) < 25:
        state = solver.step(plan, state)
        residuals.append(float(norms(problem.gradient(state.x))))
    rates = [after / before for before, after in zip(residuals[-4:], residuals[-3:], strict=False)]
    assert residuals[-1] <= 1e-10 and rates[0] > rates[1] and rates[-1] < 0.01


@pytest.mark.parametrize("gradient", ["implicit", pytest.param("unrolled", marks=pytest.mark.slow)])
def test_gradients_agree_with_unrolled_admm(gradient):
    def gradients(solver, **options):
        inputs = [x.requires_grad_() for x in small_inputs()]
        return torch.autograd.grad(solver(smoothed(*inputs), **options).image.square().sum(), inputs)

    found = gradients(SemismoothNewton(), iterations=12, gradient=gradient)
    for ours, theirs in zip(found, gradients(ADMM(), iterations=200), strict=True):
        assert relative_error(ours, theirs) < 1e-4


def test_a_step_needs_no_stray_tensor_or_sync(fake_cuda):
    shapes = [x.shape for x in small_inputs()]
    with fake_cuda:
        problem = smoothed(*(torch.rand(shape, device="cuda") for shape in shapes), "circular")
        assert SemismoothNewton(steps=1)(problem, iterations=1).image.device.type == "cuda"


def test_plain_tv_is_refused():
    with pytest.raises(ValueError, match="with smoothing"):
        SemismoothNewton()(smoothed(*small_inputs(), smoothing=0.0))


@pytest.mark.parametrize("tolerance", [0.0, 1e-9])
def test_an_item_whose_line_search_fails_stays_and_stalls_the_solve(tolerance):
    problem = smoothed(*small_inputs((2, 1, 5, 6)), "circular")
    energy, start = problem.energy, problem.initial
    problem.energy = lambda x: energy(x) + torch.tensor([1e3, 0]) * (norms(x - start) > 0)
    solution = SemismoothNewton()(problem, iterations=20, tolerance=tolerance)
    assert solution.status is dt.Status.STALLED and solution.x[0].equal(start[0])
    assert norms(problem.gradient(solution.x))[1] < 1e-6
    problem.energy = energy
    assert SemismoothNewton()(problem, tolerance=1e-9, start=solution.state).status is dt.Status.CONVERGED


def test_the_edge_boost_is_what_the_mean_lacks_of_the_inverse_diagonal():
    x = torch.zeros(1, 1, 6, 7, dtype=torch.float64)
    x[..., 2:5, 1:4] = torch.rand(3, 3)
    problem = smoothed(x, dt.psf.gaussian(1.0, size=5).double()[None, None], 0.01, "circular", 1e-3)
    data, tv, ridge = problem.terms
    diagonal = torch.autograd.functional.jacobian(problem.gradient, x).view(42, 42).diagonal()
    boost = edge_boost(problem.majorant([data, ridge]), curvature_at(tv, x).rows)
    assert boost.any() and torch.allclose(boost.flatten(), (1 / diagonal - 1 / diagonal.mean()).relu())
