"""Blind PSF estimation from the few strong edges of an image."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core import Observation, Solver
from ..core.fusion import fusable
from ..operators import Domain, Field, Gradient
from ..operators.base import dot, peak, total
from ..operators.fourier import irfft, multiply, power, rfft, transfer
from ..psf.resampling import framed, pruned
from .psf_fit import PSFFit

_GRADIENT = Gradient()
_THRESHOLDS = (0.4, 0.22, 0.12, 0.065, 0.035, 0.018)


class Level(NamedTuple):
    """One level of a pyramid.

    Attributes:
        seen: grey images ``(B, 1, H, W)`` whose standard deviation is about 0.2, with the PSFs to start from.
        noise: their noise level, ``(B, 1, 1, 1)``.
        weight: the price of an edge pixel in the cartoon, ``(B, 1, 1, 1)``.
        finest: whether the images are at their own scale.
    """

    seen: Observation
    noise: Tensor
    weight: Tensor
    finest: bool

    @property
    def domain(self) -> Domain:
        return self.seen.domain

    @property
    def initial(self) -> Tensor:
        return self.seen.domain.extend(self.seen.image)


class EdgePlan(NamedTuple):
    level: Level
    valid: Tensor
    slopes: Field
    masks: Field
    laplacian: Tensor


class EdgeState(NamedTuple):
    x: Tensor
    """The data, with the last estimate's prediction where there are none."""
    psf: Tensor
    notes: tuple[Tensor, ...] = ()
    """Whatever else ``update`` returned."""


class Fit(NamedTuple):
    """What the last PSF makes of the data: its transfer function, the cartoon, and that blurred again."""

    response: Tensor
    cartoon: Tensor
    predicted: Tensor


class SparseEdges(Solver[EdgePlan, EdgeState]):
    """Alternates between a cartoon of the image and the PSF that maps its gradients to the data's::

        c = argmin ‖k ∗ x − y‖² + weight · #{∇x ≠ 0},    k = argmin ‖k ∗ ∇c − ∇y‖² + penalties, k ≥ 0

    The first is solved by half-quadratic splitting under a falling threshold. Unlike TV, a count of edges
    prefers the sharp image to the blurred one. From a start near the truth it gets fine detail.
    """

    def prepare(self, problem: Level) -> EdgePlan:
        seen, observed = problem.seen, problem.seen.data.observed
        valid = seen.domain.observed(seen.image, seen.mask)
        valid = torch.ones_like(observed) if valid is None else valid.expand_as(observed)
        masks = tuple(valid * valid.roll(-1, axis) for axis in (2, 3))
        slopes = tuple(slope * mask for slope, mask in zip(_GRADIENT(observed), masks, strict=True))
        return EdgePlan(problem, valid > 0, slopes, masks, _GRADIENT.gram(observed))

    def start(self, plan: EdgePlan) -> EdgeState:
        seen = plan.level.seen
        seamless = multiply(plan.level.initial, 1 / (1 + max(seen.psf.shape[2:]) * plan.laplacian))
        return EdgeState(torch.where(plan.valid, seen.data.observed, seamless), seen.psf)

    def step(self, plan: EdgePlan, state: EdgeState) -> EdgeState:
        grid, cartoon = state.x.shape[2:], state.x
        response = transfer(state.psf, grid)
        gain, back = power(response), response.conj() * rfft(state.x)
        for threshold in _THRESHOLDS:
            penalty = plan.level.weight / threshold**2
            pull = rfft(_pull(cartoon, cartoon.new_full((), threshold)))
            inverse = torch.addcmul(gain, penalty, plan.laplacian).reciprocal()
            cartoon = irfft((back + penalty * pull) * inverse, grid)
        fit = Fit(response, cartoon, multiply(cartoon, response))
        psf, *notes = self.update(plan, state, fit)
        return EdgeState(torch.where(plan.valid, state.x, fit.predicted), framed(psf), tuple(notes))

    def update(self, plan: EdgePlan, state: EdgeState, fit: Fit) -> tuple[Tensor, ...]:
        """The next PSF, followed by any notes on it."""
        noise, last, finest = plan.level.noise, state.psf, plan.level.finest
        edges = strong_edges(fit.cartoon, (0.015 + 3 * noise).clamp_max(0.1) if finest else 0.03)
        # The fewer the edges, the less they say about the PSF. Coarse levels spread it, to find its outline.
        ridge = 1 / (total(dot(edge, edge) for edge in edges) + 1e-9) + (0 if finest else 0.2)
        roughness = 2 * noise + 150 * noise**2 if finest else 0.02
        psf = PSFFit(last, edges, plan.slopes, plan.masks).nonnegative(ridge, roughness)
        # A bright spot, where the camera rested, must not cost the faint trail beside it.
        evenness = (2 * dot(last, last) / peak(last)).clamp_max(1)
        return (pruned(psf + 1e-9 * last, (0.07 + noise) * evenness if finest else 0.09),)


def strong_edges(x: Tensor, threshold: Tensor | float) -> Field:
    """The gradient of ``x`` where it is longer than ``threshold``, and zero elsewhere."""
    down, across = _GRADIENT(x)
    keep = (torch.addcmul(down * down, across, across) > threshold**2).to(x.dtype)
    return down * keep, across * keep


@fusable
def _pull(x: Tensor, threshold: Tensor) -> Tensor:
    return _GRADIENT.adjoint(strong_edges(x, threshold))
