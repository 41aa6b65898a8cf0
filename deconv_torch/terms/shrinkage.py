"""The two commonest maps v ↦ v − prox(v), set up once for a fixed step, with their derivatives.

Each has ``apply``, which returns its value u and the values to save, and ``transpose``, which takes those, a
cotangent g of u, a number c and a field ``rest``. That returns ``rest`` + c · (∂u/∂v)ᵀ g and, if the map is
``trained``, c times the gradient in each of its tensors.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..operators import Field
from ..operators.base import inner, times

LEAST = 1e-12
"""Magnitudes and thresholds stay above this, so that the derivative of 1/√· is finite in float32."""


class Affine(NamedTuple):
    """u = slope · v + offset, for a quadratic term with one component."""

    slope: Tensor
    offset: Tensor

    def apply(self, v: Field) -> tuple[Field, Field]:
        return (torch.addcmul(self.offset, self.slope, v[0]),), v

    def transpose(self, saved: Field, g: Field, c: float, rest: Field, trained: bool) -> tuple[Field, Any]:
        scaled = c * g[0]
        return (torch.addcmul(rest[0], self.slope, scaled),), (scaled * saved[0], scaled) if trained else None


class Ball(NamedTuple):
    """u is the projection of ``edges`` · v onto a ball at each pixel, which may span the ``channels``."""

    radius: Tensor
    least: Tensor
    """The squared radius, kept above zero."""
    edges: Field
    channels: bool

    @classmethod
    def of(cls, radius: Tensor, edges: Field = (), channels: bool = False) -> "Ball":
        return cls(radius, radius.square() + LEAST**2, edges, channels)

    def apply(self, v: Field) -> tuple[Field, Field]:
        v = self._masked(v)
        square = self._summed(inner(v, v))
        gain = times(square.clamp_min(self.least).rsqrt_(), self.radius)
        return tuple(part * gain for part in v), (square, *v)

    def transpose(self, saved: Field, g: Field, c: float, rest: Field, trained: bool) -> tuple[Field, Any]:
        square, v = saved[0], saved[1:]
        inverse = square.clamp_min(self.least).rsqrt_()
        # Inside the ball u = v. Outside, only the part of g across v counts, and the radius takes the rest.
        outside = inverse * (square >= self.least)
        along = self._summed(inner(v, g)) * outside
        gain, share = inverse * self.radius, along * inverse
        across = self._masked(tuple(torch.addcmul(a, b, share, value=-1) for a, b in zip(g, v, strict=True)))
        found = tuple(torch.addcmul(a, gain, b, value=c) for a, b in zip(rest, across, strict=True))
        return found, (c * along.sum_to_size(self.radius.shape), None, None, None) if trained else None

    def _masked(self, v: Field) -> Field:
        return tuple(part * edge for part, edge in zip(v, self.edges, strict=True)) if self.edges else v

    def _summed(self, x: Tensor) -> Tensor:
        return x.sum(1, keepdim=True) if self.channels else x


Shrinkage = Affine | Ball
