"""Preconditioned conjugate gradients for quadratic problems."""

import torch

from ..operators.base import dot, total
from ..problems import Problem
from ..problems.linear import CGState, cg_start, cg_step
from ..terms import GaussianData, Tikhonov
from .base import Solver
from .wiener import FilterPlan


class ConjugateGradient(Solver[FilterPlan, CGState]):
    """Solves the normal equations Σ AᵢᵀWᵢ(Aᵢ x − tᵢ) = 0 of ``GaussianData`` and ``Tikhonov`` terms.

    The Wiener filter preconditions it, so the iterations go into margins and masks alone. A warm start
    is valid only for the same problem; for a changed one, pass the old minimiser as its ``initial``.

    It takes no arguments. Call it on a ``core.Problem`` to get a ``core.Solution``; see
    ``core.Solver.forward``.

    Raises:
        ValueError: at a call, the problem has a constraint or any other term.
    """

    def prepare(self, problem: Problem) -> FilterPlan:
        if not all(isinstance(term, (GaussianData, Tikhonov)) for term in problem.terms):
            raise ValueError("ConjugateGradient needs GaussianData and Tikhonov terms alone; use ADMM")
        return FilterPlan.of(problem, "ConjugateGradient")

    def start(self, plan: FilterPlan) -> CGState:
        x = plan.problem.project(plan.problem.initial)
        return cg_start(x, -plan.problem.gradient(x), plan.filter)

    def step(self, plan: FilterPlan, state: CGState) -> CGState:
        def product(v: torch.Tensor) -> torch.Tensor:
            terms = [term for term in plan.problem.terms if isinstance(term, (GaussianData, Tikhonov))]
            return plan.problem.domain.tie(total(t.operator.adjoint(t.weigh(t.operator(v))) for t in terms))

        # Near rounding level the recurrence is noise, and so would its derivative be.
        noise = (100 * torch.finfo(state.x.dtype).eps) ** 2 * dot(state.x, state.x)
        active = dot(state.direction, state.direction) > noise
        if not torch.is_grad_enabled():
            return cg_step(product, plan.filter, state, active)
        # For autograd, each step must depend on the data. So it takes the true residual, and an item that has
        # converged goes on taking Wiener steps.
        residual = -plan.problem.gradient(state.x)
        new = cg_step(product, plan.filter, state._replace(residual=residual), active)
        return new._replace(x=torch.where(active, new.x, state.x + new.direction))

    def stationary_step(self, plan: FilterPlan, state: CGState) -> CGState:
        return CGState(plan.descend(state.x), *(torch.zeros_like(field) for field in state[1:]))
