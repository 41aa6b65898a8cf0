"""What an image shows: a photograph, in grey or colour, or stars and flat shapes."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..learned.model_input import ModelInput
from ..operators.base import average
from ..problems.sensor import Sensor
from ..solvers import ADMM
from .measurement import Measurement, magnitude
from .noise import noise_level


class Tuning(NamedTuple):
    """Set by hand on crops of the built-in photographs, and on generated stars, shapes and print."""

    least_side: int = 16  # of a photograph, in pixels
    iterations: int = 15  # of the rough restoration
    bins: int = 32  # of its tones, over three standard deviations to each side of the mean
    two_tones: float = 0.75  # a photograph has fewer of its pixels than this in two bins
    density: float = 0.3  # and a denser gradient than this; see ``Scene``
    colour: tuple[float, float] = (0.5, 3.0)  # its channels' least correlation and widest ratio of contrast


TUNING = Tuning()


@torch.no_grad()
def are_photographs(capture: Measurement, psf: Tensor, noise: Tensor) -> Tensor:
    """For each of the grey images ``(B, 1, H, W)``, whether the shipped model should beat TV, ``(B, 1)``.

    TV wins on stars and flat shapes. A rough TV restoration tells them from photographs: over three quarters
    of its pixels have one of two tones, or its gradient is confined to a few places.
    """
    capture, noise = capture.divided(), noise / magnitude(capture.image)
    if min(capture.image.shape[2:]) < TUNING.least_side:
        return psf.new_zeros(capture.image.shape[:2], dtype=torch.bool)
    inputs = ModelInput(capture.observation(psf), Sensor(noise_level=noise))
    x = ADMM()(inputs.total_variation(), iterations=TUNING.iterations, compile=False).image

    x = x - average(x)
    tones = (x / average(x.square()).sqrt()).nan_to_num().clamp(-3, 3).flatten(2)
    bins = ((tones + 3) * (TUNING.bins / 6)).long()
    counts = bins.new_zeros(*bins.shape[:2], TUNING.bins + 1).scatter_add_(2, bins, torch.ones_like(bins))
    two_tones = counts[..., 1 : TUNING.bins - 1].topk(2).values.sum(2) / bins.shape[2]
    slope = torch.hypot(x.diff(dim=2)[..., 1:], x.diff(dim=3)[:, :, 1:])
    density = (average(slope) / average(slope.square()).sqrt()).flatten(1)
    return torch.logical_and(two_tones < TUNING.two_tones, density > TUNING.density)


@torch.no_grad()
def is_colour_photograph(image: Tensor) -> Tensor:
    """``(B,)``: whether a 2-D image has three channels of like contrast whose edges coincide."""
    if image.ndim != 4 or image.shape[1] != 3 or min(image.shape[2:]) < TUNING.least_side:
        return image.new_zeros(len(image), dtype=torch.bool)
    coarse = torch.nn.functional.avg_pool2d(image, 4) / magnitude(image)
    edges = torch.cat([coarse.diff(dim=axis).flatten(2) for axis in (2, 3)], 2)
    products = edges @ edges.mT
    contrast = products.diagonal(dim1=1, dim2=2).sqrt()
    correlation = products / (contrast[:, None] * contrast[..., None])
    least, widest = TUNING.colour
    return (correlation > least).flatten(1).all(1) & (contrast.amax(1) < widest * contrast.amin(1))


def has_hues(y: Measurement) -> Tensor:
    """``(B,)``: whether three channels differ by more than a factor and their noise."""
    coarse = torch.nn.functional.avg_pool2d(y.filled(), 4).flatten(2) / magnitude(y.image)[..., 0]
    coarse = coarse - coarse.mean(2, keepdim=True)
    second = torch.linalg.eigvalsh((coarse @ coarse.mT).cpu() / coarse.shape[2])[:, 1].to(coarse)
    noise = noise_level(y.divided().image, y.mask, uniform=False).flatten(1).amax(1) / 4  # of a mean of 16
    hues: Tensor = second > (2 * noise).square()
    return hues
