"""Projected gradient descent on a reduced objective whose smoothing is lowered as it goes."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import DivergenceError
from ..problems import Status
from ..terms import Constraint

Objective = Callable[[Tensor, float], Tensor]
"""From the parameters and the lower level's smoothing to the upper objective, differentiably."""
Monitor = Callable[[Tensor], dict[str, float]]


class Descent(NamedTuple):
    """Where an outer optimiser ended, and the history of its iterations."""

    parameters: Tensor
    status: Status
    iterations: int
    history: dict[str, list[float]]


class Move(NamedTuple):
    """One iteration: the next parameters and smoothing, and what was measured before the step."""

    parameters: Tensor
    smoothing: float
    record: dict[str, float]
    stationary: bool = False
    stalled: bool = False


def follow(
    moves: Iterator[Move],
    point: Tensor,
    iterations: int,
    monitor: Monitor | None = None,
    progress: Callable[[float], None] | None = None,
) -> Descent:
    """Take ``moves`` from ``point`` until one is stationary or stalled, and keep their records."""
    if iterations < 1:
        raise ValueError(f"iterations must be at least 1; got {iterations}")
    rows = []
    for count, move in enumerate(islice(moves, iterations), 1):
        rows.append({"iteration": count} | move.record | (monitor(point) if monitor else {}))
        point = move.parameters
        if progress:
            progress(count / iterations)
        if move.stationary or move.stalled:
            break
    unfinished = Status.STALLED if move.stalled else Status.MAX_ITERATIONS
    status = Status.CONVERGED if move.stationary else unfinished
    return Descent(point, status, count, {key: [row[key] for row in rows] for key in rows[0]})


class _Point(NamedTuple):
    """Parameters at which the objective and its gradient were evaluated, under some smoothing."""

    parameters: Tensor
    smoothing: float
    value: float
    gradient: Tensor


@dataclass
class _BarzilaiBorwein:
    """The first trial step of each line search: ⟨s, s⟩ / ⟨s, y⟩ for the last move s and the change y of the
    gradient over it, or else the last ``step`` that was accepted.

    The first move is left out: it is the longest, and says little of the curvature where it ends.
    """

    step: float
    searches: int = 0
    last: _Point | None = None

    def propose(self, at: _Point) -> float:
        last, self.last, self.searches = self.last, at, self.searches + 1
        if last is None or self.searches <= 2 or last.smoothing != at.smoothing:
            return self.step
        move = at.parameters - last.parameters
        curvature = float((move * (at.gradient - last.gradient)).sum())
        return float(move.square().sum()) / curvature if curvature > 0 else 2 * self.step


@dataclass(frozen=True, kw_only=True)
class ProjectedGradient:
    """Algorithm 6.2 of Hintermüller and Wu, "Bilevel optimization for calibrating point spread functions in
    blind deconvolution"::

        h ← P(h − τ ∇J_γ(h)),    τ the first of τ₀, τ₀/2, ... that meets Armijo's condition

    Here h holds the parameters, and J_γ is the objective when the lower level is smoothed by γ. Run it with
    ``minimize``. The paper always takes τ₀ = τ̄. Here only the first search does, and later ones start from
    Barzilai and Borwein's estimate of the curvature, which spares most trials and most iterations.

    Once the proximity κ = ‖P(h − τ̄ ∇J_γ) − h‖ is at most σ γ, or no step descends, γ is halved instead.
    At the last γ that ends the descent: as ``STALLED`` if the line search failed though its shortest step
    promised more than rounding. The defaults of γ and σ are the paper's; the others are set by hand.

    Args:
        constraint: the feasible set, with projection P.
        step: τ̄, the first step length.
        smoothing: the first γ.
        final_smoothing: the last γ.
        proximity: σ, the factor in the test that lowers γ.
        decrease: the share of the promised decrease that a step must deliver.
        least_step: the line search gives up below this share of τ̄, and starts at τ̄ / least_step at most.

    Raises:
        ValueError: a number is not positive and finite, or ``final_smoothing`` is above ``smoothing``.
    """

    constraint: Constraint
    step: float
    smoothing: float = 0.05
    final_smoothing: float = 0.001
    proximity: float = 0.01
    decrease: float = 0.01
    least_step: float = 1e-3

    def __post_init__(self) -> None:
        for name in "step", "smoothing", "final_smoothing", "proximity", "decrease", "least_step":
            if not 0 < getattr(self, name) < math.inf:
                raise ValueError(f"{name} must be positive and finite; got {getattr(self, name)}")
        if self.final_smoothing > self.smoothing:
            raise ValueError(f"final_smoothing={self.final_smoothing} is above smoothing={self.smoothing}")

    def minimize(
        self,
        objective: Objective,
        start: Tensor,
        *,
        iterations: int = 100,
        monitor: Monitor | None = None,
        progress: Callable[[float], None] | None = None,
    ) -> Descent:
        """Descend from ``start``.

        The history has each iteration's ``objective``, ``smoothing``, ``proximity`` and ``step``, and what
        ``monitor`` makes of the parameters that it began with.

        Args:
            objective: ``objective(parameters, smoothing)``, which returns a differentiable scalar.
            start: the first parameters, of any shape.
            iterations: the largest number of steps.
            monitor: from the parameters to numbers for the history.
            progress: called with the fraction of the iterations that is done.

        Returns:
            A ``Descent``, with the final ``parameters``, the ``status``, the number of ``iterations`` and the
            ``history``.

        Raises:
            ValueError: ``iterations`` is below 1.
            DivergenceError: the objective or its gradient is not finite.
        """
        point = self.constraint.project(start.detach())
        return follow(self._moves(objective, point), point, iterations, monitor, progress)

    def _moves(self, objective: Objective, point: Tensor) -> Iterator[Move]:
        move, rule = Move(point, self.smoothing, {}), _BarzilaiBorwein(self.step)
        while True:
            yield (move := self._smoothed_move(objective, move.parameters, move.smoothing, rule))

    def _smoothed_move(
        self, objective: Objective, point: Tensor, smoothing: float, rule: _BarzilaiBorwein
    ) -> Move:
        at, proximity = self._differentiate(*_evaluate(objective, point, smoothing), smoothing)
        step, stationary = 0.0, proximity <= self.proximity * smoothing
        if not stationary:
            point, step = self._line_search(objective, at, rule)
        record = {"objective": at.value, "smoothing": smoothing, "proximity": proximity, "step": step}
        if step or smoothing > self.final_smoothing:
            return Move(point, smoothing if step else max(smoothing / 2, self.final_smoothing), record)
        shortest = self.constraint.project(point - self.least_step * self.step * at.gradient) - point
        rounding = 10 * torch.finfo(point.dtype).eps * abs(at.value)
        stationary = stationary or -float((at.gradient * shortest).sum()) <= rounding
        return Move(point, smoothing, record, stationary, stalled=not stationary)

    def _differentiate(self, value: Tensor, leaf: Tensor, smoothing: float) -> tuple[_Point, float]:
        """The point ``leaf``, at which the objective has this ``value``, and its proximity κ."""
        (gradient,), point = torch.autograd.grad(value, leaf), leaf.detach()
        if not (value.isfinite() and gradient.isfinite().all()):
            raise DivergenceError("the objective or its gradient is not finite")
        stride = self.constraint.project(point - self.step * gradient) - point
        return _Point(point, smoothing, float(value.detach()), gradient), float(stride.norm())

    @torch.no_grad()
    def _line_search(self, objective: Objective, at: _Point, rule: _BarzilaiBorwein) -> tuple[Tensor, float]:
        """The parameters that Armijo's condition accepts and their step, or the old ones and 0."""
        point, smoothing, value, gradient = at
        shortest, longest = self.least_step * self.step, self.step / self.least_step
        step = min(max(rule.propose(at), shortest), longest)
        while step >= shortest:
            trial = self.constraint.project(point - step * gradient)
            if objective(trial, smoothing) <= value + self.decrease * (gradient * (trial - point)).sum():
                rule.step = step
                return trial, step
            step /= 2
        return point, 0.0


