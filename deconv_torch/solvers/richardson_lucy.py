"""Richardson-Lucy iteration."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..backend.batch import counter, per_item
from ..backend.fusion import fusable
from ..operators import Convolution, Field
from ..operators.base import dot, peak, ratio, spatial_axes, times, total
from ..operators.fourier import irfft, power, rfft
from ..problems import Problem
from ..terms import ClippedData, GoodRoughness, NonNegative, PoissonData
from ..terms.base import Scalar, item_mean, like
from .base import Solver


class Tuning(NamedTuple):
    """The constants of ``RichardsonLucy``, all set by hand. None moves a fixed point."""

    damping: float = 1e-3  # pixels below this share of the peak sensitivity, mostly noise, take shorter steps
    half_life: int = 12  # the boost is 1 / (1 + (steps / half_life)^fading) of the whole
    fading: int = 6
    coverage_power: int = 3  # the boost falls with this power of the share of valid pixels
    least_start: float = 1e-3  # a share of the mean; a pixel that started at zero would stay there
    least_boosted: float = 0.2  # the share of a pixel that a fully boosted step must leave
    least_extrapolated: float = 0.25  # the same for the extrapolation


TUNING = Tuning()


class _Plan(NamedTuple):
    problem: Problem
    adjoint: Tensor
    """The adjoint's transfer function, over the count of pixels."""
    boosted: Tensor
    """The same, with the whole boost."""
    boost_damping: Tensor
    """The extra damping that the boost needs: 0 without a boost, and nearer to 1 the larger it is."""
    data: PoissonData
    weights: Tensor
    limits: tuple[Tensor, ...]
    """If the sensor clips, the bounds on each pixel's y / (A x + b) − 1, which make its misfit one-sided."""
    priors: tuple[GoodRoughness, ...]
    sensitivity: Tensor
    """Aᵀ mask, plus the priors' damping."""
    peak_sensitivity: Tensor
    least: Tensor


class RichardsonLucyState(NamedTuple):
    x: Tensor
    ahead: Tensor
    """The extrapolated point, from which the next step starts."""
    update: Tensor
    taken: Tensor


class RichardsonLucy(Solver[_Plan, RichardsonLucyState]):
    """Maximises the Poisson likelihood over x ≥ 0 by x ← x · Aᵀ(mask · y / (A x + b)) / Aᵀ mask.

    The problem must be a ``PoissonData`` term, which may be clipped, under ``NonNegative``. With no prior,
    noise grows with the iterations, so stop early. A ``GoodRoughness`` prior R makes the step a scaled
    gradient step, x ← x + x · (∇ log-likelihood − ∇R) / (Aᵀ mask + d), where d keeps it stable. With
    ``accelerate`` that is a form of Wang and Miller, "Scaled Heavy-Ball Acceleration of the Richardson-Lucy
    Algorithm for 3D Microscopy Image Restoration". For other priors use ``ADMM``.

    Call it on a ``core.Problem`` to get a ``core.Solution``; see ``core.Solver.forward``.

    Args:
        accelerate: extrapolate along the last stride, as far as successive updates agree (Biggs and
            Andrews, "Acceleration of iterative image restoration algorithms").
        boost: with ``accelerate``, the first dozen steps are up to this many times longer at frequencies
            that the PSF weakens, if the scene is evenly bright. That fades, so the limit is the same.
            1 gives finer steps to stop at. The default is set by hand.

    Raises:
        ValueError: ``boost`` is not from 1 to 10. A call also raises it for any other kind of problem.
    """

    def __init__(self, *, accelerate: bool = True, boost: float = 10.0) -> None:
        super().__init__()
        if not 1 <= boost <= 10:
            raise ValueError(f"boost must be between 1 and 10; got {boost}")
        self.accelerate, self.boost = accelerate, boost

    def prepare(self, problem: Problem) -> _Plan:
        first, *others = problem.terms
        data = first.data if isinstance(first, ClippedData) else first
        priors = tuple(term for term in others if isinstance(term, GoodRoughness))
        allowed = len(priors) == len(others) and isinstance(problem.constraint, NonNegative)
        if not (allowed and isinstance(data, PoissonData) and isinstance(data.operator, Convolution)):
            raise ValueError(
                "RichardsonLucy solves one PoissonData term under NonNegative, with no prior but "
                "GoodRoughness; use ADMM"
            )
        blur, weights = data.operator, like(data.weights[0], problem.initial)
        sensitivity = weights * blur.transfer.real[:, :, *(slice(1),) * (weights.ndim - 2)]
        if not data.uniform:
            sensitivity = problem.domain.tie(blur.adjoint((weights.expand_as(problem.initial),))).clamp_min(0)
        adjoint = blur.transfer.conj() * (1 / math.prod(problem.initial.shape[2:]))
        image, gain = problem.domain.crop(problem.initial), power(blur.transfer)
        # The evenness is 1 for a flat image, and near 0 for stars, whose dark sky a boost would upset.
        evenness = ratio(item_mean(image, image).square(), item_mean(image.square(), image)).square()
        # Holes in the data mix the frequencies, and a boost then overshoots.
        inside = problem.domain.crop(weights.expand_as(problem.initial))
        coverage = ratio(item_mean(inside, image), peak(inside))
        extra = (self.boost - 1) * evenness * coverage**TUNING.coverage_power
        boosted = adjoint * ((1 + extra) / (1 + extra * gain / peak(gain)))
        least = (peak(data.observed) * torch.finfo(sensitivity.dtype).eps).clamp_min(1e-18).detach()
        damping, largest = extra / (1 + extra), peak(sensitivity)
        sensitivity = total([sensitivity, *(prior.damping(sensitivity) for prior in priors)])
        limits: Field = ()
        if isinstance(first, ClippedData):
            lower, upper = like(-math.inf, image), like(math.inf, image)
            limits = lower.where(first.side != 1, 0), upper.where(first.side != -1, 0)
        return _Plan(
            problem, adjoint, boosted, damping, data, weights, limits, priors, sensitivity, largest, least
        )

    def start(self, plan: _Plan) -> RichardsonLucyState:
        x = plan.problem.initial
        x = plan.problem.project(x.clamp_min(TUNING.least_start * x.mean(spatial_axes(x), keepdim=True)))
        return RichardsonLucyState(x, x, torch.zeros_like(x), counter(x))

    def step(self, plan: _Plan, state: RichardsonLucyState) -> RichardsonLucyState:
        if not self.accelerate:
            return self.stationary_step(plan, state)
        taken = per_item(state.taken, state.x).to(state.x.dtype)
        share = 1 / (1 + (taken / TUNING.half_life) ** TUNING.fading)
        adjoint = plan.adjoint
        if self.boost != 1:
            adjoint = torch.lerp(adjoint, plan.boosted, share.to(adjoint))
        ascent = _ascent(plan, state.ahead, adjoint)
        # The boost spreads the ascent onto pixels that the data barely see, so those are damped more.
        boost_damping = share * plan.boost_damping
        floor = (TUNING.damping + boost_damping) * plan.peak_sensitivity
        return RichardsonLucyState(*_extrapolate(ascent, plan.sensitivity, floor, boost_damping, state))

    def stationary_step(self, plan: _Plan, state: RichardsonLucyState) -> RichardsonLucyState:
        floor = TUNING.damping * plan.peak_sensitivity
        x = _correct(state.x, _ascent(plan, state.x, plan.adjoint), plan.sensitivity, floor, 0.0)
        return state._replace(x=x, ahead=x)


