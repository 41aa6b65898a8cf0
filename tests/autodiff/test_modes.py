import functools
from typing import NamedTuple

import pytest
import torch

import deconv_torch as dt
from deconv_torch.core import FixedPoint, Implicit, Observation, Solver, Truncated
from deconv_torch.solvers import ADMM, ForwardBackward, PrimalDual
from deconv_torch.terms import Box, Tikhonov
from tests.scenes import CASES, relative_error, small_inputs

ITERATIONS = {"primal-dual-entropy": 250, "mirror-descent": 500, "admm-smooth-reflect": 250}


def directions():
    generator = torch.Generator().manual_seed(2)
    inputs = small_inputs()
    probe, *along = (torch.randn(x.shape, generator=generator, dtype=x.dtype) for x in [inputs[0], *inputs])
    return probe, along


def loss(name, inputs, gradient="unrolled"):
    solver, build = CASES[name]
    solution = solver()(build(*inputs), iterations=ITERATIONS.get(name, 120), gradient=gradient)
    return (solution.image * directions()[0]).sum((1, 2, 3))


@functools.cache
def finite_differences(name):
    """The derivative along one direction for each of the image, the PSF and the weight."""
    steps = 1e-6 * torch.cat([torch.eye(3), -torch.eye(3)]).double().T.view(3, 6, 1, 1, 1)
    batch = [x + h * d for x, h, d in zip(small_inputs(), steps, directions()[1], strict=True)]
    with torch.no_grad():
        ahead, behind = loss(name, batch).view(2, 3)
    return (ahead - behind) / 2e-6


def error(name, gradient):
    inputs = [x.requires_grad_() for x in small_inputs()]
    gradients = torch.autograd.grad(loss(name, inputs, gradient), inputs)
    slopes = torch.stack([(g * d).sum() for g, d in zip(gradients, directions()[1], strict=True)])
    return float((slopes / finite_differences(name) - 1).abs().max())


@pytest.mark.filterwarnings("ignore:the Neumann series fell short")
@pytest.mark.parametrize("name", CASES)
def test_every_mode_of_every_solver_against_finite_differences(name):
    for exact in "unrolled", "checkpointed", "implicit":
        assert error(name, exact) < 1e-4, exact
    deepest = ITERATIONS.get(name, 120) // 2
    for approximate in Truncated, FixedPoint:
        shallow, deep = error(name, approximate(3)), error(name, approximate(deepest))
        assert deep < min(shallow, 0.05), approximate


def implicit_gradient(solver, build, **options):
    inputs = [x.requires_grad_() for x in small_inputs()]
    solution = solver(build(*inputs), **({"iterations": 250, "gradient": "implicit"} | options))
    gradients = torch.autograd.grad((solution.image * directions()[0]).sum(), inputs)
    return torch.cat([g.flatten() for g in gradients]), solution


def test_the_implicit_gradient_with_active_bounds_does_not_depend_on_solver_or_step():
    build = CASES["mirror-descent-box"][1]
    expected, solution = implicit_gradient(ADMM(), build)
    assert (solution.image == 0.2).any() and (solution.image == 0.6).any()
    slow, fast = ForwardBackward(step=0.1), ForwardBackward(step=0.7)
    for solver in slow, fast, ADMM(penalty=2.0), PrimalDual(), PrimalDual(distance="entropy", step=0.3):
        assert relative_error(implicit_gradient(solver, build)[0], expected) < 1e-4, solver


def test_an_entropic_iterate_near_the_boundary_has_the_constrained_gradient():
    target = torch.full((1, 1, 1, 1), -0.1, dtype=torch.float64, requires_grad=True)
    problem = Observation(target, torch.ones_like(target), boundary="circular").problem(
        constraint=Box(0.0, 1.0)
    )
    problem.initial = torch.full_like(target, 0.5)
    solution = ForwardBackward(distance="entropy")(problem, iterations=40, gradient="implicit")
    assert 1e-10 < solution.image < 1e-6
    assert abs(torch.autograd.grad(solution.image.sum(), target)[0]) < 1e-4  # unconstrained, it would be 1


@pytest.mark.parametrize("mode", ["implicit", "fixed_point"])
@pytest.mark.parametrize("name", ["admm", "admm-smooth-reflect"])
def test_two_iterations_give_a_warning_with_the_residual(name, mode):
    with pytest.warns(dt.DeconvolutionWarning, match=r"stopped short \(residual \d"):
        implicit_gradient(ADMM(), CASES[name][1], iterations=2, gradient=mode)


