"""Gradient methods for blind deconvolution: PRIDA, and the alternating scheme that it improves on."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..backend.fusion import fusable
from ..operators.base import peak, ratio, spatial_axes
from ..problems import BlindProblem
from .base import Solver


class BlindState(NamedTuple):
    x: Tensor
    psf: Tensor


class _BlindSolver(Solver[BlindProblem, BlindState]):
    """Each step moves the pixel, and the PSF entry, with the steepest gradient by a share of the peak."""

    def __init__(self, image_step: float, psf_step: float) -> None:
        super().__init__()
        for name, share in ("image_step", image_step), ("psf_step", psf_step):
            if not 0 < share < 0.1:
                cause = "too large" if share > 0 else "not positive"
                raise ValueError(f"{name}={share} is {cause}: it is a share of the peak, below 0.1")
        self.image_step, self.psf_step = image_step, psf_step

    def start(self, plan: BlindProblem) -> BlindState:
        return BlindState(plan.initial, plan.psf)


class PRIDA(_BlindSolver):
    """Simultaneous gradient descent on the image and mirror descent on the PSF::

        x ← x − η ∇ₓL,    kᵢ ← kᵢ · min(exp(−ηᵢ ∇ₖLᵢ), M),    k ← k / Σk

    Algorithm 1 of Ravi, Mehta and Singh, "Robust Blind Deconvolution via Mirror Descent", with its authors'
    steps ``η = image_step · max x / max|∇ₓL|`` and ``ηᵢ = psf_step · max k / (kᵢ max|∇ₖL|)``. Those steps
    never shrink, so there is no fixed point: differentiate it unrolled, checkpointed or truncated.

    Call it on a ``core.BlindProblem`` to get a ``core.Solution``, whose ``state.psf`` is the PSF.

    Args:
        image_step, psf_step: the largest change in one step, as a fraction of the image's or the PSF's peak.
            They must be below 0.1, a limit set by hand. The defaults, with M and those of ``Alternating``,
            are the authors'.
        largest_factor: the guard M on the growth of a PSF entry in one step.

    Raises:
        ValueError: a step is not between 0 and 0.1, or ``largest_factor`` is not above 1.
    """

    def __init__(
        self, *, image_step: float = 1e-3, psf_step: float = 1e-3, largest_factor: float = 1000.0
    ) -> None:
        super().__init__(image_step, psf_step)
        if not largest_factor > 1:
            raise ValueError(f"largest_factor must be above 1; got {largest_factor}")
        self.largest_factor = largest_factor

    def step(self, plan: BlindProblem, state: BlindState) -> BlindState:
        residual, image, response = plan.residual(*state)
        slopes = BlindState(plan.data_gradient(residual, response), plan.psf_gradient(residual, image))
        log_limit = math.log(self.largest_factor)
        return BlindState(*_descend_both(plan, state, slopes, self.image_step, self.psf_step, log_limit))


class Alternating(_BlindSolver):
    """Projected alternating minimisation, PRIDA's baseline (Perrone and Favaro's scheme).

    Each iteration takes a gradient step on the image, then one on the PSF at the new image, after which the
    PSF is clipped at zero and divided by its sum. See Perrone and Favaro, "Total Variation Blind
    Deconvolution: The Devil is in the Details".

    Call it on a ``core.BlindProblem`` to get a ``core.Solution``, whose ``state.psf`` is the PSF.

    Args:
        image_step, psf_step: as for ``PRIDA``.

    Raises:
        ValueError: a step is not between 0 and 0.1.
    """

    def __init__(self, *, image_step: float = 5e-3, psf_step: float = 1e-3) -> None:
        super().__init__(image_step, psf_step)

    def step(self, plan: BlindProblem, state: BlindState) -> BlindState:
        residual, _, response = plan.residual(*state)
        x = _descend(plan, state.x, plan.data_gradient(residual, response), self.image_step)
        residual, image, _ = plan.residual(x, state.psf)
        slope = plan.psf_gradient(residual, image)
        psf = (state.psf - _length(state.psf, slope, self.psf_step) * slope).relu()
        return BlindState(x, psf / psf.sum(spatial_axes(psf), keepdim=True))


def _length(x: Tensor, slope: Tensor, share: float) -> Tensor:
    return share * ratio(peak(x).abs(), peak(slope.abs()))


@fusable
def _descend(plan: BlindProblem, x: Tensor, data_gradient: Tensor, share: float) -> Tensor:
    slope = plan.image_gradient(x, data_gradient)
    return torch.addcmul(x, _length(x, slope, share), slope, value=-1)


@fusable
def _descend_both(
    plan: BlindProblem, state: BlindState, slopes: BlindState, share: float, psf_share: float, limit: float
) -> tuple[Tensor, Tensor]:
    (x, psf), (slope, psf_slope) = state, slopes
    psf = psf * (-_length(psf, psf_slope, psf_share) * psf_slope / (psf + 1e-16)).clamp_max(limit).exp()
    return _descend(plan, x, slope, share), psf / psf.sum(spatial_axes(psf), keepdim=True)