def _ascent(plan: _Plan, x: Tensor, adjoint: Tensor) -> Tensor:
    """The gradient of the log-posterior, Aᵀ mask (y / (A x + b) − 1) − ∇R, with this ``adjoint`` for Aᵀ."""
    data, (blurred,) = plan.data, plan.data.operator(x)
    excess = _excess(data.observed, blurred, plan.weights, data.background, plan.least, plan.limits)
    ascent = irfft(times(rfft(excess), adjoint), x.shape[2:], divided=True)
    return plan.problem.domain.tie(_with_priors(ascent, x, plan.priors) if plan.priors else ascent)


@fusable
def _excess(
    observed: Tensor, blurred: Tensor, weights: Tensor, background: Tensor, least: Tensor, limits: Field
) -> Tensor:
    excess = observed / (blurred + background).clamp_min(least) - 1
    return times(excess.clamp(*limits) if limits else excess, weights)


@fusable
def _with_priors(ascent: Tensor, x: Tensor, priors: tuple[GoodRoughness, ...]) -> Tensor:
    return ascent - total(prior.gradient((x,))[0] for prior in priors)


@fusable
def _correct(x: Tensor, ascent: Tensor, sensitivity: Tensor, floor: Tensor, boost_damping: Scalar) -> Tensor:
    return x * (ascent / sensitivity.clamp_min(floor) + 1).clamp_min(TUNING.least_boosted * boost_damping)


@fusable
def _extrapolate(
    ascent: Tensor, sensitivity: Tensor, floor: Tensor, boost_damping: Tensor, state: RichardsonLucyState
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    x, ahead, update, taken = state
    new = _correct(ahead, ascent, sensitivity, floor, boost_damping)
    latest = new - ahead
    # Nesterov's momentum bounds the factor, so that it grows gently.
    most = per_item(taken.to(x.dtype) / (taken + 2), x)
    factor = torch.minimum(ratio(dot(latest, update), dot(update, update)).relu(), most)
    ahead = torch.maximum(torch.lerp(x, new, 1 + factor), TUNING.least_extrapolated * new)
    return new, ahead, latest, taken + 1
