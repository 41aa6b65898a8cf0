"""Which images the shipped model suits, and the channels in which it sees colour."""

import torch
from torch import Tensor

from ...core import Observation
from ...learned.evidence import Evidence
from ...solvers import ADMM
from ..inputs import magnitude
from ..statistics import average, noise_level

_LEAST_SIDE = 16
_PROBE_ITERATIONS = 15
# Tones are counted in this many bins over three standard deviations to each side of the mean.
_BINS = 32
# Orthonormal, so white noise stays white and keeps its level.
_LUMA_CHROMA = ((3**-0.5,) * 3, (2**-0.5, 0.0, -(2**-0.5)), (6**-0.5, -2 * 6**-0.5, 6**-0.5))


@torch.no_grad()
def are_photographs(image: Tensor, psf: Tensor, mask: Tensor | None, boundary: str) -> Tensor:
    """For each of the grey images ``(B, 1, H, W)``, whether the shipped model should beat TV, ``(B, 1)``.

    TV wins on stars and flat shapes. A rough TV restoration tells them from photographs: over two thirds
    of its pixels have one of two tones, or its gradient is confined to a few places.
    """
    if min(image.shape[2:]) < _LEAST_SIDE:
        return image.new_zeros(image.shape[:2], dtype=torch.bool)
    image = image / magnitude(image)
    seen = Observation(image, psf, boundary=boundary, mask=mask)
    evidence = Evidence(seen, noise_level(image, mask))
    x = ADMM()(evidence.total_variation(), iterations=_PROBE_ITERATIONS, compile=False).image

    x = x - average(x)
    tones = (x / average(x.square()).sqrt()).nan_to_num().clamp(-3, 3).flatten(2)
    bins = ((tones + 3) * (_BINS / 6)).long()
    counts = bins.new_zeros(*bins.shape[:2], _BINS + 1).scatter_add_(2, bins, torch.ones_like(bins))
    two_tones = counts[..., 1 : _BINS - 1].topk(2).values.sum(2) / bins.shape[2]
    slope = torch.hypot(x.diff(dim=2)[..., 1:], x.diff(dim=3)[:, :, 1:])
    density = (average(slope) / average(slope.square()).sqrt()).flatten(1)
    suited: Tensor = (two_tones < 2 / 3) & (density > 0.3)
    return suited


@torch.no_grad()
def is_colour_photograph(image: Tensor) -> Tensor:
    """``(B,)``: whether a 2-D image has three channels of like contrast whose edges coincide."""
    if image.ndim != 4 or image.shape[1] != 3 or min(image.shape[2:]) < _LEAST_SIDE:
        return image.new_zeros(len(image), dtype=torch.bool)
    coarse = torch.nn.functional.avg_pool2d(image, 4) / magnitude(image)
    edges = torch.cat([coarse.diff(dim=axis).flatten(2) for axis in (2, 3)], 2)
    products = edges @ edges.mT
    contrast = products.diagonal(dim1=1, dim2=2).sqrt()
    correlation = products / (contrast[:, None] * contrast[..., None])
    return (correlation > 0.5).flatten(1).all(1) & (contrast.amax(1) < 3 * contrast.amin(1))


def luma_chroma(like: Tensor) -> Tensor:
    """The rotation ``(3, 3)`` from RGB to a luma, which holds nearly all the detail, and two chromas."""
    return like.new_tensor(_LUMA_CHROMA)


def mix(matrix: Tensor, image: Tensor) -> Tensor:
    """Apply ``matrix`` to the channels of ``(B, C, H, W)``."""
    return (matrix[..., None, None] * image[:, None]).sum(2)
