"""What every linear operator offers, and arithmetic on batches."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from operator import le

import torch
from torch import Tensor

from ..backend.internals import tracked

Field = tuple[Tensor, ...]
"""An operator's output, one tensor a component. Separate tensors fuse twice as fast as a stacked one."""


class Operator(ABC):
    """A linear, shift-invariant map from an image ``(B, C, *grid)`` on a periodic grid to a ``Field``.

    A ``Field`` is a tuple of tensors, one for each component of the output. A subclass writes ``__call__``,
    ``adjoint`` and ``gram``.
    """

    @abstractmethod
    def __call__(self, x: Tensor) -> Field:
        """Return A x."""

    @abstractmethod
    def adjoint(self, z: Field) -> Tensor:
        """Return Aᵀ z."""

    @abstractmethod
    def gram(self, like: Tensor) -> Tensor:
        """Return the eigenvalues of AᵀA, broadcastable to the rFFT of the image ``like``."""


class Identity(Operator):
    """A x = x."""

    def __call__(self, x: Tensor) -> Field:
        return (x,)

    def adjoint(self, z: Field) -> Tensor:
        return z[0]

    def gram(self, like: Tensor) -> Tensor:
        return like.new_ones((1,) * like.ndim)


def total(parts: Iterable[Tensor]) -> Tensor:
    """Add tensors without the extra pass that ``sum`` spends on its initial zero."""
    result, *rest = parts
    for part in rest:
        result = result + part
    return result


def inner(a: Field, b: Field) -> Tensor:
    """The inner product of two fields at each pixel."""
    result = a[0] * b[0]
    for p, q in zip(a[1:], b[1:], strict=True):
        result = torch.addcmul(result, p, q) if reusable(result, p, q) is None else result.addcmul_(p, q)
    return result


def reusable(x: Tensor, *others: Tensor) -> Tensor | None:
    """``x``, which is no longer needed, as the ``out`` of an operation with ``others``, or else ``None``.

    Writing over a tensor that is still in the processor's cache is faster than filling a new one. It is
    possible only if autograd follows none of them, and ``x`` has the result's shape and type.
    """
    if torch.compiler.is_compiling():
        return None
    taped = any(tracked(t) for t in (x, *others))
    fits = all(t.dtype == x.dtype and t.ndim == x.ndim and all(map(le, t.shape, x.shape)) for t in others)
    return x if fits and not taped else None


def times(x: Tensor, factor: Tensor) -> Tensor:
    """The product, which may take the memory of ``x``."""
    return torch.mul(x, factor, out=reusable(x, factor))


def item_axes(x: Tensor) -> tuple[int, ...]:
    """Every axis but the batch."""
    return tuple(range(1, x.ndim))


def spatial_axes(x: Tensor) -> tuple[int, ...]:
    """Every axis but the batch and the channels."""
    return tuple(range(2, x.ndim))


def average(x: Tensor) -> Tensor:
    """The mean over the spatial axes, which are kept."""
    return x.mean(spatial_axes(x), keepdim=True)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The inner product of each batch item, ``(B, 1, ...)``."""
    return (a * b).sum(item_axes(a), keepdim=True)


def peak(x: Tensor) -> Tensor:
    """The largest value of each batch item, ``(B, 1, ...)``."""
    return x.amax(item_axes(x), keepdim=True)


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Divide, giving zero and a finite gradient where the denominator vanishes."""
    usable = denominator.abs() > floor(denominator)
    return torch.where(usable, numerator / torch.where(usable, denominator, 1), 0)


def precise(x: Tensor) -> Tensor:
    """``x`` in float64 on a CPU, for a long sum. A GPU's float64 is slow or absent, so there it stays."""
    return x.double() if x.is_cpu else x


def floor(x: Tensor) -> float:
    """A positive number whose square, as in the derivative of a quotient, is still representable."""
    return float(torch.finfo(x.dtype).tiny ** 0.5)
