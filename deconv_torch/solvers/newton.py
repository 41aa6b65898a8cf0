"""The primal-dual semismooth Newton method for smoothed total variation."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backend.batch import counter, norms, per_item
from ..backend.fusion import fusable
from ..operators import Field
from ..operators.base import dot, inner, ratio, total
from ..operators.fourier import complex_type, multiply, spectral_mean
from ..problems import Problem
from ..problems.linear import Map, cg, idle
from ..problems.problem import safe_inverse
from ..terms import GaussianData, Term, Tikhonov, TotalVariation
from ..terms.base import item_mean, like
from ..terms.curvature import Curvature, curvature_at
from .base import Solver


class Tuning(NamedTuple):
    """The constants of ``SemismoothNewton``."""

    decrease: float = 1e-4  # the share of the promised decrease that a step must deliver; set by hand
    trials: int = 12  # step lengths that the line search tries; set by hand
    least_forcing: float = 1e-2  # CG's tolerance falls to this share of ``forcing``; set by hand
    stiff: float = 20.0  # the FFT alone preconditions until TV's diagonal is so many times Q's; set by hand


TUNING = Tuning()


class _Plan(NamedTuple):
    problem: Problem
    quadratic: tuple[Term, ...]
    """The quadratic terms' Hessians."""
    tv: TotalVariation
    spectrum: Tensor
    """Bounds the Hessian of the quadratic terms."""
    first: Tensor
    """The norm of the gradient at the start."""


class NewtonState(NamedTuple):
    x: Tensor
    dual: Field
    failed: Tensor
    """``(B,)``: whether the last line search found no step."""


class SemismoothNewton(Solver[_Plan, NewtonState]):
    """Minimises ``GaussianData`` and ``Tikhonov`` terms plus one smoothed isotropic ``TotalVariation``.

    Algorithm 6.1 of Hintermüller and Wu, "Bilevel optimization for calibrating point spread functions in
    blind deconvolution". With Q the quadratic terms' Hessian, r the gradient and ``m = max(|∇x|, γ)``, a step
    solves (Q + α ∇ᵀ (C/m) ∇) δx = −r by FFT-preconditioned CG, and backtracks along δx. Where ``|∇x| ≥ γ``, C
    = I − sym(p ∇xᵀ)/m holds a dual variable p, which keeps full steps good far from the solution.

    It converges superlinearly, so it suits high accuracy; ``ADMM`` is cheaper for a picture. A step is
    differentiated as if its matrix were constant, which is exact only at the solution. An item whose line
    search fails does not move, and the solve ends ``STALLED``. Only ``forcing`` has the paper's default;
    the others are set by hand.

    Call it on a ``core.Problem`` to get a ``core.Solution``; see ``core.Solver.forward``.

    Args:
        residual: an item rests once ‖r‖ is this share of its value at ``problem.initial``; 1e-7 in float64
            and 1e-4 in float32 unless given. Any small ``tolerance`` of the loop then ends the solve.
        forcing: the largest relative residual of CG. It shrinks with ‖r‖, as superlinear convergence needs.
        steps: the most CG iterations in a step. Only a CPU leaves off early; a GPU is not waited for.

    Raises:
        ValueError: an option is out of range. A call also raises it for any other kind of problem, or one
            with a constraint.
    """

    def __init__(self, *, residual: float | None = None, forcing: float = 0.01, steps: int = 200) -> None:
        super().__init__()
        if not (0 < forcing < 1 and steps >= 1 and (residual is None or 0 <= residual < 1)):
            raise ValueError(
                f"forcing and residual must be between 0 and 1, and steps at least 1; "
                f"got {forcing}, {residual} and {steps}"
            )
        self.residual, self.forcing, self.steps = residual, forcing, steps

    def prepare(self, problem: Problem) -> _Plan:
        quadratic = tuple(term for term in problem.terms if isinstance(term, (GaussianData, Tikhonov)))
        rest = [term for term in problem.terms if term not in quadratic]
        tv = rest[0] if len(rest) == 1 else None
        if not (quadratic and problem.smooth and isinstance(tv, TotalVariation) and tv.norm == "isotropic"):
            raise ValueError(
                "SemismoothNewton needs GaussianData and Tikhonov terms, one isotropic TotalVariation with "
                "smoothing, and no constraint; use ADMM"
            )
        with torch.no_grad():
            first = norms(problem.gradient(problem.project(problem.initial)))
            hessians = tuple(curvature_at(term, problem.initial) for term in quadratic)
            return _Plan(problem, hessians, tv, problem.majorant(quadratic), first)

    def start(self, plan: _Plan) -> NewtonState:
        x = plan.problem.project(plan.problem.initial)
        z = _differences(plan.tv, x.detach())
        bound = inner(z, z).sqrt().clamp_min(like(plan.tv.smoothing, x).detach())
        return NewtonState(x, tuple(c / bound for c in z), counter(x).bool())

    def step(self, plan: _Plan, state: NewtonState) -> NewtonState:
        gradient = plan.problem.gradient(state.x)
        share = ratio(norms(gradient.detach()), plan.first)
        default = 1e-7 if gradient.dtype == torch.float64 else 1e-4
        moving = per_item(share > (default if self.residual is None else self.residual), gradient)
        if idle(moving, wait=False) and not gradient.requires_grad:
            return state._replace(failed=moving.flatten())
        with torch.no_grad():
            slope, rows, weighted, typical = _linearised(plan.tv, state.x, state.dual)
            curvatures = (*plan.quadratic, Curvature(plan.tv.operator, weighted))
            gain = safe_inverse(plan.spectrum + typical * plan.tv.operator.gram(gradient))
            gain, boost = gain.to(complex_type(gain)), edge_boost(plan.spectrum, weighted)

        product, tie = partial(plan.problem.gradient, terms=curvatures), plan.problem.domain.tie
        tolerance = share.sqrt().clamp(TUNING.least_forcing * self.forcing, self.forcing)
        inverse = partial(cg, iterations=self.steps, tolerance=tolerance, wait=False)

        def solve(b: Tensor) -> Tensor:
            return inverse(product, b, lambda r: tie(torch.addcmul(multiply(r, gain), boost, r)))[0]

        direction = _Symmetric.apply(-gradient, moving, solve, tie)
        with torch.no_grad():
            length = _backtrack(plan.problem, state.x, direction, dot(gradient, direction))
            stride, change = plan.tv.operator(direction), zip(state.dual, slope, rows, strict=True)
            dual = tuple(torch.lerp(p, s + inner(row, stride), length * moving) for p, s, row in change)
        return NewtonState(state.x + length * direction, dual, (moving & (length == 0)).flatten())

    def stuck(self, state: NewtonState) -> Tensor:
        return state.failed


