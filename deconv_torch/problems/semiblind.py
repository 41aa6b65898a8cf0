"""The energy of semi-blind deconvolution, in the image and a PSF that was measured with noise."""

import math

from torch import Tensor

from ..operators import Convolution, Domain, Gradient, Identity
from ..operators.base import item_axes, spatial_axes, total
from ..operators.fourier import power, spectral_mean, transfer
from ..terms import GaussianData, NonNegative, Simplex, Tikhonov, TotalVariation
from ..terms.base import Scalar, like
from .observation import Observation, accepts_seen


class SemiBlindProblem:
    """Half the functional of Buccini, Donatelli and Ramlau, "A Semi-blind regularization algorithm for
    inverse problems with application to image deblurring"::

        ½‖k ∗ x − y‖² + weight · Σ|∇x| + ½ ridge · ‖x‖² + ½ fidelity · ‖k − measured‖² + psf_weight · Σ|∇k|

    The PSF k is non-negative with sum 1. Under a circular boundary without a mask, x has the flux of y.

    Solve it with ``solvers.CSeBA`` or ``solvers.SeBA``.

    Args:
        observation: y under Gaussian noise, with the measured PSF ``(B or 1, C or 1, *size)``, of any sign.
        weight, psf_weight, fidelity, ridge: the factors above. In the authors' notation they are αᵀⱽ / 2, β /
            2, γ and αᴱ.
        nonnegative: keep x ≥ 0.
        psf: the PSF to start from; the measured one unless given.
        uncertainty: ``(σ, w)`` adds ``½σ² Σ log(|K|² + w |∇|²)`` over the frequencies, where K is the PSF's
            spectrum. That is not in the paper: it is what integrating x out adds under noise σ and the prior
            ½w‖∇x‖², and it offsets the functional's preference for no blur.

    Attributes:
        window: the place of the PSF on the grid, with its centre at ``grid // 2``.

    Raises:
        ValueError: the noise is not Gaussian, or the PSF is larger than the grid.
    """

    @accepts_seen
    def __init__(
        self,
        observation: Observation,
        *,
        weight: Scalar,
        psf_weight: Scalar,
        fidelity: Scalar,
        ridge: Scalar = 0.0,
        nonnegative: bool = True,
        psf: Tensor | None = None,
        uncertainty: tuple[Scalar, Scalar] | None = None,
    ) -> None:
        if not isinstance(observation.data, GaussianData):
            raise ValueError("a semi-blind problem needs Gaussian noise")
        self.data, self.domain, self.uncertainty = observation.data, observation.domain, uncertainty
        priors = observation.total_variation(weight), Tikhonov(ridge)
        self.image = observation.problem(*priors, constraint=NonNegative() if nonnegative else None)
        self.initial = self.image.initial
        self.window = Domain.around(observation.psf.shape[2:], self.domain.grid)
        self.simplex = Simplex(spatial_axes(observation.psf))
        start = self.simplex.project(observation.psf if psf is None else psf)
        self.psf = self.window.embed(start).expand(self.initial.shape[0], *(-1,) * (start.ndim - 1))
        self.measurement = GaussianData(Identity(), self.window.embed(observation.psf), weight=fidelity)
        self.psf_prior = TotalVariation(psf_weight)

    def energy(self, x: Tensor, psf: Tensor) -> Tensor:
        """Each batch item's energy, ``(B,)``, at x ``(B, C, *grid)`` and a PSF ``(B, C or 1, *size)``."""
        k = self.window.embed(psf)
        parts = [self.data.value(Convolution(psf, self.domain.grid)(x))]
        parts += [term.value(term.operator(x)) for term in self.image.terms[1:]]
        parts += [term.value(term.operator(k)) for term in (self.measurement, self.psf_prior)]
        if self.uncertainty is not None:
            logs = self._precision(transfer(psf, self.domain.grid)).log()
            whole = math.prod(self.domain.grid) * spectral_mean(logs, self.domain.grid)
            volume = 0.5 * like(self.uncertainty[0], x).square() * whole
            parts.append(volume.expand(-1, x.shape[1], *whole.shape[2:]).sum(item_axes(x)))
        return total(parts)

    def image_variance(self, response: Tensor) -> Tensor:
        """What the uncertainty of x adds to its power |X|², given the PSF's transfer function."""
        if self.uncertainty is None:
            return like(0.0, self.initial)
        variance = like(self.uncertainty[0], self.initial).square()
        return math.prod(self.domain.grid) * variance / self._precision(response)

    def project_psf(self, k: Tensor) -> Tensor:
        """The nearest PSF ``(B, C or 1, *size)`` to ``k`` on the grid."""
        return self.simplex.project(self.window.crop(k))

    def _precision(self, response: Tensor) -> Tensor:
        assert self.uncertainty is not None
        return power(response) + self.uncertainty[1] * Gradient().gram(self.initial) + 1e-12