@pytest.mark.parametrize("name", ["admm", "admm-smooth-reflect"])
def test_both_residuals_are_exposed_and_a_failed_adjoint_solve_warns(name):
    residuals = implicit_gradient(ADMM(), CASES[name][1])[1].residuals
    assert residuals.forward < 1e-5 and residuals.adjoint < 1e-8
    with pytest.warns(dt.DeconvolutionWarning, match=r"adjoint solve fell short \(residual \d"):
        implicit_gradient(ADMM(), CASES[name][1], gradient=Implicit(steps=1))


def test_checkpointing_gives_the_unrolled_gradient_when_items_stop_apart():
    image, psf, weight = small_inputs((3, 1, 5, 6))
    image[1] = image[1] ** 6
    results = []
    for mode in "unrolled", "checkpointed":
        solution = ADMM()(
            CASES["admm"][1](image, psf.requires_grad_(), weight), tolerance=1e-3, gradient=mode
        )
        results.append(torch.autograd.grad(solution.image.square().sum(), psf))
    torch.testing.assert_close(*results)


@pytest.mark.parametrize(
    ("mode", "growth"), [("implicit", 1), ("fixed_point", 1), ("truncated", 1), ("checkpointed", 4)]
)
def test_the_tape_hardly_grows_with_16_times_the_iterations(mode, growth):
    def saved_tensors(iterations):
        sizes, inputs = [], [x.requires_grad_() for x in small_inputs()]
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()) or x, lambda x: x):
            ADMM()(CASES["admm"][1](*inputs), iterations=iterations, gradient=mode)
        return sum(sizes)

    assert 0 < saved_tensors(400) <= growth * saved_tensors(25)


@pytest.mark.parametrize("mode", ["checkpointed", Truncated(1), FixedPoint(2), Implicit(2)])
@pytest.mark.parametrize("name", ["admm", "cg"])
def test_every_mode_runs_backward_on_the_meta_device(name, mode):
    inputs = [x.requires_grad_() for x in small_inputs(device="meta")]
    CASES[name][0]()(CASES[name][1](*inputs), iterations=3, gradient=mode).image.sum().backward()
    assert all(x.grad.is_meta for x in inputs)


def test_step_sizes_and_weight_maps_have_gradients():
    image, psf, _ = small_inputs()
    steps = torch.nn.Parameter(torch.tensor([0.3, 0.5, 0.4], dtype=torch.float64))
    weights = (0.05 * torch.rand_like(image)).requires_grad_()
    for solver in ForwardBackward(step=steps), PrimalDual(step=steps):
        assert list(solver.parameters()) == [steps]

        def solve(solver=solver):
            observation = Observation(image, psf)
            return solver(
                observation.problem(observation.total_variation(weights, smoothing=0.2)), iterations=4
            ).image

        assert dt.check_gradient(solve, [steps, weights])


class _State(NamedTuple):
    x: torch.Tensor


class _Landweber(Solver):
    def start(self, problem):
        return _State(problem.initial)

    def step(self, problem, state):
        return _State(problem.project(state.x - 0.7 * problem.gradient(state.x)))


@pytest.mark.parametrize("mode", ["unrolled", "checkpointed", Truncated(60), "fixed_point", "implicit"])
def test_a_users_solver_gets_every_mode(mode):
    image, psf, weight = (x.requires_grad_() for x in small_inputs())

    def solve():
        problem = Observation(image, psf, boundary="circular").problem(
            Tikhonov(weight), constraint=Box(0.2, 0.8)
        )
        return _Landweber()(problem, iterations=80, gradient=mode).image

    assert dt.check_gradient(solve, {"psf": psf, "weight": weight}, directions=1)


def test_check_gradient_exposes_a_wrong_gradient_and_refuses_float32():
    x = torch.rand(3, dtype=torch.float64, requires_grad=True)
    before = x.detach().clone()
    check = dt.check_gradient(lambda: x * x.detach(), {"x": x})
    assert not check and check.errors["x"] == pytest.approx(0.5, abs=1e-4)
    assert torch.equal(x, before)
    with pytest.raises(ValueError, match="float64"):
        dt.check_gradient(lambda: x, x.detach().float().requires_grad_())
