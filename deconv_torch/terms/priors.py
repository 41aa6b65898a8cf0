"""The priors other than total variation: pointwise penalties, a network, and Good's roughness."""

from collections.abc import Callable, Sequence

from torch import Tensor

from ..operators import Field, Gradient, Identity, Operator
from ..operators.base import inner, item_axes, times
from .base import PointwiseTerm, Scalar, Term, like, norm_stiffness, soft_threshold


class _Prior(PointwiseTerm):
    def __init__(
        self, weight: Scalar, operator: Operator | None = None, *, mask: Tensor | Field | None = None
    ) -> None:
        super().__init__(operator or Identity(), weight, mask)


class Tikhonov(_Prior):
    """½ weight · Σ mask · (A x)², where A is the identity unless an ``operator`` is given.

    Args:
        weight: a number, or a map that broadcasts against ``(B, C, *grid)``.
        operator: A, such as ``operators.Gradient()``.
        mask: one where a pixel counts, else zero; a tensor, or one for each component of A x.
    """

    smooth = True

    def penalty(self, z: Tensor) -> Tensor:
        return 0.5 * z.square()

    def slope(self, z: Tensor) -> Tensor:
        return z

    def shrink(self, z: Tensor, step: Tensor) -> Tensor:
        return z / (1 + step)

    def curvature(self) -> Scalar:
        return self.weight

    def quadratic(self) -> tuple[Scalar, None] | None:
        return (self.weight, None) if self.uniform else None


class Sparsity(_Prior):
    """weight · Σ mask · |A x|, where A is the identity unless an ``operator`` is given.

    With a ``FilterBank`` this is the analysis prior of Example 11 in Ochs, Ranftl, Brox and Pock,
    "Techniques for Gradient Based Bilevel Optimization with Nonsmooth Lower Level Problems".

    Args:
        weight, operator, mask: as for ``Tikhonov``.
    """

    def penalty(self, z: Tensor) -> Tensor:
        return z.abs()

    def shrink(self, z: Tensor, step: Tensor) -> Tensor:
        return soft_threshold(z, step)

    def stiffness(self, scale: Tensor) -> Tensor:
        return norm_stiffness(self.weight, scale)

    def dual_box(self) -> tuple[tuple[Scalar, ...], Scalar]:
        return self.weights, 0.0


class Denoiser(Term):
    """A prior known only by its prox, which is a network ("plug and play"). It has no value.

    Args:
        network: maps ``(B, C, *grid)`` to the same shape.
        weight: the penalty that ties the image to the network's output.
    """

    def __init__(self, network: Callable[[Tensor], Tensor], weight: Scalar) -> None:
        super().__init__(Identity(), weight)
        self.network = network

    def prox(self, z: Field, step: Tensor) -> Field:
        clean = self.network(z[0])
        if clean.shape != z[0].shape:
            raise ValueError(f"the prior must keep the shape {tuple(z[0].shape)}; got {tuple(clean.shape)}")
        return (clean.to(z[0].dtype),)


class GoodRoughness(Term):
    """4 weight · Σ |∇√(x + shift)|², which is weight · Σ |∇x|² / (x + shift) for small steps.

    Good and Gaskins, "Nonparametric roughness penalties for probability densities"; in microscopy, Verveer,
    Gemkow and Jovin, "A comparison of image restoration approaches applied to three-dimensional confocal and
    wide-field fluorescence microscopy". Like photon noise, it allows larger steps where the image is bright,
    and unlike TV it leaves no flat patches. It is convex, and has no prox: use ``RichardsonLucy``.

    Args:
        weight: a number, or one for each image. Beside ``PoissonData`` it has no unit.
        shift: positive, in the image's units. Below it the prior is quadratic.
        edges, voxel_size: as for ``TotalVariation``.

    Raises:
        ValueError: ``voxel_size`` is not positive and finite.
    """

    smooth, proximal = True, False

    def __init__(
        self,
        weight: Scalar,
        *,
        shift: Scalar = 1e-6,
        edges: Field | None = None,
        voxel_size: Sequence[float] | None = None,
    ) -> None:
        super().__init__(Identity(), weight)
        self.shift, self.edges, self.differences = shift, edges, Gradient(voxel_size)

    def value(self, z: Field) -> Tensor:
        slopes = self._slopes((z[0] + self.shift).sqrt())
        return (4 * self.weight * inner(slopes, slopes)).sum(item_axes(z[0]))

    def gradient(self, z: Field) -> Field:
        root = (z[0] + self.shift).sqrt()
        return (times(self.differences.adjoint(self._slopes(root)) / root, 4 * like(self.weight, root)),)

    def damping(self, x: Tensor) -> Tensor:
        """The d for which a step of x / d along the gradient is stable, whatever x ≥ 0 is."""
        gains = self.differences.gains or (1.0,) * (x.ndim - 2)
        return 8 * sum(gain**2 for gain in gains) * like(self.weight, x)

    def _slopes(self, root: Tensor) -> Field:
        slopes = self.differences(root)
        return tuple(map(times, slopes, self.edges)) if self.edges else slopes
