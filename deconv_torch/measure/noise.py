"""The noise of an image ``(B, C, *shape)``, as a standard deviation for each channel, ``(B, C, 1, ...)``."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..backend.batch import median
from ..operators.base import spatial_axes


class Tuning(NamedTuple):
    """The constants of the noise estimates."""

    median_of_normal: float = 0.6745  # of |x| for a standard normal x
    cut: float = 3.5  # standard deviations beyond which a difference is an edge; set by hand
    samples: int = 2**18  # enough to bring the estimate's own scatter well under 1%
    block_step: float = 0.15  # of the contrast: a larger step is no JPEG error; set by hand

    enough: int = 64  # differences, for a scatter of about 10%
    # The shares of the pixels, from the darkest up, at which the bins of the photon transfer curve end.
    bins: tuple[float, ...] = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98, 0.995)
    significant: float = 5.0  # standard errors, by which a gain must exceed zero; set by hand


TUNING = Tuning()

# The axes, order and lag of differences, from those that best reject the scene to those that fit any mask.
_STENCILS = [(axes, 2, lag) for axes in ((-2, -1), (-1,), (-2,)) for lag in (1, 2, 3, 4)] + [((-1,), 1, 1)]


def noise_level(image: Tensor, mask: Tensor | None = None, *, uniform: bool = True, lag: int = 1) -> Tensor:
    """The standard deviation of white noise, from second differences taken along every axis in turn.

    Blur leaves little but noise in them. Exact zeros, which come from clipping or padding, do not count.
    The median sets a cut that rejects edges; the mean below it is unharmed by quantisation. Noise
    that is not ``uniform``, such as Poisson noise, gets its root mean square over the image instead.
    Under a mask that leaves no neighbours, such as a Bayer pattern, the differences reach further.
    A ``lag`` of 2 looks at half the highest frequency, where a camera leaves more of its noise.
    """
    known = image if mask is None else image.where(mask.bool(), torch.nan)
    rounding = 3 * torch.finfo(image.dtype).eps * image.flatten(2).nan_to_num().abs().amax(2, keepdim=True)
    level = counted = image.new_zeros(image.shape[:2])
    for stencil in _STENCILS[lag - 1 :]:
        detail = _sample(_differences(known, *stencil)).abs()
        count = detail.isfinite().sum(2)
        if uniform:
            detail = detail.where(detail > rounding, torch.nan)
            cut = TUNING.cut / TUNING.median_of_normal * median(detail, 2)
            found = detail.where(detail <= cut, torch.nan).nanmean(2) * math.sqrt(math.pi / 2)
        else:
            found = detail.square().nanmean(2).sqrt()
        better = (counted < TUNING.enough) & (count > counted)
        level, counted = found.nan_to_num().where(better, level), count.where(better, counted)
        if mask is None or (counted >= TUNING.enough).all():
            break
    return level.view(*image.shape[:2], *(1,) * (image.ndim - 2))


def photon_transfer(image: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
    """The line of the noise's variance over the value: its slope, the gain, and a value and variance on it.

    It is fitted to the noise in bins of the local mean (Janesick, "Photon Transfer"). The gain is zero
    where the noise does not clearly rise with the value.
    """
    known = local = image if mask is None else image.where(mask.bool(), torch.nan)
    for axis in -2, -1:
        local = local.unfold(axis, 3, 1).mean(-1) if image.shape[axis] > 2 else local
    local, order = _sample(local, 4).sort(2)  # NaN comes last
    detail, valid = _sample(_differences(known, *_STENCILS[0]), 4).gather(2, order).abs(), local.isfinite()
    bins = torch.bucketize(valid.cumsum(2) / valid.sum(2, keepdim=True), local.new_tensor(TUNING.bins))

    def sums(x: Tensor, kept: Tensor) -> Tensor:
        return local.new_zeros(*bins.shape[:2], len(TUNING.bins) + 1).scatter_add_(2, bins, x.where(kept, 0))

    kept, ones = valid, torch.ones_like(local)
    for _ in range(3):
        count = sums(ones, kept)
        spread = sums(detail, kept) / count.clamp_min(1) * math.sqrt(math.pi / 2)
        kept = valid & (detail <= TUNING.cut * spread.gather(2, bins))
    value, variance = sums(local, valid) / sums(ones, valid).clamp_min(1), spread.square()
    # A variance from n overlapping differences has a relative error of about √(8 / n).
    relative = variance / variance.amax(2, keepdim=True)
    weights = (count / 8 / relative.square()).where((relative > 1e-8) & (count >= TUNING.enough), 0)
    mean_value, mean_variance = ((weights * x).sum(2) / weights.sum(2) for x in (value, variance))
    offsets = value - mean_value[..., None]
    information = (weights * offsets.square()).sum(2)
    gain = (weights * offsets * variance).sum(2) / information
    gain = gain.where(gain > TUNING.significant * variance.amax(2) / information.sqrt(), 0)
    shape = (*image.shape[:2], *(1,) * (image.ndim - 2))
    return gain.view(shape), mean_value.nan_to_num().view(shape), mean_variance.nan_to_num().view(shape)


def _differences(image: Tensor, axes: tuple[int, ...], order: int, lag: int) -> Tensor:
    """Differences along those ``axes`` that are long enough, scaled so that white noise keeps its level."""
    gain = 1
    for axis in axes:
        if image.shape[axis] > order * lag:
            for _ in range(order):
                n = image.shape[axis] - lag
                image = image.narrow(axis, lag, n) - image.narrow(axis, 0, n)
            gain *= math.comb(2 * order, order)
    return image / math.sqrt(gain)


def _sample(image: Tensor, thinning: int = 1) -> Tensor:
    """``(B, C, N)``: evenly spaced values. The step is odd, so that it meets each site of a mosaic."""
    values = image.flatten(2)
    return values[..., :: (1 + values.shape[2] * thinning // TUNING.samples) | 1]


def block_noise(image: Tensor) -> Tensor:
    """The size of JPEG's errors, which hide from ``noise_level``: the excess of steps on an 8-pixel grid.

    ``image`` is 2-D. Any offset of the grid is found, so crops count too.
    """
    contrast = image.std(spatial_axes(image), correction=0, keepdim=True)
    excess = torch.zeros_like(contrast)
    for axis in spatial_axes(image):
        if image.shape[axis] > 64:
            steps = image.diff(dim=axis).abs().minimum(TUNING.block_step * contrast)
            steps = steps.square().movedim(axis, -1).mean(2)
            phases = steps[..., : steps.shape[2] // 8 * 8].unflatten(2, (-1, 8)).mean(2)
            ranked = phases.sort().values
            # The spread among the other seven phases is chance.
            excess = excess + (ranked[..., 7] - 2 * ranked[..., 5] + ranked[..., 0]).relu()[..., None, None]
    return (excess / 2).sqrt()
