"""Short filters, applied in space."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad

from .base import Field, Operator, spatial_axes, total
from .fourier import power, transfer


class Gradient(Operator):
    """Periodic forward differences, one component for each spatial axis: (∇x)ₐ[i] = x[i + eₐ] − x[i].

    Calling it on ``(B, C, *grid)`` returns a ``Field`` whose components all have that shape.

    Args:
        voxel_size: the spacing on each axis. Differences are then per step of the finest one.

    Raises:
        ValueError: a spacing is not positive and finite. A call also raises it if their number is not that of
            the spatial axes.
    """

    def __init__(self, voxel_size: Sequence[float] | None = None) -> None:
        if voxel_size is not None and not all(0 < size < math.inf for size in voxel_size):
            raise ValueError(f"voxel_size must be positive and finite; got {tuple(voxel_size)}")
        self.gains = () if voxel_size is None else tuple(float(min(voxel_size) / size) for size in voxel_size)

    def __call__(self, x: Tensor) -> Field:
        return self._scaled([_difference(x, axis, 1) for axis in spatial_axes(x)])

    def adjoint(self, z: Field) -> Tensor:
        first, *rest = (_difference(c, axis, -1) for axis, c in enumerate(self._scaled(z), 2))
        for part in rest:
            first += part
        return first

    def gram(self, like: Tensor) -> Tensor:
        parts = []
        for axis in spatial_axes(like):
            n = like.shape[axis]
            count = n // 2 + 1 if axis == like.ndim - 1 else n
            angle = torch.arange(count, dtype=like.dtype, device=like.device) * (math.pi / n)
            parts.append((2 * angle.sin()).square().view([-1 if i == axis else 1 for i in range(like.ndim)]))
        return total(self._scaled(self._scaled(parts)))

    def _scaled(self, parts: Sequence[Tensor]) -> Field:
        if not self.gains:
            return tuple(parts)
        if len(self.gains) != len(parts):
            raise ValueError(f"voxel_size has {len(self.gains)} entries for {len(parts)} spatial axes")
        return tuple(c if gain == 1 else gain * c for c, gain in zip(parts, self.gains, strict=True))


def _difference(x: Tensor, axis: int, shift: int) -> Tensor:
    """x[i + shift] − x[i] around ``axis``, for a shift of ±1, in the form that moves the least memory."""
    if not torch.compiler.is_compiling():
        return x.roll(-shift, axis).sub_(x)
    # A compiled roll takes a remainder at each pixel. Indexing whole rows is faster, but slow to transpose.
    n = x.shape[axis]
    if axis < x.ndim - 1 and not x.requires_grad:
        index = torch.arange(n, device=x.device) + shift
        return x.index_select(axis, index + n * (index < 0) - n * (index >= n)) - x
    if shift > 0:
        return torch.diff(x, dim=axis, append=x.narrow(axis, 0, 1))
    # Both are read from the copy: Inductor 2.14 overwrites x, which lies inside it, if x is read too.
    wrapped = torch.cat([x.narrow(axis, -1, 1), x], axis)
    return wrapped.narrow(axis, 0, n) - wrapped.narrow(axis, 1, n)


class FilterBank(Operator):
    """Periodic convolution of each channel with K small 2-D filters: ``(B, C, H, W)`` to ``(B, C·K, H, W)``.

    Args:
        filters: ``(K, h, w)`` with odd ``h`` and ``w``.

    Raises:
        ValueError: ``filters`` does not have that shape.
    """

    def __init__(self, filters: Tensor) -> None:
        if filters.ndim != 3 or not all(n % 2 for n in filters.shape[1:]):
            raise ValueError(f"filters must be (K, h, w) with odd h and w; got {tuple(filters.shape)}")
        self.filters = filters

    def __call__(self, x: Tensor) -> Field:
        responses = conv2d(self._wrap(x.flatten(0, 1)[:, None]), self.filters.flip(1, 2)[:, None])
        return (responses.reshape(x.shape[0], -1, *x.shape[2:]),)

    def adjoint(self, z: Field) -> Tensor:
        batch, _, *grid = z[0].shape
        x = conv2d(self._wrap(z[0].reshape(-1, len(self.filters), *grid)), self.filters[None])
        return x.reshape(batch, -1, *grid)

    def gram(self, like: Tensor) -> Tensor:
        return power(transfer(self.filters[None], like.shape[2:])).sum(1, keepdim=True)

    def _wrap(self, x: Tensor) -> Tensor:
        _, h, w = self.filters.shape
        return pad(x, (w // 2, w // 2, h // 2, h // 2), mode="circular")
