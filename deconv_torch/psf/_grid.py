"""The pixel grid of a PSF, whose origin is index ``size // 2`` on each axis."""

import math
from collections.abc import Sequence
from numbers import Integral

import torch
from torch import Tensor

Size = int | Sequence[int]

_MOST_VALUES = 2**26


def as_shape(size: Size, ndim: int) -> tuple[int, ...]:
    """One length for each of ``ndim`` axes."""
    shape = tuple(size) if isinstance(size, Sequence) else (size,) * ndim
    if len(shape) != ndim or not all(isinstance(length, Integral) and length > 0 for length in shape):
        raise ValueError(f"size must be a positive integer, or {ndim} of them, got {size!r}")
    if math.prod(shape) > _MOST_VALUES:
        raise ValueError(
            f"a PSF of {' x '.join(map(str, shape))} is over the limit of {_MOST_VALUES:,} values; "
            "check its lengths, or give a smaller size"
        )
    return shape


def last_axes(psf: Tensor, ndim: int) -> tuple[int, ...]:
    """The axes that one PSF spans."""
    if not 1 <= ndim <= psf.ndim:
        raise ValueError(f"an array of shape {tuple(psf.shape)} cannot hold a {ndim}-D PSF")
    return tuple(range(-ndim, 0))


def coordinates(shape: Sequence[int], like: Tensor) -> tuple[Tensor, ...]:
    """Each pixel's offset from the centre: one tensor of the given shape for each axis."""
    offsets = [torch.arange(length, dtype=like.dtype, device=like.device) - length // 2 for length in shape]
    return torch.meshgrid(*offsets, indexing="ij")
