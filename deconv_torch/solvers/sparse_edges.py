"""Blind PSF estimation from the few strong edges of an image."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core import Observation, Solver
from ..core.fusion import fusable
from ..operators import Domain, Field, Gradient
from ..operators.base import total
from ..operators.fourier import irfft, multiply, power, rfft, transfer
from ..psf.resampling import pruned
from .psf_fit import fit_psf

_GRADIENT = Gradient()


class EdgeProblem(NamedTuple):
    """One level of a pyramid, for several hypotheses at once. Values are for an image of contrast 0.2.

    Attributes:
        seen: a grey image ``(1, 1, H, W)``, with the PSFs to start from, ``(B, 1, h, w)``.
        weight: the price of an edge pixel, ``(B, 1, 1, 1)``.
        decay: the factor on that price at each step.
        ridge, roughness: penalties on the PSF; see ``fit_psf``.
        pruning: see ``pruned``.
        least_edge: weaker gradients do not take part in the fit of the PSF.
    """

    seen: Observation
    weight: Tensor
    decay: float
    ridge: Tensor
    roughness: float
    pruning: Tensor
    least_edge: float

    @property
    def domain(self) -> Domain:
        return self.seen.domain

    @property
    def initial(self) -> Tensor:
        return self.seen.domain.extend(self.seen.image)


class _Plan(NamedTuple):
    problem: EdgeProblem
    observed: Tensor
    valid: Tensor
    slopes: Field
    masks: Field
    laplacian: Tensor


class EdgeState(NamedTuple):
    x: Tensor
    psf: Tensor
    weight: Tensor
    filled: Tensor
    """The data, with the last estimate's prediction where there is none."""


class SparseEdges(Solver[_Plan, EdgeState]):
    """Alternates between a cartoon of the image and the PSF that maps its gradients to the data's::

        x = argmin ‖k ∗ x − y‖² + weight · #{∇x ≠ 0},    k = argmin ‖k ∗ ∇x − ∇y‖² + penalties, k ≥ 0

    The first is solved by half-quadratic splitting under a falling threshold. Unlike TV, a count of edges
    prefers the sharp image to the blurred one. The cartoon is no restoration: use the PSF alone.
    """

    def prepare(self, problem: EdgeProblem) -> _Plan:
        seen, observed = problem.seen, problem.seen.data.observed
        valid = seen.domain.observed(seen.image, seen.mask)
        valid = torch.ones_like(observed) if valid is None else valid
        masks = tuple(valid * valid.roll(-1, axis) for axis in (2, 3))
        return _Plan(problem, observed, valid > 0, _GRADIENT(observed), masks, _GRADIENT.gram(observed))

    def start(self, plan: _Plan) -> EdgeState:
        problem = plan.problem
        psf, extended = problem.seen.psf, problem.initial
        seamless = multiply(extended, 1 / (1 + max(psf.shape[2:]) * plan.laplacian))
        filled = torch.where(plan.valid, plan.observed, seamless).expand(len(psf), -1, -1, -1)
        return EdgeState(filled, psf, problem.weight, filled)

    def step(self, plan: _Plan, state: EdgeState) -> EdgeState:
        problem, grid = plan.problem, state.x.shape[2:]
        response = transfer(state.psf, grid)
        x, data, gain = state.filled, response.conj() * rfft(state.filled), power(response)
        for threshold in 0.4, 0.24, 0.14, 0.08, 0.048, 0.028, 0.016:
            penalty = state.weight / threshold**2
            pull = rfft(_GRADIENT.adjoint(_strong(x, threshold)))
            x = irfft(
                torch.addcmul(data, penalty, pull)
                * torch.addcmul(gain, penalty, plan.laplacian).reciprocal(),
                grid,
            )

        edges = _strong(x, problem.least_edge)
        # The fewer the edges, the less they say about the PSF.
        doubt = 1 / (total(edge.square().sum((2, 3), True) for edge in edges) + 1e-9)
        psf = fit_psf(
            state.psf,
            edges,
            plan.slopes,
            plan.masks,
            ridge=problem.ridge + doubt,
            roughness=problem.roughness,
        )
        psf = pruned(psf + 1e-9 * state.psf, problem.pruning)
        filled = torch.where(plan.valid, plan.observed, multiply(x, transfer(psf, grid)))
        return EdgeState(x, psf, state.weight * problem.decay, filled)


@fusable
def _strong(x: Tensor, threshold: float) -> Field:
    down, across = _GRADIENT(x)
    keep = (torch.addcmul(down * down, across, across) > threshold**2).to(x.dtype)
    return down * keep, across * keep
