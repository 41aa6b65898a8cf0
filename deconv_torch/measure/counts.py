"""What an image of photon counts shows: points of light, and the background under them."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, max_pool2d, pad

from ..operators import Gradient
from ..operators.base import average
from ..operators.fourier import fast_length, multiply, power, rfft, spectral_mean, taper, transfer
from ..psf.geometry import margin
from .measurement import Measurement, magnitude


class Tuning(NamedTuple):
    """Set by hand on generated stars and stacks; ``docs/results.md`` names them."""

    points: float = 0.7  # of the ratio in ``are_points``, which is 1 for stars and at most a half for edges
    clipped_points: float = 0.4  # the same if some are saturated, which widens them
    clear: float = 1.0  # the least energy of the points, over that of the noise
    skew: float = 1.0  # stars are brighter than their sky, and print is darker than its paper
    block: int = 5  # the side of the squares whose means show the background
    darkest: float = 0.02  # the share of them that lies below it
    haze: float = 2.0  # the haze on them, over the part of it that one more blur adds


TUNING = Tuning()


@torch.no_grad()
def are_points(capture: Measurement, psf: Tensor) -> Tensor:
    """``(B, C)``: whether bright points, such as stars, make up most of the detail.

    The spectrum of points is that of the PSF, and that of edges falls faster. So the mean squared
    frequency of the gradient, where the PSF passes most, is compared with the PSF's own.
    """
    unit, sensor = magnitude(capture.image), capture.sensor
    noise = sensor.parts["noise_level"]
    least = torch.where(sensor.parts["saturation"].isfinite(), TUNING.clipped_points, TUNING.points)
    image = capture.filled() / unit
    image, window, grid = image - average(image), taper(image, 0.05), image.shape[2:]
    gain, laplacian = power(transfer(psf, grid)), Gradient().gram(image)
    spectrum = power(rfft(image * window)) / window.square().sum()
    weights, floor = (gain * laplacian, gain * laplacian**2), (noise / unit).square()
    low, high = (spectral_mean((spectrum - floor) * w, grid) for w in weights)
    own_low, own_high = (spectral_mean(gain * w, grid) for w in weights)
    clear = low > TUNING.clear * floor * spectral_mean(weights[0], grid)
    skewed = average(image**3) > TUNING.skew * average(image**2) ** 1.5
    return ((high * own_low > least * low * own_high) & clear & skewed).flatten(1)


@torch.no_grad()
def background(capture: Measurement, psf: Tensor, *, local: bool = False) -> Tensor:
    """``(B, C, 1, ...)``: a level just below the sky, or below the darkest part of a stack less its haze.

    It lies a little under one standard deviation of the noise below a plain sky. The ``local`` one of
    a 2-D image is a smooth map.
    """
    image, shape = capture.filled(), capture.image.shape[2:]
    mean, grid = average(image), [fast_length(n) for n in shape]
    widths = [width for n, g in zip(shape[::-1], grid[::-1], strict=True) for width in (0, g - n)]
    blurred = multiply(pad(image - mean, widths), transfer(psf, grid))[tuple(map(slice, image.shape))] + mean
    blocks = (_block_means(x, capture.mask) for x in (image, blurred))
    if local:
        radius = max(max(margin(psf)) // TUNING.block, 1)
        darkest, hazier = (_envelope(x, radius).nan_to_num(posinf=0) for x in blocks)
    else:
        samples = (x.flatten(2)[..., :: 1 + x[0, 0].numel() // 2**18] for x in blocks)
        darkest, hazier = (x.nanquantile(TUNING.darkest, 2).nan_to_num().view_as(mean) for x in samples)
    level = darkest - TUNING.haze * (hazier - darkest).relu()
    return interpolate(level, shape, mode="bilinear") if local else level


def _block_means(image: Tensor, mask: Tensor | None) -> Tensor:
    blocks = image if mask is None else image.where(mask, torch.nan)
    for axis in -2, -1:
        side = min(TUNING.block, image.shape[axis])
        blocks = blocks.unfold(axis, side, side).nanmean(-1)
    return blocks


def _envelope(blocks: Tensor, radius: int) -> Tensor:
    """A smooth surface that no block lies below: the mean of the least values within ``radius``."""
    least = -max_pool2d(-blocks.nan_to_num(torch.inf), 2 * radius + 1, 1, radius)
    return avg_pool2d(least, 2 * radius + 1, 1, radius, count_include_pad=False)
