"""An energy to minimise."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..backend.fusion import fusable
from ..operators import Convolution, Domain, Field
from ..operators.base import peak, total
from ..operators.fourier import complex_type, multiply
from ..terms import Constraint, Term
from ..terms.base import item_mean, like
from ..terms.curvature import curvature_at


class Problem:
    """minₓ Σᵢ gᵢ(Aᵢ x) over a feasible set. Its tensors are its parameters.

    Args:
        terms: the summands, the data term first.
        initial: where solvers start, ``(B, C, *grid)``. Batch items are independent problems.
        constraint: the feasible set.
        domain: the boundary model; periodic unless given.

    Raises:
        ValueError: ``initial`` is not floating point, or has fewer than three axes.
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

    @property
    def scale(self) -> Tensor:
        """The contrast of each image, ``(B, 1, ...)``, from which solvers take their default steps."""
        image = self.domain.crop(self.initial)
        mean = item_mean(image, image)
        variance = item_mean((image - mean).square(), image)  # ``var_mean`` takes four times as long
        return (variance + 1e-6 * mean.square() + 1e-24).sqrt()

    def energy(self, x: Tensor) -> Tensor:
        """The sum of the terms at ``x``, ``(B,)``; the constraint is not counted."""
        return total(term.value(term.operator(x)) for term in self.terms)

    def gradient(self, x: Tensor, terms: Sequence[Term] | None = None) -> Tensor:
        """The gradient of the given smooth ``terms``, or of all, along the boundary model."""
        chosen = self.terms if terms is None else terms
        spectral = [t for t in chosen if isinstance(t.operator, Convolution)]
        parts = [t.operator.adjoint(pointwise_gradient(t, t.operator(x))) for t in spectral]
        return self.domain.tie(add_gradients(tuple(t for t in chosen if t not in spectral), x, *parts))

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
            curvatures = [curvature_at(term, x) for term in self.terms]
            spectra = []
            for term in curvatures:
                typical = term.gradient(tuple(torch.ones_like(c) for c in term.operator(x)))
                mean = total(item_mean(c, x) for c in typical) / len(typical)
                spectra.append(mean.abs() * term.operator.gram(x))
            gain = safe_inverse(total(spectra)).to(complex_type(x))

        @torch.no_grad()
        def product(v: Tensor) -> Tensor:
            return self.gradient(v, curvatures)

        return product, lambda r: self.domain.tie(multiply(r, gain))


def safe_inverse(spectrum: Tensor) -> Tensor:
    """1 / spectrum, kept finite at frequencies that no term sees."""
    return 1 / spectrum.clamp_min(peak(spectrum).detach() * torch.finfo(spectrum.dtype).eps + 1e-18)


@fusable
def pointwise_gradient(term: Term, z: Field) -> Field:
    """∇g(z), as one kernel."""
    return term.gradient(z)


@fusable
def add_gradients(terms: tuple[Term, ...], x: Tensor, *parts: Tensor) -> Tensor:
    """``parts`` plus the gradients at ``x`` of terms whose operators need no FFT, as one kernel."""
    return total([*parts, *(t.operator.adjoint(t.gradient(t.operator(x))) for t in terms)])
