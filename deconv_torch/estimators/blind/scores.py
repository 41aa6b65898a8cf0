"""Scores: how well a PSF explains an image, how far it is from another, and how sharp an image is."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...backend.batch import repeat_items
from ...operators import Gradient
from ...operators.base import dot
from ...operators.fourier import fast_length, frequencies, irfft, multiplicity, power, taper, transfer
from ...psf.resampling import centred
from ...terms.base import like


class Tuning(NamedTuple):
    """Set by hand with the search; ``docs/results.md`` names the data."""

    rings: int = 8  # of frequencies, each with its own level of the scene's spectrum
    noise: tuple[float, float] = (1e-3, 20.0)  # the noise-to-signal ratio of the gradient is a + b σ²
    tail: float = 0.3  # the scale of the heavy-tailed density, as a share of the mean square
    error: tuple[float, float, float] = (0.02, 0.03, 0.003)  # the floors of the spectra in ``psf_error``


TUNING = Tuning()


def negative_log_likelihood(image: Tensor, psfs: Tensor, noise: Tensor | float = 0.0) -> Tensor:
    """The negative log-likelihood, in nats a pixel, of images ``(B, 1, H, W)`` under ``psfs``.

    Each image has as many of them, in a row. ``noise`` is a standard deviation, where an image's is 0.2.

    Unlike in ``measure.likelihood``, the scene is not Gaussian, so that the PSF's phase counts too.
    Its gradient is taken to be sparse noise, filtered by the PSF and by any smooth isotropic
    spectrum. Undoing both is an invertible map, so the likelihood is that of the result plus the log
    determinant. Unlike an energy, it has no preference for "no blur". Nor can it tell isotropic blurs apart.
    """
    (height, width), reach = image.shape[2:], max(psfs.shape[2:])
    grid = [fast_length(height + reach), fast_length(width + reach)]
    slopes = torch.cat([image.diff(dim=axis, append=image.narrow(axis, -1, 1)) for axis in (2, 3)], 1)
    spectrum = torch.fft.rfft2(slopes * taper(image, [reach / 2 / n for n in (height, width)]), grid)
    spectrum, noise = repeat_items(spectrum, len(psfs)), repeat_items(like(noise, image), len(psfs))
    response = transfer(centred(psfs, psfs.shape[2:]), grid)
    gain = power(response)
    floor = TUNING.noise[0] + TUNING.noise[1] * noise**2
    variance = gain + floor * Gradient().gram(image.new_empty(1, 1, *grid)) + 1e-8
    ring = ((frequencies(grid, image).norm(dim=2) / 0.71).sqrt() * TUNING.rings).long().flatten()
    excess = (power(spectrum).sum(1, keepdim=True) / variance).flatten(1)
    level = excess.new_zeros(len(psfs), TUNING.rings).index_add(1, ring, excess)
    level = level / level.new_zeros(TUNING.rings).index_add(0, ring, torch.ones_like(excess[0]))
    variance = variance * (level[:, ring] + 1e-20).view(variance.shape)

    white = irfft(spectrum * response.conj() * ((gain + 1e-12) * variance).rsqrt(), grid)
    rim = min(reach, height, width) // 4
    square = white[..., rim : height - rim, rim : width - rim].square().mean(1).flatten(1)
    # The level comes from the whole grid, or a wide PSF would gain by moving energy out of the image.
    level = white.square().mean((1, 2, 3))[:, None]
    heavy_tailed = (level * (square / (square.mean(1, keepdim=True) + 1e-30) + TUNING.tail) + 1e-30).log()
    return torch.add(heavy_tailed.mean(1), variance.log().flatten(1).mean(1)) / 2


def psf_error(psf: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """About the squared error that using ``psf`` adds to a restoration, over the scene's squared slope.

    It is taken at the best shift, to an eighth of a pixel. Also returns the part of it that is due to
    the modulus of the transfer function alone. PSFs are ``(B, 1, h, w)``, and errors ``(B,)``.
    """
    grid = [fast_length(3 * k // 2) for k in psf.shape[2:]]
    found, true = transfer(psf, grid), transfer(truth, grid)
    laplacian, (a, b, c) = Gradient().gram(psf.new_empty(1, 1, *grid)), TUNING.error
    weight = multiplicity(grid[1], psf) / ((laplacian + a) * (power(true) + b * laplacian + c))
    with torch.no_grad():
        rows, columns = (
            torch.fft.fftfreq(grid[0], dtype=psf.dtype),
            torch.fft.rfftfreq(grid[1], dtype=psf.dtype),
        )
        turns = rows.to(psf), columns.to(psf)
        shifts = torch.arange(-2 * max(grid), 2 * max(grid)).to(psf) / 8
        down, across = ((2j * math.pi * shifts[:, None] * turn).exp() for turn in turns)
        match = (down @ (weight * found * true.conj()) @ across.T).real.flatten(1).argmax(1)
        phase = down[match // len(shifts), :, None] * across[match % len(shifts), None]
    weight = weight / math.prod(grid)
    modulus = (power(found) + 1e-6).sqrt() - (power(true) + 1e-6).sqrt()
    return dot(weight, power(found * phase[:, None] - true)).flatten(), dot(weight, modulus**2).flatten()


def steepness(image: Tensor, noise: Tensor) -> float:
    """The share of their height that the strongest edges climb in one pixel, in the softest direction.

    ``image`` is ``(1, 1, H, W)``. Most sharp photographs are above 0.3, and shaken ones near 0.18.
    """
    if min(image.shape[2:]) < 32:
        return 0.0
    shares = []
    for down, across in (0, 1), (1, 0), (1, 1), (1, -1):
        along = (image + image.roll((across, -down), (2, 3)) + image.roll((-across, down), (2, 3))) / 3
        diagonal, heights = bool(down and across), []
        for lag in 1, 6 if diagonal else 8:
            shifted = along.roll((lag * down, lag * across), (2, 3))
            rises = (along - shifted)[..., 10:-10, 10:-10].abs().flatten()
            # Noise alone would give 2.5 times its level.
            top = rises.topk(max(len(rises) // 200, 1)).values.mean()
            heights.append((top.square() - (2.5 * noise).square()).clamp_min(1e-12).sqrt())
        shares.append(float(heights[0] / heights[1]) * (0.8 if diagonal else 1))
    return min(shares)
