"""Non-negative least squares for a PSF, on a grid of the PSF's size instead of the image's."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..operators import Field, Gradient
from ..operators.base import peak, spatial_axes, total
from ..operators.fourier import complex_type, fast_length, irfft, power, rfft, taps, transfer
from .forward_backward import extrapolate


class PSFFit:
    """The misfit Σ ‖mask · (k ∗ sharp − blurred)‖² / Σ ‖sharp‖² as a function of k, near ``psf``.

    Its Hessian is bounded by the autocorrelation of ``sharp``. The methods minimise that bound, so only
    the set-up costs image-sized FFTs; repeated fits converge to the masked solution. The sum of k is free.

    Args:
        psf: ``(B, 1, *size)``.
        sharp, blurred, masks: matching ``(B or 1, 1, *grid)`` tensors, such as the two image gradients.
        least: added to Σ ‖sharp‖², so that an image without edges leaves the PSF as it is.
    """

    def __init__(
        self, psf: Tensor, sharp: Field, blurred: Field, masks: Field, *, least: float = 1e-12
    ) -> None:
        grid, size = sharp[0].shape[2:], psf.shape[2:]
        response, spectra = transfer(psf, grid), [rfft(x) for x in sharp]
        downhill = total(
            rfft(mask * (y - irfft(x * response, grid))) * x.conj()
            for x, y, mask in zip(spectra, blurred, masks, strict=True)
        )
        lags = taps(total(map(power, spectra)).to(downhill.dtype), grid, [2 * k - 1 for k in size])
        energy = peak(lags) + least
        self.psf, self.grid = psf, [fast_length(2 * k - 1) for k in size]
        self.gram = transfer(lags / energy, self.grid).real
        self.downhill = taps(downhill, grid, size) / energy

    def change(self, damping: float) -> Tensor:
        """A damped Newton step from ``psf``, without the constraint."""
        return _filter(self.downhill, 1 / (self.gram.abs() + damping), self.grid)

    def nonnegative(
        self, ridge: Tensor | float = 0.0, roughness: Tensor | float = 0.0, iterations: int = 20
    ) -> Tensor:
        """Steps of FISTA toward the minimum over k ≥ 0, with ridge · ‖k‖² + roughness · ‖∇k‖² added.

        The default count of ``iterations`` is set by hand.
        """
        psf = self.psf
        hessian = self.gram + ridge + roughness * Gradient().gram(psf.new_empty(1, 1, *self.grid))
        step = 1 / peak(hessian).clamp_min(1e-12)
        contraction = (1 - step * hessian).to(complex_type(hessian))
        pull, ahead = step * (self.downhill + _filter(psf, self.gram, self.grid)), psf
        for taken in range(iterations):
            previous, psf = psf, (_filter(ahead, contraction, self.grid) + pull).relu()
            ahead = extrapolate(previous, psf, taken)
        return psf


def _filter(psf: Tensor, gain: Tensor, grid: Sequence[int]) -> Tensor:
    filtered = irfft(torch.fft.rfftn(psf, grid, spatial_axes(psf)) * gain, grid)
    for axis, k in enumerate(psf.shape[2:], 2):
        filtered = filtered.narrow(axis, 0, k)
    return filtered
