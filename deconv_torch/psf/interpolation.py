"""The one way in which a PSF is put on another grid: a matrix of weights for each axis."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .geometry import offsets

Kernel = Callable[[Tensor, Tensor, float], Tensor]
"""Gives the weights of the old pixels in the new ones, from the positions of both and the zoom.

Positions are counted in old pixels, from the old grid's centre.
"""


def resampled(
    x: Tensor,
    size: Sequence[int],
    kernel: Kernel,
    *,
    zoom: float | Sequence[float] = 1.0,
    centre: Tensor | None = None,
) -> Tensor:
    """Magnify the last ``len(size)`` axes of ``x`` into a window of ``size``. Outside ``x`` there are zeros.

    It is differentiable in ``x`` and ``centre``, and works under all of torch's transforms.

    Args:
        zoom: the new pixels in one old pixel; one number, or one for each axis.
        centre: ``(..., len(size))``, the offset from the centre of ``x`` that becomes the window's centre.
    """
    ndim = len(size)
    zooms = zoom if isinstance(zoom, Sequence) else [zoom] * ndim
    for axis, (length, factor) in enumerate(zip(size, zooms, strict=True)):
        # Each round replaces the first of the axes and puts it last, so they end up in order.
        x = x.movedim(-ndim, -1)
        new, old = offsets(length, x), offsets(x.shape[-1], x)
        shift = 0 if centre is None else centre[(..., axis, *[None] * ndim)]
        x = x @ kernel(new[:, None] / factor + shift, old, factor).mT
    return x


def linear(new: Tensor, old: Tensor, zoom: float) -> Tensor:
    """Linear interpolation. In a reduction the triangle is widened, which prevents aliasing."""
    return (1 - (new - old).abs() * min(zoom, 1)).relu()


def cubic(new: Tensor, old: Tensor, zoom: float) -> Tensor:
    """Keys' cubic interpolation, which unlike the linear one is smooth in the position."""
    gap = (new - old).abs()
    return torch.where(gap < 1, 1 + gap**2 * (1.5 * gap - 2.5), -0.5 * (gap - 1) * (2 - gap).relu() ** 2)


def area(new: Tensor, old: Tensor, zoom: float) -> Tensor:
    """The share of each old pixel that a new one covers."""
    return ((1 + 1 / zoom) / 2 - (new - old).abs()).clamp(0, min(1 / zoom, 1))


def cubic_area(new: Tensor, old: Tensor, zoom: float) -> Tensor:
    """Like ``area``, but the running sum of the light is interpolated cubically between the pixels' edges."""

    def light_before(edge: Tensor) -> Tensor:
        offset = (edge.clamp(old[0] - 0.5, old[-1] + 0.5) - old).clamp(-1.5, 1.5)
        return cubic(offset[..., None], old.new_tensor([0.5, 1.5, 2.5]), 1).sum(-1)

    return light_before(new + 0.5 / zoom) - light_before(new - 0.5 / zoom)
