"""What a blurred image says about its noise and about the sharp image, and the weights that follow.

Every function takes ``(B, C, *shape)`` and returns a value for each channel, ``(B, C, 1, ...)``.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..operators import Gradient
from ..operators.base import spatial_axes, total
from ..operators.fourier import fast_length, irfft, power, transfer

_MEDIAN_OF_NORMAL = 0.6745
_MOST_SAMPLES = 2**18
# No PSF is exact and no real noise is white. That error acts as noise of this share of the scene's slope.
_MODEL_ERROR = 0.028
# Under a very wide PSF it is no more than this share of the blurred image's contrast.
_MOST_ERROR = 0.1


def average(x: Tensor) -> Tensor:
    """The mean over the spatial axes."""
    return x.mean(spatial_axes(x), keepdim=True)


def noise_level(image: Tensor, mask: Tensor | None = None, *, uniform: bool = True) -> Tensor:
    """The standard deviation of white noise, from second differences taken along every axis in turn.

    Blur leaves little but noise in them. Exact zeros, which come from clipping or padding, do not count.
    The median sets a cut that rejects edges; the mean below it is unharmed by quantisation. Noise
    that is not ``uniform``, such as Poisson noise, gets its root mean square over the image instead.
    """
    detail, gain = image if mask is None else image.where(mask.bool(), torch.nan), 1.0
    for axis in spatial_axes(image)[-2:]:
        if image.shape[axis] > 2:
            detail, gain = detail.diff(2, axis), gain * 6
    detail = detail.flatten(2)
    detail = detail[..., :: 1 + detail.shape[2] // _MOST_SAMPLES].abs()
    shape = (*image.shape[:2], *(1,) * (image.ndim - 2))
    if not uniform:
        return (detail.square().nanmean(2).nan_to_num() / gain).sqrt().view(shape)
    rounding = 16 * torch.finfo(image.dtype).eps * image.flatten(2).nan_to_num().abs().amax(2, keepdim=True)
    detail = detail.where(detail > rounding, torch.nan)
    cut = 3.5 / _MEDIAN_OF_NORMAL * detail.nanmedian(2, keepdim=True).values
    mean = detail.where(detail <= cut, torch.nan).nanmean(2).nan_to_num()
    return (mean * math.sqrt(math.pi / 2 / gain)).view(shape)


def block_noise(image: Tensor) -> Tensor:
    """The size of JPEG's errors, which hide from ``noise_level``: the excess of steps on an 8-pixel grid.

    ``image`` is 2-D. Any offset of the grid is found, so crops count too.
    """
    contrast = image.std(spatial_axes(image), correction=0, keepdim=True)
    excess = torch.zeros_like(contrast)
    for axis in spatial_axes(image):
        if image.shape[axis] > 64:
            steps = image.diff(dim=axis).abs().minimum(0.15 * contrast).square().movedim(axis, -1).mean(2)
            phases = steps[..., : steps.shape[2] // 8 * 8].unflatten(2, (-1, 8)).mean(2)
            ranked = phases.sort().values
            # The spread among the other seven phases is chance.
            excess = excess + (ranked[..., 7] - 2 * ranked[..., 5] + ranked[..., 0]).relu()[..., None, None]
    return (excess / 2).sqrt()


class Scene(NamedTuple):
    """Statistics of the sharp image.

    Attributes:
        noise: the noise level that the weights answer to.
        slope: the root mean square of its gradient, were its spectrum to fall like 1/frequency².
        density: the mean of the blurred gradient's magnitude over its root mean square; low if edges
            are few.
        resolved: the share of frequencies at which it is stronger than the noise.
        cutoff: the mean eigenvalue of ∇ᵀ∇ where the two are about equal.
    """

    noise: Tensor
    slope: Tensor
    density: Tensor
    resolved: Tensor
    cutoff: Tensor

    @property
    def wiener_weight(self) -> Tensor:
        """The noise-to-signal ratio of the gradient."""
        return (self.noise / self.slope).square()

    @property
    def tikhonov_weight(self) -> Tensor:
        """The noise-to-signal ratio of the image, at the frequencies that decide the result."""
        return self.wiener_weight * self.cutoff

    @property
    def tv_weight(self) -> Tensor:
        """A power law, fitted for the best PSNR on photographs under generated blur and noise."""
        return (
            1.02
            * self.noise
            * (self.noise / self.slope) ** 0.887
            * self.density**-0.775
            * self.resolved**0.38
        )


def describe(
    image: Tensor, psf: Tensor, noise: Tensor, mask: Tensor | None = None, *, exact: bool = False
) -> Scene:
    """Fit the gradient's power spectrum as |PSF|² · slope² plus the noise's, where the PSF passes most.

    The image's values should be near 1. Unless ``exact``, ``noise`` is raised to allow for model error.
    """
    shape = image.shape[2:]
    grid = [fast_length(n) for n in shape]
    response = transfer(psf, grid)
    gain, axes = power(response), spatial_axes(image)
    squares = []
    for axis in axes:  # not wrapped, so the border adds no false edge
        difference = image.diff(dim=axis, append=image.narrow(axis, -1, 1))
        if mask is not None:
            difference = difference * (mask & mask.roll(-1, axis))
        squares.append(irfft(torch.fft.rfftn(difference, grid, axes) * response, grid).square())
    square = total(squares) * (math.prod(grid) / math.prod(shape))
    laplacian = Gradient().gram(square)
    valid = 1.0 if mask is None else average(mask.to(image.dtype))
    energy = average(square) / valid
    signal = torch.maximum(energy - noise.square() * _spectral_mean(gain * laplacian, grid), 0.05 * energy)
    slope = (signal / _spectral_mean(gain.square(), grid)).sqrt().clamp_min(1e-3 * noise + 1e-9)
    error = torch.minimum(_MODEL_ERROR * slope, _MOST_ERROR * image.std(axes, correction=0, keepdim=True))
    noise = noise.clamp_min(1e-5 * slope if exact else error.clamp_min(1e-5 * slope))
    density = (average(square.sqrt()) / valid / energy.sqrt()).nan_to_num(1.0).clamp(0.05, 1)
    passed = gain / (gain + (noise / slope).square() * laplacian + 1e-30)
    doubt = passed * (1 - passed) + 1e-12
    cutoff = _spectral_mean(doubt * laplacian, grid) / _spectral_mean(doubt, grid)
    return Scene(noise, slope, density, _spectral_mean(passed, grid), cutoff.clamp_min(1e-6))


def _spectral_mean(half: Tensor, grid: list[int]) -> Tensor:
    """The mean over all frequencies of a symmetric function that is given on the rFFT's half."""
    edges = half[..., :1] + half[..., -1:] if grid[-1] > 1 else half
    return (2 * half.sum(spatial_axes(half), True) - edges.sum(spatial_axes(half), True)) / math.prod(grid)


def is_signed(image: Tensor, noise: Tensor) -> bool:
    """Whether more of an image with values near 1 lies below zero than its noise explains."""
    return bool((image < -4 * noise.clamp_min(1e-3)).float().mean() > 0.02)


@torch.no_grad()
def is_dark(image: Tensor, mask: Tensor | None) -> bool:
    """Whether one image shows an object on black, where x ≥ 0 says much."""
    image = image / image.abs().max().clamp_min(torch.finfo(image.dtype).tiny)
    noise = noise_level(image, mask)
    black = image.abs() < 2 * noise.clamp_min(1e-3)
    return bool((black if mask is None else black[mask]).float().mean() > 0.3) and not is_signed(image, noise)
