"""What a blurred image says about the sharp image, and the weights that follow.

Every function takes ``(B, C, *shape)`` and returns a value for each channel, ``(B, C, 1, ...)``.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..operators import Gradient
from ..operators.base import average, spatial_axes, total
from ..operators.fourier import fast_length, irfft, power, spectral_mean, transfer
from .measurement import Measurement
from .noise import noise_level


class Tuning(NamedTuple):
    """No PSF is exact and no real noise is white. That model error acts as noise."""

    model_error: float = 0.028  # of the scene's slope; tuned on the captures of Levin et al.
    most_error: float = 0.1  # of the blurred image's contrast; tuned on the Satellite and generated bars
    # The factor and three exponents of ``tv_weight``; fitted on 340 Berkeley images under generated blur.
    tv_law: tuple[float, ...] = (1.02, 0.887, -0.775, 0.38)
    signed: float = 0.02  # the share of clearly negative pixels that makes an image signed; set by hand
    dark: float = 0.3  # the share of black pixels that makes it an object on black; set by hand


TUNING = Tuning()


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
        factor, a, b, c = TUNING.tv_law
        return factor * self.noise * (self.noise / self.slope) ** a * self.density**b * self.resolved**c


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
    squares, valid = [], 1.0 if mask is None else average(mask.to(image.dtype))
    for axis in axes:  # not wrapped, so the border adds no false edge
        difference = image.diff(dim=axis, append=image.narrow(axis, -1, 1))
        if mask is not None:
            pairs = (mask & mask.roll(-1, axis)).to(image.dtype)
            # A mosaic has no valid neighbours, so there the values that were filled in must serve.
            difference = difference * pairs.where(average(pairs) > valid / 3, valid**0.5)
        squares.append(irfft(torch.fft.rfftn(difference, grid, axes) * response, grid).square())
    square = total(squares) * (math.prod(grid) / math.prod(shape))
    laplacian = Gradient().gram(square)
    energy = average(square) / valid
    signal = torch.maximum(energy - noise.square() * spectral_mean(gain * laplacian, grid), 0.05 * energy)
    slope = (signal / spectral_mean(gain.square(), grid)).sqrt().clamp_min(1e-3 * noise + 1e-9)
    contrast = image.std(axes, correction=0, keepdim=True)
    error = torch.minimum(TUNING.model_error * slope, TUNING.most_error * contrast)
    noise = noise.clamp_min(1e-5 * slope if exact else error.clamp_min(1e-5 * slope))
    density = (average(square.sqrt()) / valid / energy.sqrt()).nan_to_num(1.0).clamp(0.05, 1)
    passed = gain / (gain + (noise / slope).square() * laplacian + 1e-30)
    transition = passed * (1 - passed) + 1e-12
    cutoff = spectral_mean(transition * laplacian, grid) / spectral_mean(transition, grid)
    return Scene(noise, slope, density, spectral_mean(passed, grid), cutoff.clamp_min(1e-6))


def is_signed(image: Tensor, noise: Tensor) -> Tensor:
    """``(B,)``: whether more of an image with values near 1 lies below zero than its noise explains."""
    return (image < -4 * noise.clamp_min(1e-3)).flatten(1).float().mean(1) > TUNING.signed


@torch.no_grad()
def is_dark(capture: Measurement) -> Tensor:
    """``(B,)``: whether an image shows an object on black, where x ≥ 0 says much."""
    image = capture.divided().image
    noise = noise_level(image, capture.mask)
    black = (image.abs() < 2 * noise.clamp_min(1e-3)).float()
    black = black if capture.mask is None else black.where(capture.mask, torch.nan)
    return (black.flatten(1).nanmean(1) > TUNING.dark) & ~is_signed(image, noise)
