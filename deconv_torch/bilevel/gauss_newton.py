"""Damped Gauss-Newton for a few parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import DivergenceError
from ..problems import Status
from ..terms import Box
from .projected_gradient import Descent

Batched = Callable[[Tensor], Tensor]
"""A function of several parameter vectors ``(K, P)`` at once, with a row of output for each."""


class Tuning(NamedTuple):
    """The constants of ``GaussNewton``, all set by hand."""

    trials: int = 6  # step lengths that the line search tries
    damping: float = 1e-6  # the share of the trace of JᵀJ that is added to its diagonal
    difference: float = 1e-2  # the step of central differences, for parameters of about unit size


TUNING = Tuning()


def central_differences(residuals: Batched, parameters: Tensor, step: float = TUNING.difference) -> Tensor:
    """The derivative of ``residuals`` in each of the ``parameters`` ``(P,)``, as ``(P, N)``, in one batch."""
    moves = step * torch.eye(len(parameters), dtype=parameters.dtype, device=parameters.device)
    ahead, behind = residuals(parameters + torch.cat([moves, -moves])).chunk(2)
    return (ahead - behind) / (2 * step)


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
        monitor: Callable[[Tensor], dict[str, float]] | None = None,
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
        value = finite(residual.square().sum())
        history: dict[str, list[float]] = {}
        record(history, point, value, monitor)
        for count in range(1, iterations + 1):
            if renewed := renew and renew(point):
                residuals, residual = renewed, renewed(point[None])[0].double()
                value = float(residual.square().sum())
            slopes = central_differences(residuals, point) if jacobian is None else jacobian(point)
            whole, promised = self._direction(point, slopes.double(), residual)
            direction = (whole / (whole.abs().max() / self.largest_step).clamp_min(1)).to(point)
            # Near a minimum f is quadratic, so it fixes p to half the digits.
            rounding = torch.finfo(point.dtype).eps ** 0.5
            settled = promised <= max(self.tolerance, rounding) * value
            settled = settled or torch.allclose(point + whole.to(point), point, rounding, rounding)
            for halving in range(TUNING.trials):
                trial = self.bounds.project(point + direction / 2**halving)
                residual = residuals(trial[None])[0].double()
                if (lower := float(residual.square().sum())) < value:
                    break
            else:
                return Descent(point, Status.CONVERGED if settled else Status.STALLED, count, history)
            settled = settled or halving > 0 or trial.equal(point + whole.to(point))
            point, value, gain = trial, lower, value - lower
            record(history, point, value, monitor)
            if settled and gain <= self.tolerance * value:
                return Descent(point, Status.CONVERGED, count, history)
        return Descent(point, Status.MAX_ITERATIONS, iterations, history)

    def _direction(self, point: Tensor, slopes: Tensor, residual: Tensor) -> tuple[Tensor, float]:
        """The step in the parameters that no bound holds, and its promised gain. Idle ones are damped."""
        gradient = slopes @ residual
        free = self.bounds.project(point - (1 + point.abs()) * gradient.sign().to(point)) != point
        normal = (slopes @ slopes.T) * free * free[:, None]
        damping = (TUNING.damping * normal.trace() + 1e-300).expand(len(point))
        direction = -torch.linalg.solve(normal + damping.diag(), gradient * free)
        return direction, -float(gradient @ direction)


def finite(value: Tensor) -> float:
    """The objective at the start, which must be a number."""
    if not value.isfinite():
        raise DivergenceError("the objective is not finite at the start")
    return float(value)


def record(
    history: dict[str, list[float]],
    point: Tensor,
    value: float,
    monitor: Callable[[Tensor], dict[str, float]] | None,
) -> None:
    """Add a point to ``history``."""
    for name, number in ({"objective": value} | (monitor(point) if monitor else {})).items():
        history.setdefault(name, []).append(number)
