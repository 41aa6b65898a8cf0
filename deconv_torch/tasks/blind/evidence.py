"""How well a PSF explains a blurred image, with no truth to compare against."""

import math

import torch
from torch import Tensor

from ...operators import Gradient
from ...operators.fourier import fast_length, irfft, power, transfer
from ...psf.resampling import centred

_RINGS = 8


def surprise(image: Tensor, psfs: Tensor, noise: float = 0.0) -> Tensor:
    """The negative log-likelihood, in nats a pixel, of ``image`` ``(1, 1, H, W)`` under each of ``psfs``.

    ``noise`` is the noise's standard deviation, for an image whose own is 0.2.

    The image's gradient is taken to be sparse noise, filtered by the PSF and by any smooth isotropic
    spectrum. Undoing both is an invertible map, so the likelihood is that of the result plus the log
    determinant. Unlike an energy, it has no preference for "no blur". Nor can it tell isotropic blurs apart.
    """
    (height, width), reach = image.shape[2:], max(psfs.shape[2:])
    grid = [fast_length(height + reach), fast_length(width + reach)]
    slopes = torch.cat([image.diff(dim=axis, append=image.narrow(axis, -1, 1)) for axis in (2, 3)], 1)
    spectrum = torch.fft.rfft2(slopes * _taper(image, 2, reach)[:, None] * _taper(image, 3, reach), grid)
    response = transfer(centred(psfs, psfs.shape[2:]), grid)
    gain = power(response)
    variance = gain + (1e-3 + 20 * noise**2) * Gradient().gram(image.new_empty(1, 1, *grid)) + 1e-8

    rows, columns = (
        torch.fft.fftfreq(grid[0], device=image.device),
        torch.fft.rfftfreq(grid[1], device=image.device),
    )
    ring = ((torch.hypot(rows[:, None], columns) / 0.71).sqrt() * _RINGS).long().flatten()
    excess = (power(spectrum).sum(1, keepdim=True) / variance).flatten(1)
    level = excess.new_zeros(len(psfs), _RINGS).index_add(1, ring, excess) / ring.bincount(minlength=_RINGS)
    variance = variance * (level[:, ring] + 1e-20).view(variance.shape)

    white = irfft(spectrum * response.conj() * ((gain + 1e-12) * variance).rsqrt(), grid)
    rim = min(reach, height, width) // 4
    square = white[..., rim : height - rim, rim : width - rim].square().mean(1).flatten(1)
    heavy_tailed = (square + 0.3 * square.mean(1, keepdim=True) + 1e-30).log()
    return 0.5 * (heavy_tailed.mean(1) + variance.log().flatten(1).mean(1))


def _taper(image: Tensor, axis: int, reach: int) -> Tensor:
    position = torch.arange(image.shape[axis], dtype=image.dtype, device=image.device) + 0.5
    return (
        (torch.minimum(position, position.flip(0)) * (math.pi / reach)).clamp_max(math.pi / 2).sin().square()
    )
