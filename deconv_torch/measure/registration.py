"""Finding and undoing shifts between images ``(B, C, H, W)``. A shift is (down, right), in pixels."""

import torch
from torch import Tensor

from ..operators import Gradient
from ..operators.fourier import irfft
from ..psf import normalize
from .likelihood import tapered_spectrum

# The share of each side of a frame that fades out before its FFT; set by hand.
FADE = 0.15


def displacement(image: Tensor, reference: Tensor) -> Tensor:
    """The whole pixels ``(B, 2)``, up to a quarter of the side, by which each image lies off ``reference``.

    It is the peak of the correlation of their gradients, smoothed so that noise does not decide it.
    """
    laplacian = Gradient().gram(image)
    moved, fixed = (tapered_spectrum(x, FADE) for x in (image, reference))
    spectrum = (moved * fixed.conj()).sum(1, keepdim=True) * laplacian * torch.exp(-3 * laplacian)
    scores = irfft(spectrum, image.shape[2:])[:, 0]
    lags = torch.cartesian_prod(*(torch.arange(-(n // 4), n // 4 + 1) for n in image.shape[2:]))
    lags = lags[lags.abs().sum(1).argsort(stable=True)].to(image.device)  # a tie goes to the least shift
    return lags[scores[:, lags[:, 0], lags[:, 1]].argmax(1)]


def translated(image: Tensor, shifts: Tensor) -> tuple[Tensor, Tensor]:
    """Move each image by whole pixels ``(B, 2)``, repeating its edge. Also returns where it is genuine."""
    inside = torch.ones_like(image, dtype=torch.bool)
    for axis, n in enumerate(image.shape[2:], 2):
        source = torch.arange(n, device=image.device) - shifts[:, axis - 2, None]
        source = source.view(-1, 1, *((n, 1) if axis == 2 else (1, n)))
        image = image.gather(axis, source.clamp(0, n - 1).expand_as(image))
        inside = inside & (source >= 0) & (source < n)
    return image, inside


def nudged(psf: Tensor, shifts: Tensor) -> Tensor:
    """Move PSFs ``(B, 1, h, w)`` by fractions of a pixel ``(B, 2)``, by sinc interpolation."""

    def weights(axis: int) -> Tensor:
        index = torch.arange(psf.shape[axis + 2], dtype=psf.dtype, device=psf.device)
        return torch.sinc(index[:, None] - index - shifts[:, axis].view(-1, 1, 1, 1))

    return normalize(weights(0) @ psf @ weights(1).mT, 2)
