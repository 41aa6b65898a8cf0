"""Forward-backward splitting, accelerated or with a Bregman distance."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..backend.batch import counter, per_item
from ..operators import Identity
from ..operators.base import dot, peak
from ..problems import Problem
from ..terms import Distance, Euclidean, Term
from ..terms.base import Scalar
from .base import Solver
from .settings import Setting, check_steps, choose_distance, scheduled


class _Plan(NamedTuple):
    problem: Problem
    smooth: tuple[Term, ...]
    nonsmooth: Term | None
    distance: Distance
    steps: Tensor


class ForwardBackwardState(NamedTuple):
    mirror: Tensor
    ahead: Tensor
    """The extrapolated mirror image, from which the next step starts."""
    taken: Tensor
    run: Tensor
    """Steps since the momentum last restarted."""


def extrapolate(previous: Tensor, x: Tensor, taken: Scalar) -> Tensor:
    """FISTA's next starting point: past ``x`` by n / (n + 3) of its stride, n being the earlier steps."""
    return torch.lerp(previous, x, 1 + taken / (taken + 3))


class ForwardBackward(Solver[_Plan, ForwardBackwardState]):
    """Gradient steps on the smooth terms f, and a prox for the rest g::

        x ← argminₚ g(p) + ⟨∇f(x), p⟩ + D(p, x) / step

    This is (13) of Ochs, Ranftl, Brox and Pock, "Techniques for Gradient Based Bilevel Optimization with
    Nonsmooth Lower Level Problems". g is the constraint, and with the Euclidean distance may also hold one
    pointwise term on x itself. It is a poor choice for barely smoothed TV, which forces tiny steps.

    Call it on a ``core.Problem`` to get a ``core.Solution``; see ``core.Solver.forward``.

    Args:
        step: the paper's α; 1/L unless given. A vector holds one for each iteration. To learn it,
            pass a module that returns it, such as ``nn.Positive``.
        distance: D: ``"euclidean"``, ``"entropy"`` or a ``terms.Distance``. ``"entropy"`` picks the one that
            suits the constraint and makes the step smooth.
        accelerate: add Nesterov's momentum (FISTA), restarted when it points uphill. The default
            for the Euclidean distance, and not defined for others.

    Raises:
        ValueError: ``step`` is not positive, or ``accelerate`` is set with another distance than the
            Euclidean. A call also raises it if the distance or a term does not suit the method.
    """

    def __init__(
        self,
        *,
        step: Scalar | nn.Module | None = None,
        distance: str | Distance = "euclidean",
        accelerate: bool | None = None,
    ) -> None:
        super().__init__()
        euclidean = distance == "euclidean" or isinstance(distance, Euclidean)
        if accelerate and not euclidean:
            raise ValueError("accelerate applies only to the Euclidean distance")
        self.step_size, self.distance = Setting("step", step), distance
        self.accelerate = euclidean if accelerate is None else accelerate

    def prepare(self, problem: Problem) -> _Plan:
        distance = choose_distance(self.distance, problem)
        nonsmooth = [term for term in problem.terms if not term.smooth]
        simple = (
            len(nonsmooth) == 1 and isinstance(nonsmooth[0].operator, Identity) and not problem.domain.tied
        )
        if nonsmooth and not (simple and isinstance(distance, Euclidean)):
            raise ValueError(
                f"ForwardBackward needs a gradient, which {type(nonsmooth[-1]).__name__} lacks; "
                "use ADMM or PrimalDual, or give the term some smoothing"
            )
        smooth = tuple(term for term in problem.terms if term.smooth)
        given = self.step_size.schedule(problem.initial)
        if given is None:
            steps = 1 / peak(problem.majorant(smooth)).flatten(1).clamp_min(1e-12)
        else:
            steps = given[None]
            bounded = all(term.curvature() is not None for term in smooth)
            check_steps(steps, peak(problem.majorant(smooth)) if bounded else given.new_zeros(()), distance)
        return _Plan(problem, smooth, nonsmooth[0] if nonsmooth else None, distance, steps)

    def start(self, plan: _Plan) -> ForwardBackwardState:
        mirror = plan.distance.mirror(plan.problem.initial)
        return ForwardBackwardState(mirror, mirror, counter(mirror), counter(mirror))

    def step(self, plan: _Plan, state: ForwardBackwardState) -> ForwardBackwardState:
        mirror = plan.distance.descend(state.ahead, self._move(plan, state.ahead, state.taken))
        if not self.accelerate:
            return ForwardBackwardState(mirror, mirror, state.taken + 1, state.run)
        run = (state.run + 1) * (dot(state.ahead - mirror, mirror - state.mirror).flatten() <= 0)
        ahead = extrapolate(state.mirror, mirror, per_item((run - 1).clamp_min(0).to(mirror.dtype), mirror))
        return ForwardBackwardState(mirror, ahead, state.taken + 1, run)

    def stationary_step(self, plan: _Plan, state: ForwardBackwardState) -> ForwardBackwardState:
        mirror = plan.distance.settle(state.mirror, self._move(plan, state.mirror, state.taken))
        return state._replace(mirror=mirror, ahead=mirror)

    def read(self, plan: _Plan, state: ForwardBackwardState) -> Tensor:
        return plan.problem.domain.tie(plan.distance.point(state.mirror))

    def _move(self, plan: _Plan, mirror: Tensor, taken: Tensor) -> Tensor:
        x, step = plan.distance.point(mirror), scheduled(plan.steps, taken, mirror)
        move = step * plan.problem.gradient(plan.problem.domain.tie(x), plan.smooth)
        return move if plan.nonsmooth is None else move + plan.nonsmooth.excess((x - move,), step)[0]
