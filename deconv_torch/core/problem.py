"""An energy to minimise."""

from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..operators import Domain
from ..operators.base import item_axes, peak, total
from ..operators.fourier import multiply
from ..terms import Constraint, Term
from ..terms.base import item_mean, like


class Problem:
    """minₓ Σᵢ gᵢ(Aᵢ x) over a feasible set. Its tensors are its parameters.

    Args:
        terms: the summands, the data term first.
        initial: where solvers start, ``(B, C, *grid)``. Batch items are independent problems.
        constraint: the feasible set.
        domain: the boundary model; periodic unless given.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        initial: Tensor,
        *,
        constraint: Constraint | None = None,
        domain: Domain | None = None,
    ) -> None:
        if initial.ndim < 3 or not initial.is_floating_point():
            raise ValueError(
                f"initial must be a floating-point (B, C, *grid); got {initial.dtype} {tuple(initial.shape)}"
            )
        self.terms, self.initial, self.constraint = tuple(terms), initial, constraint
        self.domain = domain or Domain(initial.shape[2:], initial.shape[2:], "circular")

    @property
    def smooth(self) -> bool:
        """Whether the minimiser is where the gradient vanishes, and has a Hessian."""
        return self.constraint is None and all(term.smooth for term in self.terms)

    @property
    def restricted(self) -> bool:
        """Whether ``project`` does anything."""
        return self.constraint is not None or self.domain.tied

    @cached_property
    def scale(self) -> Tensor:
        """The contrast of each image, ``(B, 1, ...)``, from which solvers take their default steps."""
        image = self.domain.crop(self.initial)
        mean = item_mean(image, image)
        variance = (image - mean).square().mean(item_axes(image), keepdim=True)
        return (variance + 1e-6 * mean.square() + 1e-24).sqrt()

    def energy(self, x: Tensor) -> Tensor:
        """The sum of the terms at ``x``, ``(B,)``; the constraint is not counted."""
        return total(term.value(term.operator(x)) for term in self.terms)

    def gradient(self, x: Tensor, terms: Sequence[Term] | None = None) -> Tensor:
        """The gradient of the given smooth ``terms``, or of all, along the boundary model."""
        chosen = self.terms if terms is None else terms
        return self.domain.tie(total(t.operator.adjoint(t.gradient(t.operator(x))) for t in chosen))

    def project(self, x: Tensor) -> Tensor:
        """The nearest feasible point."""
        x = self.domain.tie(x)
        return x if self.constraint is None else self.domain.tie(self.constraint.project(x))

    def majorant(self, terms: Sequence[Term] | None = None) -> Tensor:
        """The eigenvalues of a convolution that bounds the Hessian of ``terms``, or of all, from above."""
        parts = []
        for term in self.terms if terms is None else terms:
            curvature = term.curvature()
            if curvature is None:
                raise ValueError(
                    f"this solver needs a Lipschitz gradient, which {type(term).__name__} lacks; "
                    "use ADMM or PrimalDual, or give the term some smoothing"
                )
            parts.append(peak(like(curvature, self.initial)) * term.operator.gram(self.initial))
        return total(parts)

    def hessian(self, x: Tensor) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
        """The product with the Hessian at ``x``, and an FFT approximation of its inverse.

        Both act on directions that obey the boundary model, and neither is differentiable.
        """
        with torch.no_grad():
            curvatures = [_curvature_at(term, x) for term in self.terms]
            spectra = []
            for term, curvature in zip(self.terms, curvatures, strict=True):
                typical = curvature(tuple(torch.ones_like(c) for c in term.operator(x)))
                mean = total(item_mean(c, x) for c in typical) / len(typical)
                spectra.append(mean.abs() * term.operator.gram(x))
            gain = safe_inverse(total(spectra))

        @torch.no_grad()
        def product(v: Tensor) -> Tensor:
            pairs = zip(self.terms, curvatures, strict=True)
            return self.domain.tie(total(t.operator.adjoint(h(t.operator(v))) for t, h in pairs))

        return product, lambda r: self.domain.tie(multiply(r, gain))


def safe_inverse(spectrum: Tensor) -> Tensor:
    """1 / spectrum, kept finite at frequencies that no term sees."""
    return 1 / spectrum.clamp_min(peak(spectrum).detach() * torch.finfo(spectrum.dtype).eps + 1e-18)


def _curvature_at(term: Term, x: Tensor) -> Callable[[tuple[Tensor, ...]], tuple[Tensor, ...]]:
    """The product with ∇²g at A x, by autograd through the pointwise gradient alone."""
    z = tuple(c.detach().requires_grad_() for c in term.operator(x))
    with torch.enable_grad():
        slope = term.gradient(z)
    if not all(c.requires_grad for c in slope):
        return lambda v: tuple(torch.zeros_like(c) for c in v)
    return lambda v: torch.autograd.grad(slope, z, v, retain_graph=True, materialize_grads=True)
