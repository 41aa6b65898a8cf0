"""What a solver may ask of a term."""

import torch
from torch import Tensor

from ..operators import Field, Operator
from ..operators.base import item_axes, total
from .shrinkage import Shrinkage

Scalar = float | Tensor
"""A number, or a tensor that broadcasts against ``(B, C, *grid)``."""


def like(value: Scalar, reference: Tensor) -> Tensor:
    """``value`` as a tensor with the dtype, device and number of axes of ``reference``."""
    if not isinstance(value, Tensor):
        # Not ``new_full``, for which a compiled kernel would have to be compiled again for each value.
        return reference.new_ones((1,) * reference.ndim) * value
    return value.to(reference).reshape((1,) * (reference.ndim - value.ndim) + value.shape)


def item_mean(value: Scalar, reference: Tensor) -> Tensor:
    """The mean of ``value`` for each batch item, ``(B or 1, 1, ...)``."""
    return like(value, reference).mean(item_axes(reference), keepdim=True)


class Term:
    """One summand g(A x) of an energy. The methods describe g, on a ``Field`` z = A x.

    A term has ``value``, and ``prox`` or ``gradient`` or both; its flags say which.

    Args:
        operator: A, an ``operators.Operator``.
        weight: the factor on the term: a number, or a tensor that broadcasts against ``(B, C, *grid)``. A
            subclass applies it in its methods.

    Attributes:
        smooth: g is twice differentiable and has ``gradient``.
        proximal: g has ``prox``.
    """

    smooth = False
    proximal = True

    def __init__(self, operator: Operator, weight: Scalar = 1.0) -> None:
        self.operator = operator
        self.weight = weight

    def value(self, z: Field) -> Tensor:
        """Return g(z), ``(B,)``."""
        raise NotImplementedError(f"{type(self).__name__} has no value")

    def gradient(self, z: Field) -> Field:
        """Return ∇g(z)."""
        raise NotImplementedError(f"{type(self).__name__} has no gradient")

    def prox(self, z: Field, step: Tensor) -> Field:
        """Return argminᵥ step · g(v) + ½‖v − z‖²."""
        raise NotImplementedError(f"{type(self).__name__} has no prox")

    def excess(self, z: Field, step: Tensor) -> Field:
        """Return z − prox(z, step), the scaled dual variable. Override where that is the cheaper one.

        The caller may write over the result.
        """
        return tuple(a - b for a, b in zip(z, self.prox(z, step), strict=True))

    def shrinkage(self, step: Tensor) -> Shrinkage | None:
        """``excess`` at a fixed ``step``, if it has one of the forms whose derivative is written out."""
        return None

    def curvature(self) -> Scalar | None:
        """A Lipschitz constant of ∇g, if there is one."""
        return None

    def stiffness(self, scale: Tensor) -> Tensor:
        """The typical curvature of g on images of contrast ``scale``, which sets default penalties."""
        return item_mean(self.weight, scale)

    def quadratic(self) -> tuple[Scalar, Tensor | None] | None:
        """``(w, t)`` if g(z) = ½ w ‖z − t‖² at every pixel alike, so that an FFT can solve for it."""
        return None

    def dual_box(self) -> tuple[tuple[Scalar, ...], Scalar] | None:
        """``(r, t)`` if g(z) = Σ rₐ |zₐ − t|, so that its dual variable lives in the box |pₐ| ≤ rₐ."""
        return None


class PointwiseTerm(Term):
    """g(z) = Σ weight · mask · φ(z), summed over pixels and components.

    A subclass gives φ as ``penalty``, and ``slope`` or ``shrink`` or both.

    Args:
        operator: A.
        weight: a number or a per-pixel map.
        mask: one where a pixel counts, else zero; a tensor, or one for each component.
    """

    def __init__(self, operator: Operator, weight: Scalar = 1.0, mask: Tensor | Field | None = None) -> None:
        super().__init__(operator, weight)
        masks = (mask,) if isinstance(mask, Tensor) else mask
        self.masked = masks is not None
        self.weights: tuple[Scalar, ...] = (weight,) if masks is None else tuple(m * weight for m in masks)

    def penalty(self, z: Tensor) -> Tensor:
        """Return φ(z) at each pixel."""
        raise NotImplementedError(f"{type(self).__name__} has no penalty")

    def slope(self, z: Tensor) -> Tensor:
        """Return φ′(z) at each pixel."""
        raise NotImplementedError(f"{type(self).__name__} has no slope")

    def shrink(self, z: Tensor, step: Tensor) -> Tensor:
        """Return argminᵥ step · φ(v) + ½(v − z)² at each pixel; ``step`` is zero where masked."""
        raise NotImplementedError(f"{type(self).__name__} has no shrink")

    def value(self, z: Field) -> Tensor:
        return total([(w * self.penalty(c)).sum(item_axes(c)) for c, w in self._weighted(z)])

    def gradient(self, z: Field) -> Field:
        return self.weigh(tuple(self.slope(c) for c in z))

    def weigh(self, z: Field) -> Field:
        """Return weight · mask · z."""
        return tuple(w * c for c, w in self._weighted(z))

    def prox(self, z: Field, step: Tensor) -> Field:
        return tuple(self.shrink(c, step * w) for c, w in self._weighted(z))

    @property
    def uniform(self) -> bool:
        """Whether every pixel has the same weight."""
        shape = self.weight.shape if isinstance(self.weight, Tensor) else ()
        return not self.masked and all(n == 1 for n in (shape[2:] if len(shape) > 3 else shape))

    def _weighted(self, z: Field) -> list[tuple[Tensor, Scalar]]:
        return [(c, self.weights[i % len(self.weights)]) for i, c in enumerate(z)]


def soft_threshold(z: Tensor, threshold: Tensor) -> Tensor:
    """Move ``z`` toward zero by ``threshold``, stopping there."""
    return z - torch.clamp(z, -threshold, threshold)


def norm_stiffness(weight: Scalar, scale: Tensor) -> Tensor:
    """The penalty at which a norm's prox shrinks by 0.18 of the contrast, which converges fastest."""
    mean = item_mean(weight, scale)
    return mean / (0.18 * scale + 1e-3 * mean)
