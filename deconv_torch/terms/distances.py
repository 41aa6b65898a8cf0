"""Bregman distances, for steps that are smooth although the problem is constrained.

Section 7 of Ochs, Ranftl, Brox and Pock, "Techniques for Gradient Based Bilevel Optimization with
Nonsmooth Lower Level Problems". Iterates are held in the mirror domain, z = ∇ψ(x), where a step is a
subtraction and nothing underflows.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..operators.base import peak
from .base import Scalar, like

# An iterate comes no nearer to a boundary than e⁻³⁰ ≈ 1e-13 of its range, so it can always come back.
_DEPTH = 30.0


class Distance(ABC):
    """D(x, x̄) = ψ(x) − ψ(x̄) − ⟨∇ψ(x̄), x − x̄⟩ for a ψ that is 1-strongly convex on the feasible set."""

    @abstractmethod
    def mirror(self, x: Tensor) -> Tensor:
        """Return the mirror image of ``x``, moved inside the set if it is not."""

    @abstractmethod
    def point(self, z: Tensor) -> Tensor:
        """Return the point whose mirror image is ``z``."""

    @abstractmethod
    def descend(self, z: Tensor, move: Tensor) -> Tensor:
        """Return the mirror image of argminₓ ⟨move, x⟩ + D(x, point(z))."""

    def log_mobility(self, z: Tensor) -> Tensor | None:
        """log |d point / dz| up to a constant; ``None`` where that is constant."""
        return None

    def settle(self, z: Tensor, move: Tensor) -> Tensor:
        """``descend``, with the derivative that it has as a map of points.

        On an active constraint the point comes to rest while its mirror image drifts on. Linearised in
        the mirror domain, that would give the gradient of the unconstrained problem (section 7.1).
        """
        new = self.descend(z, move)
        before, after = self.log_mobility(z.detach()), self.log_mobility(new.detach())
        if before is None or after is None:
            return new
        return torch.lerp(new.detach(), new, (after - before).clamp_max(0).exp())


class Euclidean(Distance):
    """ψ(x) = ½‖x‖² (Example 3): a gradient step, then ``project`` if one is given."""

    def __init__(self, project: Callable[[Tensor], Tensor] | None = None) -> None:
        self.project = project

    def mirror(self, x: Tensor) -> Tensor:
        return self.project(x) if self.project else x

    def point(self, z: Tensor) -> Tensor:
        return z

    def descend(self, z: Tensor, move: Tensor) -> Tensor:
        return self.mirror(z - move)


class Entropy(Distance):
    """ψ(x) = bound · Σ x log x on x ≥ 0 (Examples 5 and 7): x ← x · exp(−move / bound).

    It is 1-strongly convex up to x = ``bound``.
    """

    def __init__(self, bound: Scalar = 1.0) -> None:
        self.bound = bound

    def mirror(self, x: Tensor) -> Tensor:
        return (x / self.bound).clamp_min(1e-6).log()

    def point(self, z: Tensor) -> Tensor:
        return self.bound * z.exp()

    def descend(self, z: Tensor, move: Tensor) -> Tensor:
        return (z - move / self.bound).clamp_min(-_DEPTH)

    def log_mobility(self, z: Tensor) -> Tensor:
        return z


class SimplexEntropy(Entropy):
    """ψ(x) = Σ x log x on the simplex over ``axes`` (Example 8): x ← x · exp(−move), normalised."""

    def __init__(self, axes: Sequence[int] = (-2, -1)) -> None:
        super().__init__()
        self.axes = tuple(axes)

    def mirror(self, x: Tensor) -> Tensor:
        return self._normalise(super().mirror(x))

    def descend(self, z: Tensor, move: Tensor) -> Tensor:
        return self._normalise(z - move).clamp_min(-_DEPTH)

    def _normalise(self, z: Tensor) -> Tensor:
        return z - z.logsumexp(self.axes, keepdim=True)


class IntervalEntropy(Distance):
    """ψ(x) ∝ Σ (x − lower) log(x − lower) + (upper − x) log(upper − x) (Examples 4, 6, 9 and 10).

    The point is centre + radius · tanh z. The bounds may differ from pixel to pixel, and may coincide.
    """

    def __init__(self, lower: Scalar = -1.0, upper: Scalar = 1.0) -> None:
        self.centre, self.radius = (upper + lower) / 2, (upper - lower) / 2

    def mirror(self, x: Tensor) -> Tensor:
        inside = (x - self.centre) / like(self.radius, x).clamp_min(1e-12)
        return inside.clamp(-1 + 1e-6, 1 - 1e-6).atanh()

    def point(self, z: Tensor) -> Tensor:
        return self.centre + self.radius * z.tanh()

    def descend(self, z: Tensor, move: Tensor) -> Tensor:
        radius = like(self.radius, z)
        widest = peak(radius).clamp_min(1e-12)
        return (z - move * (radius / widest / widest)).clamp(-_DEPTH / 2, _DEPTH / 2)

    def log_mobility(self, z: Tensor) -> Tensor:
        return 2 * (z - softplus(2 * z))
