"""The energy of blind deconvolution, in the image and the PSF together."""

import math

from torch import Tensor

from ..operators import Convolution
from ..operators.base import times
from ..operators.fourier import irfft, rfft, taps, transfer
from ..terms import GaussianData, Term
from .observation import Observation, accepts_seen
from .problem import add_gradients, pointwise_gradient


class BlindProblem:
    """min ½‖k ∗ x − y‖² + prior(x) over the image x and PSFs k on the simplex.

    Solve it with ``solvers.PRIDA`` or ``solvers.Alternating``.

    Args:
        observation: y under Gaussian noise, with the first PSF ``(B, 1, *size)``, which channels share.
        prior: a smooth term, such as smoothed TV.
        initial: the image to start from, ``(B, C, *grid)``; y unless given.

    Raises:
        ValueError: the noise is not Gaussian, or the prior is not smooth.
    """

    @accepts_seen
    def __init__(self, observation: Observation, prior: Term, initial: Tensor | None = None) -> None:
        if not (isinstance(observation.data, GaussianData) and prior.smooth):
            raise ValueError("a blind problem needs Gaussian noise and a smooth prior")
        self.data, self.prior, self.domain = observation.data, prior, observation.domain
        self.initial = self.domain.extend(observation.image) if initial is None else initial
        self.psf = observation.psf.expand(len(self.initial), 1, *observation.psf.shape[2:])

    def energy(self, x: Tensor, psf: Tensor) -> Tensor:
        """The energy of each batch item, ``(B,)``."""
        misfit = self.data.value(Convolution(psf, self.domain.grid)(x))
        return misfit + self.prior.value(self.prior.operator(x))

    def residual(self, x: Tensor, psf: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The spectra of the masked residual, of x and of the PSF, which both gradients share.

        The last is divided by the count of pixels, so that the inverse FFTs need not divide.
        """
        grid = self.domain.grid
        image, response = rfft(x), transfer(psf / math.prod(grid), grid)
        (misfit,) = pointwise_gradient(self.data, (irfft(image * response, grid, divided=True),))
        return rfft(misfit), image, response

    def data_gradient(self, residual: Tensor, response: Tensor) -> Tensor:
        """The gradient of the first term in x."""
        return irfft(times(response.conj_physical(), residual), self.domain.grid, divided=True)

    def image_gradient(self, x: Tensor, data_gradient: Tensor) -> Tensor:
        """The whole gradient in x. It needs no FFT, so it fuses with the step that follows it."""
        return self.domain.tie(add_gradients((self.prior,), x, data_gradient))

    def psf_gradient(self, residual: Tensor, image: Tensor) -> Tensor:
        """The gradient in the PSF."""
        correlation = times(image.conj_physical(), residual)
        if correlation.shape[1] > 1:
            correlation = correlation.sum(1, keepdim=True)
        return taps(correlation, self.domain.grid, self.psf.shape[2:])
