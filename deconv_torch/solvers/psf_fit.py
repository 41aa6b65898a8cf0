"""Non-negative least squares for a PSF, on a grid of the PSF's size instead of the image's."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..operators import Field, Gradient
from ..operators.base import peak, spatial_axes, total
from ..operators.fourier import fast_length, irfft, power, rfft, taps, transfer


def fit_psf(
    psf: Tensor,
    sharp: Field,
    blurred: Field,
    masks: Field,
    *,
    ridge: Tensor | float = 0.0,
    roughness: Tensor | float = 0.0,
    iterations: int = 20,
) -> Tensor:
    """Move ``psf`` toward argmin over k ≥ 0 of Σ ‖mask · (k ∗ sharp − blurred)‖² / E + penalties.

    E = Σ ‖sharp‖², and the penalties are ridge · ‖k‖² + roughness · ‖∇k‖². The masked problem's Hessian is
    bounded by the autocorrelation of ``sharp``. This minimises that bound by FISTA, so only the set-up costs
    image-sized FFTs; repeated calls converge to the masked solution. The sum of k is left free.

    Args:
        psf: the start, ``(B, 1, *size)``.
        sharp, blurred, masks: matching ``(B or 1, 1, *grid)`` tensors, such as the two image gradients.
    """
    grid, size = sharp[0].shape[2:], psf.shape[2:]
    response, spectra = transfer(psf, grid), [rfft(x) for x in sharp]
    downhill = total(
        rfft(mask * (y - irfft(x * response, grid))) * x.conj()
        for x, y, mask in zip(spectra, blurred, masks, strict=True)
    )
    lags = taps(total(map(power, spectra)).to(downhill.dtype), grid, [2 * k - 1 for k in size])
    energy = peak(lags) + 1e-12
    small = [fast_length(2 * k - 1) for k in size]
    gram = transfer(lags / energy, small).real
    target = taps(downhill, grid, size) / energy + _filter(psf, gram, small)
    hessian = gram + ridge + roughness * Gradient().gram(psf.new_empty(1, 1, *small))
    step = 1 / peak(hessian).clamp_min(1e-12)
    contraction, pull = (1 - step * hessian).to(downhill.dtype), step * target

    ahead = psf
    for taken in range(iterations):
        previous, psf = psf, (_filter(ahead, contraction, small) + pull).relu()
        ahead = torch.lerp(previous, psf, 1 + taken / (taken + 3))
    return psf


def _filter(psf: Tensor, gain: Tensor, grid: Sequence[int]) -> Tensor:
    filtered = irfft(torch.fft.rfftn(psf, grid, spatial_axes(psf)) * gain, grid)
    for axis, k in enumerate(psf.shape[2:], 2):
        filtered = filtered.narrow(axis, 0, k)
    return filtered