@dataclass(frozen=True, kw_only=True)
class HybridProjectedGradient(ProjectedGradient):
    """Algorithm 5.5 of Hintermüller and Wu, "Bilevel optimization for calibrating point spread functions in
    blind deconvolution".

    It steps along the gradient of the unsmoothed objective, ``objective(parameters, 0.0)``. It takes a step
    of ``ProjectedGradient`` instead if the biactive set is not empty, if the objective is above its value
    before the last unsmoothed step, or if the line search fails. The paper then solves without smoothing
    again at the next point, nearly always in vain; here that waits until γ has fallen. The history's
    ``smoothing`` is 0 for an unsmoothed step.

    Args:
        tolerance: the proximity at which an unsmoothed step ends the descent; the default is set by hand.
        constraint, step, smoothing, final_smoothing, proximity, decrease, least_step: as for
            ``ProjectedGradient``.
        biactive: a function that says whether the lower level, as last solved without smoothing, has a pixel
            with ∇u = 0 and ``|p| = 1``. The objective has no gradient there.

    Raises:
        ValueError: as for ``ProjectedGradient``.
    """

    biactive: Callable[[], bool]
    tolerance: float = 1e-6

    def _moves(self, objective: Objective, point: Tensor) -> Iterator[Move]:
        smoothing, ceiling, rule = self.smoothing, math.inf, _BarzilaiBorwein(self.step)
        refused_at = None  # the smoothing at which an unsmoothed step last failed
        while True:
            waiting = smoothing == refused_at
            move = None if waiting else self._exact_move(objective, point, smoothing, ceiling, rule)
            if move is None:
                move, refused_at = self._smoothed_move(objective, point, smoothing, rule), smoothing
            else:
                ceiling = move.record["objective"]
            yield move
            point, smoothing = move.parameters, move.smoothing

    def _exact_move(
        self, objective: Objective, point: Tensor, smoothing: float, ceiling: float, rule: _BarzilaiBorwein
    ) -> Move | None:
        value, leaf = _evaluate(objective, point, 0.0)
        if value > ceiling or self.biactive():
            return None
        at, proximity = self._differentiate(value, leaf, 0.0)
        record = {"objective": at.value, "smoothing": 0.0, "proximity": proximity, "step": 0.0}
        if proximity <= self.tolerance:
            return Move(point, smoothing, record, stationary=True)
        point, step = self._line_search(objective, at, rule)
        return Move(point, smoothing, record | {"step": step}) if step else None


@torch.enable_grad()
def _evaluate(objective: Objective, point: Tensor, smoothing: float) -> tuple[Tensor, Tensor]:
    """The objective with its autograd graph, and the leaf that stands for ``point`` in it."""
    leaf = point.detach().requires_grad_()
    return objective(leaf, smoothing), leaf
