"""Richardson-Lucy iteration."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core import Problem, Solver
from ..core.fusion import fusable
from ..core.state import counter, per_item
from ..operators import Operator
from ..operators.base import dot, peak, ratio
from ..terms import NonNegative, PoissonData
from ..terms.base import like

# Pixels that the data barely see take shorter steps, or noise would swamp them. Fixed points are unmoved.
_DAMPING = 1e-3


class _Plan(NamedTuple):
    problem: Problem
    blur: Operator
    observed: Tensor
    """Already multiplied by the mask."""
    damping: Tensor
    gain: Tensor
    least: Tensor
    background: Tensor


class RichardsonLucyState(NamedTuple):
    x: Tensor
    ahead: Tensor
    """The extrapolated point, from which the next step starts."""
    update: Tensor
    taken: Tensor


class RichardsonLucy(Solver[_Plan, RichardsonLucyState]):
    """Maximises the Poisson likelihood over x ≥ 0 by x ← x · Aᵀ(mask · y / (A x + b)) / Aᵀ mask.

    The problem must be one ``PoissonData`` term under ``NonNegative``. With no prior, noise grows with the
    iterations, so stop early; for a regularised result use ``ADMM``.

    Args:
        accelerate: extrapolate along the last stride, as far as successive updates agree (Biggs and
            Andrews, "Acceleration of iterative image restoration algorithms").
    """

    def __init__(self, *, accelerate: bool = True) -> None:
        super().__init__()
        self.accelerate = accelerate

    def prepare(self, problem: Problem) -> _Plan:
        data = problem.terms[0]
        if not (
            len(problem.terms) == 1
            and isinstance(data, PoissonData)
            and isinstance(problem.constraint, NonNegative)
        ):
            raise ValueError("RichardsonLucy solves one PoissonData term under NonNegative; use ADMM")
        weights = like(data.weights[0], problem.initial)
        seen = data.operator.adjoint((weights.expand_as(problem.initial),))
        seen = problem.domain.tie(seen).clamp_min(0)
        damping = (_DAMPING * peak(seen) - seen).relu()
        least = (peak(data.observed) * torch.finfo(seen.dtype).eps).clamp_min(1e-18).detach()
        return _Plan(
            problem,
            data.operator,
            weights * data.observed,
            damping,
            1 / (seen + damping),
            least,
            data.background,
        )

    def start(self, plan: _Plan) -> RichardsonLucyState:
        # A pixel that started at zero would stay there.
        x = plan.problem.initial
        x = plan.problem.project(x.clamp_min(1e-3 * x.mean(tuple(range(2, x.ndim)), keepdim=True)))
        return RichardsonLucyState(x, x, torch.zeros_like(x), counter(x))

    def step(self, plan: _Plan, state: RichardsonLucyState) -> RichardsonLucyState:
        correction = self._correction(plan, state.ahead)
        if self.accelerate:
            return RichardsonLucyState(*_extrapolate(correction, plan.damping, plan.gain, *state))
        x = _correct(state.ahead, correction, plan.damping, plan.gain)
        return state._replace(x=x, ahead=x)

    def stationary_step(self, plan: _Plan, state: RichardsonLucyState) -> RichardsonLucyState:
        x = _correct(state.x, self._correction(plan, state.x), plan.damping, plan.gain)
        return RichardsonLucyState(x, x, torch.zeros_like(x), state.taken)

    def _correction(self, plan: _Plan, x: Tensor) -> Tensor:
        quotient = _quotient(plan.observed, plan.blur(x)[0], plan.background, plan.least)
        return plan.problem.domain.tie(plan.blur.adjoint((quotient,)))


@fusable
def _quotient(observed: Tensor, blurred: Tensor, background: Tensor, least: Tensor) -> Tensor:
    return observed / (blurred + background).clamp_min(least)


@fusable
def _correct(x: Tensor, correction: Tensor, damping: Tensor, gain: Tensor) -> Tensor:
    return x * ((correction + damping).relu() * gain)


@fusable
def _extrapolate(
    correction: Tensor, damping: Tensor, gain: Tensor, x: Tensor, ahead: Tensor, update: Tensor, taken: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    new = _correct(ahead, correction, damping, gain)
    latest = new - ahead
    # Nesterov's momentum bounds the factor, so that it grows gently.
    most = per_item(taken.to(x.dtype) / (taken + 2), x)
    factor = torch.minimum(ratio(dot(latest, update), dot(update, update)).relu(), most)
    return new, torch.maximum(torch.lerp(x, new, 1 + factor), 0.25 * new), latest, taken + 1
