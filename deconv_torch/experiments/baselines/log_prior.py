"""PRIDA's second baseline: blind deconvolution under the logarithmic prior of Perrone, Diethelm and Favaro.

It is written from the model, not from their code, and runs in PRIDA's pyramid. The defaults are the best of
a few on one of Levin et al.'s captures.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...operators import Field, Gradient
from ...operators.base import inner, peak, ratio
from ...operators.fourier import irfft, power, rfft
from ...problems import BlindProblem
from ...psf import normalize
from ...solvers.base import Solver
from ...terms import TotalVariation


class LogPriorState(NamedTuple):
    x: Tensor
    psf: Tensor
    dual: Field


class LogPrior(Solver[BlindProblem, LogPriorState]):
    """Minimises ½‖k ∗ x − y‖² + c Σ log √(|∇x|² + floor²) by majorisation.

    A step replaces the logarithm by its tangent, which is TV of weight c / √(|∇x|² + floor²), and takes one
    step of ADMM on that. The PSF takes a gradient step, and is then clipped at zero and divided by its sum.

    Args:
        share: c over the weight of the problem's own prior, which must be a ``TotalVariation``.
        floor: the gradient below which the prior flattens out.
        penalty: ADMM's, over c.
        psf_step: as a share of the PSF's peak.
    """

    def __init__(
        self, *, share: float = 0.05, floor: float = 1e-3, penalty: float = 1e4, psf_step: float = 1e-3
    ) -> None:
        super().__init__()
        self.share, self.floor, self.penalty, self.psf_step = share, floor, penalty, psf_step

    def start(self, plan: BlindProblem) -> LogPriorState:
        return LogPriorState(plan.initial, plan.psf, tuple(map(torch.zeros_like, Gradient()(plan.initial))))

    def step(self, plan: BlindProblem, state: LogPriorState) -> LogPriorState:
        assert isinstance(plan.prior, TotalVariation)
        gradient, grid = Gradient(), plan.domain.grid
        residual, image, response = plan.residual(state.x, state.psf)
        slope = plan.psf_gradient(residual, image)
        psf = state.psf - self.psf_step * ratio(peak(state.psf), peak(slope.abs())) * slope

        z = gradient(state.x)
        tangent = TotalVariation((inner(z, z) + self.floor**2).rsqrt(), edges=plan.prior.edges)
        shifted = tuple(c + u for c, u in zip(z, state.dual, strict=True))
        dual = tangent.excess(shifted, state.x.new_tensor(1 / self.penalty))
        # The change of x. Unobserved pixels count as if they were observed at their present blur.
        pull = gradient.adjoint(tuple(old - 2 * new for old, new in zip(state.dual, dual, strict=True)))
        penalty, response = self.penalty * self.share * plan.prior.weight, math.prod(grid) * response
        curvature = power(response) + penalty * gradient.gram(state.x)
        change = irfft((penalty * rfft(pull) - response.conj() * residual) / curvature, grid)
        return LogPriorState(state.x + change, normalize(psf.relu(), 2), dual)
