"""The Wiener filter."""

from typing import NamedTuple

from torch import Tensor

from ..operators.fourier import multiply
from ..problems import Problem
from ..problems.problem import safe_inverse
from .base import Solver


class FilterPlan(NamedTuple):
    """A smooth problem, and the inverse of the convolution that bounds its Hessian."""

    problem: Problem
    gain: Tensor

    @classmethod
    def of(cls, problem: Problem, solver: str) -> "FilterPlan":
        if not problem.smooth:
            raise ValueError(f"{solver} needs smooth terms and no constraint; use ADMM")
        return cls(problem, safe_inverse(problem.majorant()))

    def filter(self, residual: Tensor) -> Tensor:
        return self.problem.domain.tie(multiply(residual, self.gain))

    def descend(self, x: Tensor) -> Tensor:
        """Minimise the bound that touches the energy at ``x``."""
        return x - self.filter(self.problem.gradient(x))


class WienerState(NamedTuple):
    x: Tensor


class Wiener(Solver[FilterPlan, WienerState]):
    """For ½‖psf ∗ x − y‖² + ½ w ‖A x‖², the filter X = conj(PSF) Y / (|PSF|² + w |A|²).

    One step is exact for periodic data without a mask. Otherwise each step fills the missing data in from
    the last estimate and filters again, which ``ConjugateGradient`` does in far fewer.

    It takes no arguments. Call it on a ``core.Problem`` to get a ``core.Solution``; see
    ``core.Solver.forward``.

    Raises:
        ValueError: at a call, the problem has a constraint, or a term without a Lipschitz gradient.
    """

    def prepare(self, problem: Problem) -> FilterPlan:
        return FilterPlan.of(problem, "Wiener")

    def start(self, plan: FilterPlan) -> WienerState:
        return WienerState(plan.problem.project(plan.problem.initial))

    def step(self, plan: FilterPlan, state: WienerState) -> WienerState:
        return WienerState(plan.descend(state.x))
