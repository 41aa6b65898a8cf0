"""Richardson-Lucy iteration."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core import Problem, Solver
from ..core.fusion import fusable
from ..core.state import counter, per_item
from ..operators import Convolution
from ..operators.base import dot, peak, ratio, times
from ..operators.fourier import irfft, power, rfft
from ..terms import NonNegative, PoissonData
from ..terms.base import Scalar, item_mean, like

# Pixels that the data barely see take shorter steps, or noise would swamp them. Fixed points are unmoved.
_DAMPING = 1e-3
# The boost has fallen to a half after this many steps.
_BOOSTED = 12


class _Plan(NamedTuple):
    problem: Problem
    blur: Convolution
    adjoint: Tensor
    """The adjoint's transfer function, over the count of pixels."""
    boosted: Tensor
    """The same, with the whole boost."""
    caution: Tensor
    """From 0 without a boost toward 1."""
    observed: Tensor
    weights: Tensor
    seen: Tensor
    """Aᵀ mask."""
    most: Tensor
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
        boost: with ``accelerate``, the first dozen steps are up to this many times longer at frequencies
            that the PSF weakens, if the scene is evenly bright. That fades, so the limit is the same.
            1 gives finer steps to stop at.
    """

    def __init__(self, *, accelerate: bool = True, boost: float = 10.0) -> None:
        super().__init__()
        if not 1 <= boost <= 10:
            raise ValueError(f"boost must be between 1 and 10; got {boost}")
        self.accelerate, self.boost = accelerate, boost

    def prepare(self, problem: Problem) -> _Plan:
        data = problem.terms[0]
        if not (
            len(problem.terms) == 1
            and isinstance(data, PoissonData)
            and isinstance(data.operator, Convolution)
            and isinstance(problem.constraint, NonNegative)
        ):
            raise ValueError("RichardsonLucy solves one PoissonData term under NonNegative; use ADMM")
        blur, weights = data.operator, like(data.weights[0], problem.initial)
        seen = weights * blur.transfer.real[:, :, *(slice(1),) * (weights.ndim - 2)]
        if not data.uniform:
            seen = problem.domain.tie(blur.adjoint((weights.expand_as(problem.initial),))).clamp_min(0)
        adjoint = blur.transfer.conj() * (1 / math.prod(problem.initial.shape[2:]))
        image, gain = problem.domain.crop(problem.initial), power(blur.transfer)
        # 1 for a flat image. Near 0 for stars, whose dark sky a boost would upset.
        evenness = ratio(item_mean(image, image).square(), item_mean(image.square(), image)).square()
        # Holes in the data mix the frequencies, and a boost then overshoots.
        inside = problem.domain.crop(weights.expand_as(problem.initial))
        extra = (self.boost - 1) * evenness * ratio(item_mean(inside, image), peak(inside)) ** 3
        boosted = adjoint * ((1 + extra) / (1 + extra * gain / peak(gain)))
        least = (peak(data.observed) * torch.finfo(seen.dtype).eps).clamp_min(1e-18).detach()
        return _Plan(
            problem,
            blur,
            adjoint,
            boosted,
            extra / (1 + extra),
            data.observed,
            weights,
            seen,
            peak(seen),
            least,
            data.background,
        )

    def start(self, plan: _Plan) -> RichardsonLucyState:
        # A pixel that started at zero would stay there.
        x = plan.problem.initial
        x = plan.problem.project(x.clamp_min(1e-3 * x.mean(tuple(range(2, x.ndim)), keepdim=True)))
        return RichardsonLucyState(x, x, torch.zeros_like(x), counter(x))

    def step(self, plan: _Plan, state: RichardsonLucyState) -> RichardsonLucyState:
        if not self.accelerate:
            return self.stationary_step(plan, state)
        share = 1 / (1 + (per_item(state.taken, state.x).to(state.x.dtype) / _BOOSTED) ** 6)
        ascent = _ascent(plan, state.ahead, torch.lerp(plan.adjoint, plan.boosted, share.to(plan.adjoint)))
        # The boost spreads the ascent onto pixels that the data barely see, so those are damped more.
        caution = share * plan.caution
        floor = (_DAMPING + caution) * plan.most
        return RichardsonLucyState(*_extrapolate(ascent, plan.seen, floor, caution, *state))

    def stationary_step(self, plan: _Plan, state: RichardsonLucyState) -> RichardsonLucyState:
        x = _correct(state.x, _ascent(plan, state.x, plan.adjoint), plan.seen, _DAMPING * plan.most, 0.0)
        return state._replace(x=x, ahead=x)


def _ascent(plan: _Plan, x: Tensor, adjoint: Tensor) -> Tensor:
    """The gradient of the log-likelihood, Aᵀ mask (y / (A x + b) − 1), with this ``adjoint`` for Aᵀ."""
    excess = _excess(plan.observed, plan.blur(x)[0], plan.weights, plan.background, plan.least)
    return plan.problem.domain.tie(irfft(times(rfft(excess), adjoint), x.shape[2:], divided=True))


@fusable
def _excess(observed: Tensor, blurred: Tensor, weights: Tensor, background: Tensor, least: Tensor) -> Tensor:
    return (observed / (blurred + background).clamp_min(least) - 1) * weights


@fusable
def _correct(x: Tensor, ascent: Tensor, seen: Tensor, floor: Tensor, caution: Scalar) -> Tensor:
    return x * (ascent / seen.clamp_min(floor) + 1).clamp_min(0.2 * caution)


@fusable
def _extrapolate(
    ascent: Tensor,
    seen: Tensor,
    floor: Tensor,
    caution: Tensor,
    x: Tensor,
    ahead: Tensor,
    update: Tensor,
    taken: Tensor,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    new = _correct(ahead, ascent, seen, floor, caution)
    latest = new - ahead
    # Nesterov's momentum bounds the factor, so that it grows gently.
    most = per_item(taken.to(x.dtype) / (taken + 2), x)
    factor = torch.minimum(ratio(dot(latest, update), dot(update, update)).relu(), most)
    return new, torch.maximum(torch.lerp(x, new, 1 + factor), 0.25 * new), latest, taken + 1
