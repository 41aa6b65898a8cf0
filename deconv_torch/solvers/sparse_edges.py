"""Blind PSF estimation from the few strong edges of an image."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ..backend.fusion import fusable
from ..operators import Domain, Field, Gradient
from ..operators.base import dot, peak, total
from ..operators.fourier import irfft, multiply, power, rfft, transfer
from ..problems import Observation
from ..psf.resampling import framed, pruned
from .base import Solver
from .psf_fit import PSFFit

_GRADIENT = Gradient()


class Tuning(NamedTuple):
    """The constants of ``SparseEdges``, all set by hand. σ is the noise level.

    The shipped ``PSFSearch`` was trained on cartoons made with these ``thresholds``.
    """

    thresholds: tuple[float, ...] = (0.4, 0.22, 0.12, 0.065, 0.035, 0.018)  # on the cartoon's gradients
    edge: tuple[float, float] = (0.015, 3.0)  # the fit takes gradients above a + b σ
    largest_edge: float = 0.1  # the cap on that threshold
    roughness: tuple[float, float] = (2.0, 150.0)  # the weight of ‖∇k‖² is a σ + b σ²
    pruning: float = 0.07  # plus σ: the share of the PSF's peak below which it is pruned
    evenness: float = 2.0  # pruning is gentler where Σ k² is below max k over this
    clipped: float = 0.1  # the share of a pixel from which it counts as clipped
    coarse_edge: float = 0.03  # coarse levels take these values, whatever σ
    coarse_roughness: float = 0.02
    coarse_pruning: float = 0.09
    coarse_ridge: float = 0.2  # the weight of ‖k‖² there, which spreads the PSF to find its outline


TUNING = Tuning()


class Level(NamedTuple):
    """One level of a pyramid.

    Attributes:
        observation: grey images ``(B, 1, H, W)`` of standard deviation about 0.2, with the first PSFs.
        noise: their noise level, ``(B, 1, 1, 1)``.
        weight: the price of an edge pixel in the cartoon, ``(B, 1, 1, 1)``.
        finest: whether the images are at their own scale.
        clipped: the share of each pixel that was clipped. There the image is only a lower bound.
    """

    observation: Observation
    noise: Tensor
    weight: Tensor
    finest: bool
    clipped: Tensor

    @property
    def domain(self) -> Domain:
        return self.observation.domain

    @property
    def initial(self) -> Tensor:
        return self.observation.domain.extend(self.observation.image)


class EdgePlan(NamedTuple):
    level: Level
    valid: Tensor
    masks: Field
    """Where both ends of a difference are valid."""
    clipped: Tensor
    laplacian: Tensor


class EdgeState(NamedTuple):
    x: Tensor
    """The data. The last prediction fills in missing pixels, and clipped ones where it is brighter."""
    psf: Tensor
    auxiliary: tuple[Tensor, ...] = ()
    """What a subclass's ``update`` returned after the PSF, such as an estimate of its error."""


class Prediction(NamedTuple):
    """The last PSF's transfer function, the cartoon that it gives, and that cartoon blurred again."""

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
        observation, observed = problem.observation, problem.observation.data.observed
        valid = observation.domain.observed(observation.image, observation.mask)
        valid = torch.ones_like(observed) if valid is None else valid.expand_as(observed)
        masks = tuple(valid * valid.roll(-1, axis) for axis in (2, 3))
        clipped = observation.domain.embed(problem.clipped)
        return EdgePlan(problem, valid > 0, masks, clipped, _GRADIENT.gram(observed))

    def start(self, plan: EdgePlan) -> EdgeState:
        observation = plan.level.observation
        seamless = multiply(plan.level.initial, 1 / (1 + max(observation.psf.shape[2:]) * plan.laplacian))
        return EdgeState(torch.where(plan.valid, observation.data.observed, seamless), observation.psf)

    def step(self, plan: EdgePlan, state: EdgeState) -> EdgeState:
        grid, cartoon = state.x.shape[2:], state.x
        response = transfer(state.psf, grid)
        gain, back = power(response), response.conj() * rfft(state.x)
        for threshold in TUNING.thresholds:
            penalty = plan.level.weight / threshold**2
            pull = rfft(_pull(cartoon, cartoon.new_full((), threshold)))
            inverse = torch.addcmul(gain, penalty, plan.laplacian).reciprocal()
            cartoon = irfft((back + penalty * pull) * inverse, grid)
        fit = Prediction(response, cartoon, multiply(cartoon, response))
        observed = plan.level.observation.data.observed
        x = observed.where(plan.clipped < TUNING.clipped, observed.maximum(fit.predicted))
        x = x.where(plan.valid, fit.predicted)
        psf, *auxiliary = self.update(plan, state._replace(x=x), fit)
        return EdgeState(x, framed(psf), tuple(auxiliary))

    def update(self, plan: EdgePlan, state: EdgeState, fit: Prediction) -> tuple[Tensor, ...]:
        """The next PSF, followed by the state's ``auxiliary`` outputs, if there are any."""
        noise, last, finest = plan.level.noise, state.psf, plan.level.finest
        threshold = (TUNING.edge[0] + TUNING.edge[1] * noise).clamp_max(TUNING.largest_edge)
        edges = strong_edges(fit.cartoon, threshold if finest else TUNING.coarse_edge)
        # The fewer the edges, the less they say about the PSF.
        ridge = 1 / (total(dot(edge, edge) for edge in edges) + 1e-9) + (0 if finest else TUNING.coarse_ridge)
        roughness = TUNING.roughness[0] * noise + TUNING.roughness[1] * noise**2
        clear = avg_pool2d(plan.clipped, 3, 1, 1) < TUNING.clipped
        squares = PSFFit(last, edges, _GRADIENT(state.x), tuple(mask * clear for mask in plan.masks))
        psf = squares.nonnegative(ridge, roughness if finest else TUNING.coarse_roughness) + 1e-9 * last
        # Where the camera rested, the PSF has a bright spot. Prune less then, to keep the faint trail.
        evenness = (TUNING.evenness * dot(last, last) / peak(last)).clamp_max(1)
        return (pruned(psf, (TUNING.pruning + noise) * evenness if finest else TUNING.coarse_pruning),)


def strong_edges(x: Tensor, threshold: Tensor | float) -> Field:
    """The gradient of ``x`` where it is longer than ``threshold``, and zero elsewhere."""
    down, across = _GRADIENT(x)
    keep = (torch.addcmul(down * down, across, across) > threshold**2).to(x.dtype)
    return down * keep, across * keep


@fusable
def _pull(x: Tensor, threshold: Tensor) -> Tensor:
    return _GRADIENT.adjoint(strong_edges(x, threshold))
