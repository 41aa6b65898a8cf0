"""Damped Gauss-Newton for a few parameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import DivergenceError
from ..problems import Status
from ..terms import Box
from .projected_gradient import Descent, Monitor

Batched = Callable[[Tensor], Tensor]
"""A function of several parameter vectors ``(K, P)`` at once, with a row of output for each."""


class Tuning(NamedTuple):
    """The constants of ``GaussNewton``, all set by hand."""

    trials: int = 6  # step lengths that the line search tries
    damping: float = 1e-6  # the share of the trace of JᵀJ that is added to its diagonal
    difference: float = 1e-2  # the step of central differences, for parameters of about unit size


TUNING = Tuning()


def central_differences(residuals: Batched, parameters: Tensor) -> Tensor:
    """The derivative of ``residuals`` in each of the ``parameters`` ``(P,)``, as ``(P, N)``, in one batch."""
    moves = TUNING.difference * torch.eye(len(parameters), dtype=parameters.dtype, device=parameters.device)
    ahead, behind = residuals(parameters + torch.cat([moves, -moves])).chunk(2)
    return (ahead - behind) / (2 * TUNING.difference)


@dataclass(frozen=True, kw_only=True)
class GaussNewton:
    """Minimises f(p) = ‖r(p)‖² over a box::

        d = argmin ‖J d + r‖,    p ← P(p + τ d),    τ the first of 1, ½, ... that lowers f

    J is the Jacobian of r. Run it with ``minimize``. It has converged once
    ``|fₖ₊₁ − fₖ| ≤ tolerance · fₖ₊₁``, unless only ``largest_step`` or a bound kept the gain small. If no
    step descends it has ``STALLED``, unless d promised as little, or is lost in rounding. It finds the
    nearest local minimum; for a rough objective use ``ImplicitFiltering``.

    Args:
        bounds: the feasible set, with projection P.
        tolerance: the relative change in f that ends the descent. The paper in ``VariableProjection`` takes
            half the noise level.
        largest_step: d is shortened until no parameter moves further. Both defaults are set by hand.
    """

    bounds: Box = Box(None, None)  # noqa: RUF009
    tolerance: float = 1e-6
    largest_step: float = 0.5

    @torch.no_grad()
    def minimize(
        self,
        residuals: Batched,
        start: Tensor,
        *,
        jacobian: Callable[[Tensor], Tensor] | None = None,
        renew: Callable[[Tensor], Batched | None] | None = None,
        iterations: int = 30,
        monitor: Monitor | None = None,
    ) -> Descent:
        """Descend from ``start`` ``(P,)``.

        Args:
            residuals: from ``(K, P)`` to ``(K, N)``.
            start: the first parameters, ``(P,)``.
            jacobian: from ``(P,)`` to ``(P, N)``; central differences unless given.
            renew: from the parameters to the residuals for the next step, where those rest on a choice that
                is made once a step; ``None`` keeps them.
            iterations: the largest number of steps.
            monitor: from the parameters to numbers for the history, called at the start and after each step.

        Returns:
            A ``Descent``, with the final ``parameters``, the ``status``, the number of ``iterations`` and the
            ``history``.

        Raises:
            DivergenceError: the objective is not finite at the start.
        """
        point = self.bounds.project(start)
        residual = residuals(point[None])[0].double()
        value = float(residual.square().sum())
        history = History(point, value, monitor)
        for count in range(1, iterations + 1):
            if renewed := renew and renew(point):
                residuals, residual = renewed, renewed(point[None])[0].double()
                value = float(residual.square().sum())
            slopes = central_differences(residuals, point) if jacobian is None else jacobian(point)
            whole, promised = self._direction(point, slopes.double(), residual)
            direction = (whole / (whole.abs().max() / self.largest_step).clamp_min(1)).to(point)
            # Near a minimum f is quadratic, so its values determine only half the digits of p.
            rounding = torch.finfo(point.dtype).eps ** 0.5
            settled = promised <= max(self.tolerance, rounding) * value
            settled = settled or torch.allclose(point + whole.to(point), point, rounding, rounding)
            for halving in range(TUNING.trials):
                trial = self.bounds.project(point + direction / 2**halving)
                residual = residuals(trial[None])[0].double()
                if (lower := float(residual.square().sum())) < value:
                    break
            else:
                return Descent(point, Status.CONVERGED if settled else Status.STALLED, count, history.lists)
            settled = settled or halving > 0 or trial.equal(point + whole.to(point))
            point, value, gain = trial, lower, value - lower
            history.add(point, value)
            if settled and gain <= self.tolerance * value:
                return Descent(point, Status.CONVERGED, count, history.lists)
        return Descent(point, Status.MAX_ITERATIONS, iterations, history.lists)

    def _direction(self, point: Tensor, slopes: Tensor, residual: Tensor) -> tuple[Tensor, float]:
        """The damped Gauss-Newton step in the parameters that no bound holds, and its promised gain."""
        gradient = slopes @ residual
        free = self.bounds.project(point - (1 + point.abs()) * gradient.sign().to(point)) != point
        normal = (slopes @ slopes.T) * free * free[:, None]
        damping = (TUNING.damping * normal.trace() + 1e-300).expand(len(point))
        direction = -torch.linalg.solve(normal + damping.diag(), gradient * free)
        return direction, -float(gradient @ direction)


class History:
    """The objective, and what ``monitor`` returns, at the start of a descent and after each step."""

    def __init__(self, start: Tensor, value: float, monitor: Monitor | None) -> None:
        if not math.isfinite(value):
            raise DivergenceError("the objective is not finite at the start")
        self.monitor = monitor
        self.lists: dict[str, list[float]] = {}
        self.add(start, value)

    def add(self, point: Tensor, value: float) -> None:
        for name, number in ({"objective": value} | (self.monitor(point) if self.monitor else {})).items():
            self.lists.setdefault(name, []).append(number)
