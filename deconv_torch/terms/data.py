"""Data terms: the negative log-likelihood of each noise model."""

import torch
from torch import Tensor

from ..operators import Convolution, Field, Identity, Operator
from .base import PointwiseTerm, Scalar, Term, item_mean, like, norm_stiffness, soft_threshold
from .shrinkage import Affine


class DataTerm(PointwiseTerm):
    """A misfit between A x and ``observed``, ``(B, C, *grid)``, which must be finite even where masked."""

    def __init__(
        self, operator: Operator, observed: Tensor, *, mask: Tensor | None = None, weight: Scalar = 1.0
    ) -> None:
        super().__init__(operator, weight, mask)
        self.observed = observed


class GaussianData(DataTerm):
    """½ weight · Σ mask · (A x − observed)².

    Args:
        operator: A, such as an ``operators.Convolution``.
        observed: the data, ``(B, C, *grid)``. It must be finite even where it is masked.
        mask: one where a pixel counts, else zero.
        weight: a number, or a map that broadcasts against ``observed``.
    """

    smooth = True

    def penalty(self, z: Tensor) -> Tensor:
        return 0.5 * (z - self.observed).square()

    def slope(self, z: Tensor) -> Tensor:
        return z - self.observed

    def shrink(self, z: Tensor, step: Tensor) -> Tensor:
        return torch.lerp(z, self.observed, step / (1 + step))

    def shrinkage(self, step: Tensor) -> Affine | None:
        if type(self) is not GaussianData or not isinstance(self.operator, Convolution):
            return None
        share = (pull := step * self.weights[0]) / (1 + pull)
        return Affine(share, -share * self.observed)

    def curvature(self) -> Scalar:
        return self.weight

    def quadratic(self) -> tuple[Scalar, Tensor] | None:
        return (self.weight, self.observed) if self.uniform else None


class PoissonData(DataTerm):
    """weight · Σ mask · (μ − observed + observed · log(observed / μ)), with μ = A x + background.

    This is the negative log-likelihood of photon counts, up to a constant.

    Args:
        operator, observed, mask, weight: as for ``GaussianData``, but ``observed`` must not be negative.
        background: a level or a map that is added after the blur.
    """

    smooth = True

    def __init__(
        self,
        operator: Operator,
        observed: Tensor,
        *,
        mask: Tensor | None = None,
        weight: Scalar = 1.0,
        background: Scalar = 0.0,
    ) -> None:
        super().__init__(operator, observed, mask=mask, weight=weight)
        self.background = like(background, observed)

    def penalty(self, z: Tensor) -> Tensor:
        z = z + self.background
        quotient = self.observed.clamp_min(1e-12) / z.clamp_min(1e-12)
        return z - self.observed + self.observed * quotient.log()

    def slope(self, z: Tensor) -> Tensor:
        return 1 - self.observed / (z + self.background).clamp_min(1e-12)

    def shrink(self, z: Tensor, step: Tensor) -> Tensor:
        half = 0.5 * (z + self.background - step)
        root = torch.addcmul(half.square(), step, self.observed).clamp_min(1e-24).sqrt()
        return torch.where(step > 0, half + root - self.background, z)

    def stiffness(self, scale: Tensor) -> Tensor:
        level = item_mean(self.observed, scale) + scale
        return item_mean(self.weight, scale) / level


class L1Data(DataTerm):
    """weight · Σ mask · |A x − observed|, which outliers such as hot pixels barely move.

    Args:
        operator, observed, mask, weight: as for ``GaussianData``.
    """

    def penalty(self, z: Tensor) -> Tensor:
        return (z - self.observed).abs()

    def shrink(self, z: Tensor, step: Tensor) -> Tensor:
        return self.observed + soft_threshold(z - self.observed, step)

    def stiffness(self, scale: Tensor) -> Tensor:
        return norm_stiffness(self.weight, scale / 4)

    def dual_box(self) -> tuple[tuple[Scalar, ...], Scalar]:
        return self.weights, self.observed


class Linear(Term):
    """⟨cost, x⟩ with ``cost`` of shape ``(B, C, *grid)``: the data term of a labelling problem.

    Args:
        cost: the price of each label, on the channel axis, at each pixel.
    """

    smooth, proximal = True, False

    def __init__(self, cost: Tensor) -> None:
        super().__init__(Identity())
        self.cost = cost

    def value(self, z: Field) -> Tensor:
        return (self.cost * z[0]).flatten(1).sum(1)

    def gradient(self, z: Field) -> Field:
        return (self.cost,)

    def curvature(self) -> float:
        return 0.0


class Quadratic(Term):
    """½ kᵀ A k − bᵀ k for a dense A, whose eigenvalues are kept positive."""

    def __init__(self, matrix: Tensor, pull: Tensor) -> None:
        super().__init__(Identity())
        values, self.vectors = torch.linalg.eigh(matrix)
        self.values = values.clamp_min(1e-12 * values[:, -1:].abs() + 1e-30)[..., None]
        self.pull = pull

    def prox(self, z: Field, step: Tensor) -> Field:
        step = step.view(-1, 1, 1)
        side = self.vectors.mT @ (z[0].flatten(1)[..., None] + step * self.pull)
        return ((self.vectors @ (side / (1 + step * self.values))).view(z[0].shape),)

    def stiffness(self, scale: Tensor) -> Tensor:
        return 30 * torch.exp(self.values.log().mean(1)).view(-1, 1, 1, 1)  # the factor is set by hand
