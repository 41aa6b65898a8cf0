"""Gradient modes that differentiate the solution, in memory that does not grow with the iterations.

Sections 5.1 and 5.3 of Ochs, Ranftl, Brox and Pock, "Techniques for Gradient Based Bilevel Optimization
with Nonsmooth Lower Level Problems". The loop runs off the tape. One more step (or the energy's gradient)
goes on it, and the cotangent that reaches that step is replaced by the solution of the adjoint system.
Autograd carries it from there to every tensor that the step used, however it was computed.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..errors import warn
from .fusion import Fusion
from .linear import Map, cg, gmres, neumann
from .loop import Trace
from .modes import GradientMode, Job, Residuals
from .problem import Problem
from .state import State, full_precision, has_values, norms, variables, with_variables

# Residuals above these leave errors of 10% and more in the gradient of a TV weight.
_DOUBTFUL_SOLUTION, _DOUBTFUL_ADJOINT, _DOUBTFUL_SERIES = 1e-3, 1e-2, 1e-1


class _Attach(torch.autograd.Function):
    """Has the given values, and passes ``adjoint(cotangents)`` back to the tensors on the tape."""

    @staticmethod
    def forward(
        ctx: Any, adjoint: Callable[..., Sequence[Tensor]], values: Sequence[Tensor], *taped: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.adjoint = adjoint
        return tuple(value.clone() for value in values)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        with full_precision(cotangents[0]):
            return None, None, *ctx.adjoint(*cotangents)


@dataclass(frozen=True)
class _AtSolution(GradientMode):
    """Differentiates s = step(s): with J = ∂step/∂s, solves (I − Jᵀ) u = cotangent."""

    steps: int
    tolerance: float | None = None

    def __post_init__(self) -> None:
        if self.steps < 1:
            raise ValueError(f"steps must be at least 1; got {self.steps}")

    @abstractmethod
    def _solve(self, transposed: Map, cotangent: Tensor, residuals: Residuals) -> Tensor:
        """Return u, given the product with Jᵀ on ``(B, N)``."""

    def run(self, job: Job[State]) -> tuple[Trace[State], Tensor]:
        with torch.no_grad():
            trace = job.loop.run(Trace(job.start))
            state = trace.result
        trace = replace(trace, state=state, kept=None)
        attached, x = self._attach(job, state)
        if x.requires_grad:
            self._check_forward(job, trace)
        return replace(trace, state=attached), x

    def _attach(self, job: Job[State], state: State) -> tuple[State, Tensor]:
        step, residuals = job.stationary_step, job.residuals

        def adjoint(*cotangents: Tensor) -> Sequence[Tensor]:
            leaves = [value.detach().requires_grad_() for value in variables(state)]
            with torch.enable_grad():
                moved = variables(step(with_variables(state, leaves)))
            live = [i for i, value in enumerate(moved) if value.requires_grad]

            def transposed(u: Tensor) -> Tensor:
                parts = _split(u, leaves)
                outputs, seeds = [moved[i] for i in live], [parts[i] for i in live]
                return _join(torch.autograd.grad(outputs, leaves, seeds, True, materialize_grads=True))

            return _split(self._solve(transposed, _join(cotangents), residuals), leaves)

        attached = with_variables(state, _Attach.apply(adjoint, variables(state), *variables(step(state))))
        return attached, job.read(attached)

    def _tolerance(self, like: Tensor) -> float:
        default = 1e-8 if like.dtype == torch.float64 else 1e-4
        return default if self.tolerance is None else self.tolerance

    @staticmethod
    @torch.no_grad()
    def _check_forward(job: Job[State], trace: Trace[State]) -> None:
        x = job.loop.watch(trace.state)
        if not has_values(x):
            return
        travelled = norms(x - job.loop.watch(job.cold_start())) + 1e-3 * norms(x)
        further = norms(job.loop.watch(job.loop.step(trace.state)) - x)
        job.residuals.forward = residual = float((further / travelled.clamp_min(1e-30)).max())
        if residual > _DOUBTFUL_SOLUTION:
            _warn(
                f"the solver stopped short (residual {residual:.1e} after {trace.count} iterations)",
                "iterations",
            )


@dataclass(frozen=True)
class FixedPoint(_AtSolution):
    """The Neumann series u = Σₖ (Jᵀ)ᵏ cotangent at the last iterate (section 5.3).

    It costs one backward step a term and converges as fast as the solver does.

    Args:
        steps: the most terms.
        tolerance: the relative size of a term that ends the series; 1e-4 in float32, 1e-8 in float64.
    """

    steps: int = 100

    def _solve(self, transposed: Map, cotangent: Tensor, residuals: Residuals) -> Tensor:
        tolerance = self._tolerance(cotangent)
        u, residual = neumann(transposed, cotangent, iterations=self.steps, tolerance=tolerance)
        residuals.adjoint = residual
        if not residual <= _DOUBTFUL_SERIES:
            _warn(f"the Neumann series fell short (residual {residual:.1e})", "FixedPoint(steps=...)")
        return u


@dataclass(frozen=True)
class Implicit(_AtSolution):
    """The gradient of the exact solution, by an adjoint solve.

    A smooth problem solves H u = cotangent by CG with an FFT preconditioner (equation 7). Any other
    solves the fixed-point equation's adjoint by GMRES (equation 12). It is a poor choice after a few
    iterations, when there is no solution yet to differentiate; it then warns.

    Args:
        steps: the most iterations of the adjoint solve.
        tolerance: its relative residual. Unless given, it aims at 1e-4 in float32 and 1e-8 in float64,
            and warns above 1e-2.
    """

    steps: int = 400

    def _attach(self, job: Job[State], state: State) -> tuple[State, Tensor]:
        if job.smooth is None:
            return super()._attach(job, state)
        problem: Problem = job.smooth
        x, residuals, fused = job.read(state).detach(), job.residuals, job.fused

        def adjoint(cotangent: Tensor) -> Sequence[Tensor]:
            product, precondition = problem.hessian(x)
            b, tolerance = problem.domain.tie(cotangent), self._tolerance(x)
            solve = partial(cg, iterations=self.steps, tolerance=tolerance)
            u, residual = Fusion(fused).run(solve, product, b, precondition)
            return [-self._checked(u, residual, residuals)]

        return state, _Attach.apply(adjoint, [x], problem.gradient(x))[0]

    def _solve(self, transposed: Map, cotangent: Tensor, residuals: Residuals) -> Tensor:
        tolerance = self._tolerance(cotangent)
        u, residual = gmres(
            lambda u: u - transposed(u), cotangent, iterations=self.steps, tolerance=tolerance
        )
        return self._checked(u, residual, residuals)

    def _checked(self, u: Tensor, residual: float, residuals: Residuals) -> Tensor:
        residuals.adjoint = residual
        if not residual <= (_DOUBTFUL_ADJOINT if self.tolerance is None else self.tolerance):
            _warn(f"the adjoint solve fell short (residual {residual:.1e})", "Implicit(steps=...)")
        return u


def _join(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat([part.reshape(len(part), -1) for part in parts], 1)


def _split(vector: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    parts = vector.split([part[0].numel() for part in like], 1)
    return [part.reshape(model.shape) for part, model in zip(parts, like, strict=True)]


def _warn(cause: str, remedy: str) -> None:
    warn(f'{cause}, so the gradient may be wrong: raise {remedy}, or use gradient="unrolled"')
