"""The second derivative of a smooth term, as a quadratic term of its own."""

import torch
from torch import Tensor

from ..operators import Field, Operator
from ..operators.base import inner
from ..operators.jacobian import transposed
from .base import Term, like
from .data import GaussianData
from .priors import Tikhonov
from .total_variation import TotalVariation


class Curvature(Term):
    """½ Σ zᵀ M z, where ``rows`` holds a symmetric matrix M for each pixel."""

    smooth, proximal = True, False

    def __init__(self, operator: Operator, rows: tuple[Field, ...]) -> None:
        super().__init__(operator)
        self.rows = rows

    def gradient(self, z: Field) -> Field:
        return tuple(inner(row, z) for row in self.rows)


class _AutogradCurvature(Term):
    """½ zᵀ H z for the Hessian H of any smooth term, which autograd takes from its gradient."""

    smooth, proximal = True, False

    def __init__(self, term: Term, z: Field) -> None:
        super().__init__(term.operator)
        self.z = tuple(c.detach() for c in z)
        self.product = transposed(lambda *z: term.gradient(z), self.z)

    def gradient(self, z: Field) -> Field:
        return tuple(self.product(*z))


def curvature_at(term: Term, x: Tensor) -> Term:
    """A term whose gradient is the product with the Hessian of ``term`` at ``x``. It carries no gradient."""
    with torch.no_grad():
        if isinstance(term, (GaussianData, Tikhonov)):
            return Tikhonov(1.0, term.operator, mask=tuple(like(weight, x) for weight in term.weights))
        general = _AutogradCurvature(term, term.operator(x))
        if not isinstance(term, TotalVariation) or term.norm == "colour":
            return general
        # Pixels do not interact, so one product for each axis gives every pixel's matrix. Applying those
        # matrices is cheaper than autograd, and can be fused.
        axes = range(len(general.z))
        units = [tuple(torch.full_like(general.z[j], i == j) for j in axes) for i in axes]
        return Curvature(term.operator, tuple(map(general.gradient, units)))
