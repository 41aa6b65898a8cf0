"""Between an image and a grid that is ``stride`` times finer, on which pixel i lies at stride · i."""

from collections.abc import Sequence
from numbers import Integral

import torch
from torch import Tensor

Stride = int | Sequence[int]


def strides(stride: Stride, ndim: int | None = None) -> tuple[int, ...]:
    """One stride for each of ``ndim`` spatial axes. Without ``ndim`` they are only checked."""
    steps = tuple(stride) if isinstance(stride, Sequence) else (stride,) * (ndim or 1)
    if not all(isinstance(s, Integral) and not isinstance(s, bool) and s > 0 for s in steps):
        raise ValueError(f"stride must be a whole number from 1 up, or one for each axis; got {stride!r}")
    if len(steps) != (ndim or len(steps)):
        raise ValueError(f"stride has {len(steps)} entries for {ndim} spatial axes")
    return tuple(map(int, steps))


def subsampled(x: Tensor, stride: Stride) -> Tensor:
    """Every ``stride``-th pixel of ``(B, C, *shape)``, from the first."""
    return x[tuple(slice(None, None, s) for s in (1, 1, *strides(stride, x.ndim - 2)))]


def repeated(x: Tensor, stride: Stride) -> Tensor:
    """A map on the fine grid, each pixel repeated. An axis of length 1, which broadcasts, stays."""
    for axis, s in enumerate(strides(stride, x.ndim - 2), 2):
        x = x if s == 1 or x.shape[axis] == 1 else x.repeat_interleave(s, axis)
    return x


def spread(image: Tensor, mask: Tensor | None, stride: Stride) -> tuple[Tensor, Tensor | None]:
    """``image`` on the fine grid, and a mask that is true at its valid pixels alone."""
    for axis, s in enumerate(strides(stride, image.ndim - 2), 2):
        if s > 1:
            mask = torch.ones_like(image, dtype=torch.bool) if mask is None else mask
            image, mask = _zeros_between(image, axis, s), _zeros_between(mask, axis, s)
    return image, mask


def _zeros_between(x: Tensor, axis: int, stride: int) -> Tensor:
    return torch.stack([x, *[torch.zeros_like(x)] * (stride - 1)], axis + 1).flatten(axis, axis + 1)