def edge_boost(spectrum: Tensor, rows: tuple[Field, ...]) -> Tensor:
    """The diagonal to add to an FFT preconditioner of Q + ∇ᵀ M ∇, given Q's ``spectrum`` and M's ``rows``.

    An FFT can invert that only for the mean of M. On an edge, smoothed TV has an M far below its mean, and
    the inverse of the true diagonal makes up the difference. The smaller the smoothing, the more it helps.
    """
    neighbours = [row[axis].roll(1, axis + 2) for axis, row in enumerate(rows)]
    diagonal = total([*(entry for row in rows for entry in row), *neighbours])
    usual, rest = item_mean(diagonal, diagonal), spectral_mean(spectrum, diagonal.shape[2:])
    lack = (safe_inverse(rest + diagonal) - safe_inverse(rest + usual)).relu()
    return lack * (usual > TUNING.stiff * rest)


class _Symmetric(torch.autograd.Function):
    """Solves a constant symmetric system, forward for the items that are moving and backward for all."""

    @staticmethod
    def forward(ctx: Any, b: Tensor, moving: Tensor, solve: Map, tie: Map) -> Tensor:
        ctx.solve, ctx.tie = solve, tie
        return solve(b * moving)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        return ctx.solve(ctx.tie(cotangent)), None, None, None


def _differences(tv: TotalVariation, x: Tensor) -> Field:
    z = tv.operator(x)
    return tuple(c * edge for c, edge in zip(z, tv.edges, strict=True)) if tv.edges else z


@fusable
def _linearised(
    tv: TotalVariation, x: Tensor, dual: Field
) -> tuple[Field, tuple[Field, ...], tuple[Field, ...], Tensor]:
    """φ′(∇x); the rows of C/m in equation (55), bare and with the weight; and about the latter's size."""
    z, smoothing, weight = _differences(tv, x), like(tv.smoothing, x), like(tv.weight, x)
    size = inner(z, z).sqrt()
    bound, outer = size.clamp_min(smoothing), size >= smoothing
    unit = tuple(c / bound for c in z)
    diagonal = 1.5 - 0.5 * inner(unit, unit)
    length = inner(dual, dual).sqrt().clamp_min(1)
    other = tuple(torch.where(outer, p / length, u) for p, u in zip(dual, unit, strict=True))
    axes = range(len(z))
    entries = {
        (i, j): (diagonal * (i == j) - (unit[i] * other[j] + other[i] * unit[j]) / 2) / bound
        for i in axes
        for j in axes[i:]
    }
    if tv.edges:
        entries = {(i, j): entry * tv.edges[i] * tv.edges[j] for (i, j), entry in entries.items()}
    rows = tuple(tuple(entries[min(i, j), max(i, j)] for j in axes) for i in axes)
    weighted = tuple(tuple(weight * entry for entry in row) for row in rows)
    return tuple(diagonal * u for u in unit), rows, weighted, item_mean(weight * diagonal / bound, x)


def _backtrack(problem: Problem, x: Tensor, direction: Tensor, slope: Tensor) -> Tensor:
    """For each item, the first of 1, ½, ¼, ... that meets Armijo's condition within rounding, or else 0."""
    energy, length = per_item(problem.energy(x), x), torch.ones_like(slope)
    ceiling = energy + 10 * torch.finfo(x.dtype).eps * energy.abs()
    for _ in range(TUNING.trials):
        trial = per_item(problem.energy(x + length * direction), x)
        failed = ~(trial <= ceiling + TUNING.decrease * length * slope)
        if idle(failed, wait=False):
            break
        length = torch.where(failed, length / 2, length)
    return length * ~failed
