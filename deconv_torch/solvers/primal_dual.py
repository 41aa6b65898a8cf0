"""The primal-dual method of Chambolle and Pock, with Bregman distances."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..backend.batch import counter, per_item
from ..backend.fusion import fusable
from ..operators import Field
from ..operators.base import peak, total
from ..problems import Problem
from ..terms import Distance, IntervalEntropy, Term
from ..terms.base import Scalar, like
from .base import Solver
from .settings import TUNING, Setting, check_steps, choose_distance, penalties, scheduled


class _Dual(NamedTuple):
    """A term in its dual form. Its variable is held as p/σ, which has the image's units."""

    term: Term
    step: Tensor
    boxes: tuple[Distance, ...]
    """The entropy of each component, or none for Euclidean steps."""
    target: Scalar


class _Plan(NamedTuple):
    problem: Problem
    explicit: tuple[Term, ...]
    duals: tuple[_Dual, ...]
    distance: Distance
    steps: Tensor


class PrimalDualState(NamedTuple):
    mirror: Tensor
    duals: tuple[Field, ...]
    x: Tensor
    """The latest iterate, or the average of all so far."""
    taken: Tensor


class PrimalDual(Solver[_Plan, PrimalDualState]):
    """Solves minₓ maxₚ ⟨K x, p⟩ + f(x) + g(x) − h*(p) with no linear solve::

        x⁺ = argminᵥ ⟨∇f(x) + Kᵀp, v⟩ + g(v) + D(v, x) / τ
        p⁺ = argminᵩ h*(q) − ⟨K (2x⁺ − x), q⟩ + D(q, p) / σ

    This is (14) of Ochs, Ranftl, Brox and Pock, "Techniques for Gradient Based Bilevel Optimization with
    Nonsmooth Lower Level Problems". g is the constraint, h the terms with a prox and f the others. Each
    term's σ is set so that (1/τ − L_f) ≥ ‖Σ σᵢ AᵢᵀAᵢ‖. It needs several times the iterations of ``ADMM``.

    Call it on a ``core.Problem`` to get a ``core.Solution``; see ``core.Solver.forward``.

    Args:
        step: τ; scaled from the data unless given. A vector holds one for each iteration. To learn it,
            pass a module that returns it, such as ``nn.Positive``.
        distance: D for x: ``"euclidean"``, ``"entropy"`` or a ``terms.Distance``. ``"entropy"`` picks the one
            that suits the constraint.
        dual_distance: ``"euclidean"``, or ``"entropy"`` for terms whose dual lives in a box (anisotropic
            TV, ``Sparsity``, ``L1Data``). Their update is then smooth with no smoothing (Example 11).
        ergodic: return the average of the iterates. It converges like 1/n, but does so even where
            nothing is strongly convex.

    Raises:
        ValueError: ``step`` is not positive, or ``dual_distance`` is unknown. A call also raises it if no
            term has a prox, or if a distance does not suit the problem.
    """

    def __init__(
        self,
        *,
        step: Scalar | nn.Module | None = None,
        distance: str | Distance = "euclidean",
        dual_distance: str = "euclidean",
        ergodic: bool = False,
    ) -> None:
        super().__init__()
        if dual_distance not in ("euclidean", "entropy"):
            raise ValueError(f'dual_distance must be "euclidean" or "entropy"; got {dual_distance!r}')
        self.step_size = Setting("step", step)
        self.distance, self.dual_distance, self.ergodic = distance, dual_distance, ergodic

    def prepare(self, problem: Problem) -> _Plan:
        x, distance = problem.initial, choose_distance(self.distance, problem)
        explicit = tuple(term for term in problem.terms if not term.proximal)
        proximal = [term for term in problem.terms if term.proximal]
        if not proximal:
            raise ValueError("PrimalDual needs a term with a prox; use ForwardBackward")
        lipschitz = peak(problem.majorant(explicit)) if explicit else like(0.0, x)
        sigmas = penalties(proximal, TUNING.dual_scale * problem.scale)
        coupling = peak(total(s * t.operator.gram(x) for s, t in zip(sigmas, proximal, strict=True)))
        coupling = (1 + TUNING.dual_margin) * coupling.clamp_min(1e-12)

        given = self.step_size.schedule(x)
        steps = 1 / (lipschitz + coupling).flatten(1) if given is None else given[None]
        if given is not None:
            check_steps(steps, lipschitz, distance)
            room = (1 / given.max() - lipschitz).clamp_min(TUNING.dual_margin / given.max())
            sigmas = [sigma * room / coupling for sigma in sigmas]
        duals = tuple(self._dual(term, sigma) for term, sigma in zip(proximal, sigmas, strict=True))
        if self.dual_distance == "entropy" and not any(dual.boxes for dual in duals):
            raise ValueError('dual_distance="entropy" needs anisotropic TV, Sparsity or L1Data, unsmoothed')
        return _Plan(problem, explicit, duals, distance, steps)

    def start(self, plan: _Plan) -> PrimalDualState:
        mirror = plan.distance.mirror(plan.problem.initial)
        x = plan.problem.domain.tie(plan.distance.point(mirror))
        duals = tuple(tuple(torch.zeros_like(c) for c in dual.term.operator(x)) for dual in plan.duals)
        return PrimalDualState(mirror, duals, x, counter(x))

    def step(self, plan: _Plan, state: PrimalDualState) -> PrimalDualState:
        new = _advance(plan, state, stationary=False)
        if not self.ergodic:
            return new
        return new._replace(x=torch.lerp(state.x, new.x, 1 / per_item(new.taken, new.x).to(new.x.dtype)))

    def stationary_step(self, plan: _Plan, state: PrimalDualState) -> PrimalDualState:
        return _advance(plan, state, stationary=True)

    def _dual(self, term: Term, sigma: Tensor) -> _Dual:
        box = term.dual_box() if self.dual_distance == "entropy" else None
        if box is None:
            return _Dual(term, sigma, (), 0.0)
        return _Dual(term, sigma, tuple(IntervalEntropy(-r / sigma, r / sigma) for r in box[0]), box[1])


def _advance(plan: _Plan, state: PrimalDualState, stationary: bool) -> PrimalDualState:
    problem, pairs = plan.problem, list(zip(plan.duals, state.duals, strict=True))
    x = problem.domain.tie(plan.distance.point(state.mirror))
    pull = total(dual.step * dual.term.operator.adjoint(_point(dual, p)) for dual, p in pairs)
    slope = problem.domain.tie(pull)
    if plan.explicit:
        slope = slope + problem.gradient(x, plan.explicit)
    descend = plan.distance.settle if stationary else plan.distance.descend
    mirror = descend(state.mirror, scheduled(plan.steps, state.taken, x) * slope)
    new = problem.domain.tie(plan.distance.point(mirror))
    ahead = torch.lerp(x, new, 2.0)
    duals = tuple(_ascend(dual, p, dual.term.operator(ahead), stationary) for dual, p in pairs)
    return PrimalDualState(mirror, duals, new, state.taken + 1)


def _point(dual: _Dual, p: Field) -> Field:
    return tuple(dual.boxes[i % len(dual.boxes)].point(c) for i, c in enumerate(p)) if dual.boxes else p


@fusable
def _ascend(dual: _Dual, p: Field, image: Field, stationary: bool) -> Field:
    pairs = list(zip(p, image, strict=True))
    if not dual.boxes:
        return dual.term.excess(tuple(a + b for a, b in pairs), 1 / dual.step)
    steps = [box.settle if stationary else box.descend for box in dual.boxes]
    return tuple(steps[i % len(steps)](a, dual.target - b) for i, (a, b) in enumerate(pairs))
