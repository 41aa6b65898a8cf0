"""Gradient modes that differentiate the solution, in memory that does not grow with the iterations.

Sections 5.1 and 5.3 of Ochs, Ranftl, Brox and Pock, "Techniques for Gradient Based Bilevel Optimization
with Nonsmooth Lower Level Problems". The loop runs off the tape. One more step (or the energy's gradient)
goes on it, and the cotangent that reaches that step is replaced by the solution of the adjoint system.
Autograd carries it from there to every tensor that the step used, however it was computed. In forward mode
the step's tangent is replaced likewise (their equation 9).
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn

import torch
from torch import Tensor

from ..backend.batch import norms
from ..backend.fusion import Fusion
from ..backend.internals import greatest, has_tangent, has_values, is_vmapped
from ..backend.precision import full_precision
from ..backend.trees import State, map_tensors, variables, with_variables
from ..errors import warn
from ..operators.jacobian import transposed
from ..problems.linear import Map, cg, gmres, neumann
from ..problems.loop import Trace
from .modes import BoundSolver, GradientMode, Residuals

# Residuals above these leave errors of 10% and more in the gradient of a PSF or a TV weight.
_DOUBTFUL_SOLUTION, _DOUBTFUL_ADJOINT, _DOUBTFUL_SERIES = 2e-4, 1e-2, 1e-1
_FIRST_ORDER = 'an implicit or fixed_point gradient has no second derivative; use gradient="unrolled"'

Solve = Callable[..., Sequence[Tensor]]
Check = Callable[[], None]


@dataclass(frozen=True)  # not a tuple, which ``torch.func`` would take apart
class _System:
    """The solves that carry tangents forward and cotangents back, and a check to run before either."""

    tangent: Solve
    adjoint: Solve
    check: Check

    def attach(self, values: Sequence[Tensor], taped: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """``values``, whose derivatives are those of ``taped`` passed through these solves."""
        attached: tuple[Tensor, ...] = _Attach.apply(self, *values, *taped)
        return attached


class _FirstOrder(torch.autograd.Function):
    """Returns the first ``count`` values. They depend on the others, but differentiating that is an error."""

    generate_vmap_rule = True

    @staticmethod
    def forward(count: int, *values: Tensor) -> tuple[Tensor, ...]:
        return tuple(value.clone() for value in values[:count])

    @staticmethod
    def setup_context(*_: Any) -> None:
        pass

    @staticmethod
    def backward(*_: Any) -> NoReturn:
        raise RuntimeError(_FIRST_ORDER)

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> NoReturn:
        raise RuntimeError(_FIRST_ORDER)


class _Attach(torch.autograd.Function):
    """Returns the solution's values. Their derivatives are the taped step's, passed through a solve."""

    generate_vmap_rule = True

    @staticmethod
    def forward(system: _System, *both: Tensor) -> tuple[Tensor, ...]:
        return tuple(value.clone() for value in both[: len(both) // 2])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.system, ctx.count = inputs[0], len(output)
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        return None, *(None,) * ctx.count, *_through(ctx, ctx.system.adjoint, cotangents)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor) -> tuple[Tensor, ...]:
        try:
            return _through(ctx, ctx.system.tangent, tangents[ctx.count :])
        except RuntimeError as error:
            if "escaped" in str(error):  # torch says so if this solve runs within a second derivative
                raise RuntimeError(_FIRST_ORDER) from error
            raise


def _through(ctx: Any, solve: Solve, vectors: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """``solve(*vectors)``, which raises an error if it is differentiated again."""
    with torch.no_grad(), full_precision(vectors[0]):
        ctx.system.check()
        found = [x.detach() for x in solve(*(vector.detach() for vector in vectors))]
    taped = ctx.saved_tensors[ctx.count :]
    guarded: tuple[Tensor, ...] = _FirstOrder.apply(ctx.count, *found, *taped, *vectors)
    return guarded


@dataclass(frozen=True)
class _AtSolution(GradientMode):
    """Differentiates s = step(s): with J = ∂step/∂s, solves (I − Jᵀ) u = cotangent or (I − J) ṡ = tangent."""

    at_solution = True

    steps: int
    tolerance: float | None = None

    def __post_init__(self) -> None:
        if self.steps < 1:
            raise ValueError(f"steps must be at least 1; got {self.steps}")

    @abstractmethod
    def _solve(self, product: Map, side: Tensor, residuals: Residuals) -> Tensor:
        """Return (I − M)⁻¹ side, given the product with M on ``(B, N)``."""

    def run(self, solver: BoundSolver[State]) -> tuple[Trace[State], Tensor]:
        with torch.no_grad():
            trace = solver.loop.run(Trace(solver.start))
            state = map_tensors(Tensor.detach, trace.result)
        trace = replace(trace, state=state, kept=None)
        pending = [partial(_check_solution, solver, trace)]  # once popped, it no longer keeps the plan alive

        def check_once() -> None:
            if pending:
                pending.pop()()

        attached, x = self._attach(solver, state, check_once)
        # If nothing may be read now, the check waits until a derivative is taken.
        if (x.requires_grad or has_tangent(x)) and solver.loop.check_finite and not is_vmapped(x):
            check_once()
        return replace(trace, state=attached), x

    def _attach(self, solver: BoundSolver[State], state: State, check: Check) -> tuple[State, Tensor]:
        """The last state and its minimiser, with the derivatives of the solution."""
        values, residuals, frozen_step = variables(state), solver.residuals, solver.frozen_step

        def step(*values: Tensor) -> Sequence[Tensor]:
            return variables(frozen_step(with_variables(state, values)))

        def solve(product: Solve, sides: Sequence[Tensor]) -> Sequence[Tensor]:
            found = self._solve(lambda u: _join(product(*_split(u, values))), _join(sides), residuals)
            return _split(found, values)

        def tangent(*sides: Tensor) -> Sequence[Tensor]:
            return solve(transposed(transposed(step, values, again=True), sides), sides)

        system = _System(tangent, lambda *sides: solve(transposed(step, values), sides), check)
        attached = with_variables(state, system.attach(values, variables(solver.stationary_step(state))))
        return attached, solver.read(attached)

    def _tolerance(self, like: Tensor, in_float32: float = 1e-4) -> float:
        default = 1e-8 if like.dtype == torch.float64 else in_float32
        return default if self.tolerance is None else self.tolerance


@torch.no_grad()
def _check_solution(solver: BoundSolver[State], trace: Trace[State]) -> None:
    """Record how far one more step would move the result, and warn if that is too far for a solution."""
    x = solver.loop.watch(trace.state)
    if not has_values(x):
        return
    travelled = norms(x - solver.loop.watch(solver.cold_start())) + 1e-3 * norms(x)
    further = norms(solver.loop.watch(solver.loop.step(trace.state)) - x)
    solver.residuals.forward = residual = greatest(further / travelled.clamp_min(1e-30))[0]
    if residual > _DOUBTFUL_SOLUTION:
        cause = f"the solver stopped short (residual {residual:.1e} after {trace.count} iterations)"
        _warn(cause, "iterations")


@dataclass(frozen=True)
class FixedPoint(_AtSolution):
    """The Neumann series u = Σₖ (Jᵀ)ᵏ cotangent at the last iterate (section 5.3).

    J is the Jacobian of one solver step in its state. The section is that of Ochs, Ranftl, Brox and Pock,
    "Techniques for Gradient Based Bilevel Optimization with Nonsmooth Lower Level Problems". Each term costs
    one backward step, and the series converges as fast as the solver does.

    Args:
        steps: the largest number of terms.
        tolerance: the relative size of a term that ends the series; 1e-4 in float32, 1e-8 in float64.

    Raises:
        ValueError: ``steps`` is below 1.
    """

    steps: int = 100

    def _solve(self, product: Map, side: Tensor, residuals: Residuals) -> Tensor:
        u, residual = neumann(product, side, iterations=self.steps, tolerance=self._tolerance(side))
        residuals.adjoint = residual
        if residual > _DOUBTFUL_SERIES:
            _warn(f"the Neumann series fell short (residual {residual:.1e})", "FixedPoint(steps=...)")
        return u


@dataclass(frozen=True)
class Implicit(_AtSolution):
    """The gradient of the exact solution, by an adjoint solve.

    A smooth problem, with Hessian H, solves H u = cotangent by conjugate gradients (CG) with an FFT
    preconditioner (equation 7). Any other solves the fixed-point equation's adjoint by GMRES (equation 12).
    The equations are those of Ochs, Ranftl, Brox and Pock, "Techniques for Gradient Based Bilevel
    Optimization with Nonsmooth Lower Level Problems". It is a poor choice after a few iterations, when there
    is no solution yet to differentiate; it then warns.

    Args:
        steps: the largest number of iterations of the adjoint solve.
        tolerance: its relative residual. Unless given, it aims at 1e-8 in float64, and in float32 at 1e-4 by
            CG or 1e-3 by GMRES. It warns above a given tolerance, or else above 1e-2.

    Raises:
        ValueError: ``steps`` is below 1.
    """

    steps: int = 400

    def _attach(self, solver: BoundSolver[State], state: State, check: Check) -> tuple[State, Tensor]:
        if (problem := solver.smooth) is None:
            return super()._attach(solver, state, check)
        x, residuals, fused = solver.read(state).detach(), solver.residuals, solver.fused

        def solve(side: Tensor) -> Sequence[Tensor]:
            product, precondition = problem.hessian(x)
            steps = partial(cg, iterations=self.steps, tolerance=self._tolerance(x))
            u, residual = Fusion(fused).run(steps, product, problem.domain.tie(side), precondition)
            return [-self._checked(u, residual, residuals)]

        # The Hessian is symmetric, so tangents and cotangents take the same solve.
        return state, _System(solve, solve, check).attach([x], [problem.gradient(x)])[0]

    def _solve(self, product: Map, side: Tensor, residuals: Residuals) -> Tensor:
        # A kink in the problem leaves float32 an error of a percent or so, which more steps do not lessen.
        tolerance = self._tolerance(side, in_float32=1e-3)
        u, residual = gmres(lambda u: u - product(u), side, iterations=self.steps, tolerance=tolerance)
        return self._checked(u, residual, residuals)

    def _checked(self, u: Tensor, residual: float, residuals: Residuals) -> Tensor:
        residuals.adjoint = residual
        if residual > (_DOUBTFUL_ADJOINT if self.tolerance is None else self.tolerance):
            _warn(f"the adjoint solve fell short (residual {residual:.1e})", "Implicit(steps=...)")
        return u


def minimiser(objective: Callable[[Tensor], Tensor], at: Tensor) -> Tensor:
    """``at``, which minimises ``objective``, with its derivative in the tensors that the objective uses.

    The gradient g vanishes there, so the derivative is −H⁻¹ ∂g. H is dense: ``at`` must have few values.
    Directions in which the objective is flat stay as they are.
    """
    point = at.detach().requires_grad_()
    with torch.enable_grad():
        (slope,) = torch.autograd.grad(objective(point), point, create_graph=True)
        rows = [torch.autograd.grad(entry, point, retain_graph=True)[0] for entry in slope.flatten()]
    hessian = torch.stack(rows).reshape(len(rows), -1)
    # The diagonal is scaled to 1, so that what counts as flat does not depend on the parameters' units.
    unit = hessian.diagonal().abs().clamp_min(1e-12 * hessian.abs().max()).rsqrt()
    scaled = unit[:, None] * hessian * unit
    inverse = unit[:, None] * torch.linalg.pinv(scaled, rtol=1e-6, hermitian=True) * unit

    def solve(side: Tensor) -> Sequence[Tensor]:
        return [-(inverse @ side.flatten()).view_as(side)]

    return _System(solve, solve, lambda: None).attach([at.detach()], [slope])[0]


def _join(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat([part.reshape(len(part), -1) for part in parts], 1)


def _split(vector: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    parts = vector.split([part[0].numel() for part in like], 1)
    return [part.reshape(model.shape) for part, model in zip(parts, like, strict=True)]


def _warn(cause: str, remedy: str) -> None:
    warn(f'{cause}, so the gradient may be wrong: raise {remedy}, or use gradient="unrolled"')
