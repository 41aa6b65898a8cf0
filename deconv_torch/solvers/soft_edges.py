"""Blind PSF estimation in steps that can be trained."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..operators import Domain, Field, Gradient
from ..operators.base import dot, inner, total
from ..operators.fourier import irfft, multiply, power, rfft, transfer
from ..problems import Observation
from ..psf import normalize
from .base import Solver
from .psf_fit import PSFFit

_GRADIENT = Gradient()


class StepParameters(NamedTuple):
    """The positive values of one step, for an image whose standard deviation is 0.2.

    Attributes:
        weight: the price of an edge in the cartoon.
        thresholds: ``(n,)``, the falling thresholds on the cartoon's gradients.
        edge: the PSF is fitted to the gradients above this.
        ridge, roughness: the weights of ‖k‖² and of ‖∇k‖² in the fit.
        pruning: entries below this share of the PSF's typical height fade.
        step: how far the PSF moves to the fit.
    """

    weight: Tensor
    thresholds: Tensor
    edge: Tensor
    ridge: Tensor
    roughness: Tensor
    pruning: Tensor
    step: Tensor


class SoftEdgeProblem(NamedTuple):
    """Grey images ``(B, 1, H, W)`` with their PSFs so far, and the parameters of the next step."""

    observation: Observation
    parameters: StepParameters

    @property
    def domain(self) -> Domain:
        return self.observation.domain

    @property
    def initial(self) -> Tensor:
        observed: Tensor = self.observation.data.observed
        return observed


class SoftEdgeState(NamedTuple):
    x: Tensor
    """The data, with the last prediction in place of missing pixels."""
    psf: Tensor


class SoftEdges(Solver[SoftEdgeProblem, SoftEdgeState]):
    """``SparseEdges`` with a smooth gate g(v, t) = v · |v|⁴ / (|v|⁴ + t⁴) in place of each threshold t."""

    def start(self, plan: SoftEdgeProblem) -> SoftEdgeState:
        observation, domain = plan.observation, plan.domain
        extended = domain.extend(observation.image)
        seamless = multiply(extended, 1 / (1 + max(observation.psf.shape[2:]) * _GRADIENT.gram(extended)))
        return SoftEdgeState(torch.lerp(seamless, extended, _valid(observation)), observation.psf)

    def step(self, plan: SoftEdgeProblem, state: SoftEdgeState) -> SoftEdgeState:
        (x, psf), parameters, valid = state, plan.parameters, _valid(plan.observation)
        grid, cartoon, laplacian = x.shape[2:], x, _GRADIENT.gram(x)
        response = transfer(psf, grid)
        gain, back = power(response), response.conj() * rfft(x)
        for threshold in parameters.thresholds.unbind():
            penalty = parameters.weight / threshold**2
            pull = rfft(_GRADIENT.adjoint(_gated(_GRADIENT(cartoon), threshold)))
            cartoon = irfft((back + penalty * pull) / (gain + penalty * laplacian), grid)
        x = torch.lerp(multiply(cartoon, response), plan.initial, valid)

        edges = _gated(_GRADIENT(cartoon), parameters.edge)
        masks = tuple(valid * valid.roll(-1, axis) for axis in (2, 3))
        squares = PSFFit(psf, edges, _GRADIENT(x), masks, least=1e-3)
        # The fewer the edges, the less they say about the PSF.
        ridge = parameters.ridge + 0.3 / (total(dot(edge, edge) for edge in edges) + 1e-3)
        fit = normalize(squares.nonnegative(ridge, parameters.roughness, iterations=10) + 1e-4 * psf, 2)
        (fit,) = _gated((fit,), parameters.pruning * dot(fit, fit))
        return SoftEdgeState(x, normalize(torch.lerp(psf, normalize(fit, 2), parameters.step).relu(), 2))


def _gated(field: Field, threshold: Tensor) -> Field:
    fourth = (inner(field, field) / threshold**2).square()
    return tuple(component * (fourth / (fourth + 1)) for component in field)


def _valid(observation: Observation) -> Tensor:
    valid = observation.domain.observed(observation.image, observation.mask)
    return observation.image.new_ones(1, 1, 1, 1) if valid is None else valid
