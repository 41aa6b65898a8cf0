"""Which pixels of a photograph to estimate its PSF from."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, max_pool2d

from ..operators.base import average, peak


class Tuning(NamedTuple):
    """Set by hand with the blind search, on the same photographs."""

    top: float = 0.02  # the share of the range in which clipped values pile up
    pile: float = 1.5  # how much fuller that is than the ranges beneath
    clipped: tuple[float, float] = (1e-4, 0.1)  # the least and the greatest share of clipped pixels


TUNING = Tuning()

Window = tuple[slice, ...]
"""An index into ``(B, C, H, W)``."""

WHOLE = (slice(None),) * 4


def resize(image: Tensor, mask: Tensor | None, shape: Sequence[int]) -> tuple[Tensor, Tensor | None]:
    """Resample ``(B, C, H, W)`` and its mask to ``shape``, without aliasing."""
    if tuple(shape) == image.shape[2:]:
        return image, mask
    if mask is not None:
        mask = interpolate(mask.to(image.dtype), tuple(shape), mode="bilinear", antialias=True) > 0.8
    return interpolate(image, tuple(shape), mode="bicubic", antialias=True), mask


def clipped_highlights(image: Tensor) -> Tensor:
    """``(B, 1, H, W)``, true where a channel piles up at the top.

    A top that covers over a tenth of the image is paper or sky, which is rightly that bright, and does not
    count.
    """
    top, bottom = peak(image), -peak(-image)
    depth = (top - image) / (top - bottom)
    piled, beneath = (((depth / TUNING.top) < n).to(image.dtype) for n in (1, 3))
    share, usual, (least, most) = average(piled), average(beneath - piled) / 2, TUNING.clipped
    clipped = piled * ((share > TUNING.pile * usual) & (share > least) & (share < most))
    return clipped.amax(1, keepdim=True) > 0


def richest(image: Tensor, mask: Tensor | None, side: int) -> Window:
    """The window of about ``side``² pixels of ``(B, C, H, W)`` with the most edges in every direction."""
    height, width = image.shape[2:]
    rows = min(height, max(side, side**2 // width))
    columns = min(width, side**2 // rows)
    if height * width <= 1.2 * side**2 or min(rows, columns) < 32:
        return WHOLE
    coarse = avg_pool2d(image.detach().mean((0, 1), keepdim=True), 4)
    down, across = coarse.diff(dim=2)[..., 1:], coarse.diff(dim=3)[..., 1:, :]
    weight = (down.square() + across.square() + 1e-12) ** -0.25
    if mask is not None:
        invalid = (~mask).any((0, 1), keepdim=True).to(image.dtype)
        weight = weight * (max_pool2d(avg_pool2d(invalid, 4), 7, 1, 3) == 0)[..., 1:, 1:]
    tensor = torch.cat([down * down, across * across, down * across], 1) * weight
    a, b, c = avg_pool2d(tensor, (rows // 4 - 1, columns // 4 - 1), 8)[0]
    best = int((a * b - c * c).argmax())
    top, left = (32 * index for index in divmod(best, a.shape[1]))
    return *WHOLE[:2], slice(top, top + rows), slice(left, left + columns)
