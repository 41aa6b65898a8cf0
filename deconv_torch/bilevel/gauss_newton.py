"""Damped Gauss-Newton for a few parameters."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core import Status
from ..errors import DivergenceError
from ..terms import Box
from .projected_gradient import Descent

Batched = Callable[[Tensor], Tensor]
"""A function of several parameter vectors ``(K, P)`` at once, with a row of output for each."""

_HALVINGS = 6


def central_differences(residuals: Batched, parameters: Tensor, step: float = 1e-2) -> Tensor:
    """The derivative of ``residuals`` in each of the ``parameters`` ``(P,)``, as ``(P, N)``, in one batch."""
    moves = step * torch.eye(len(parameters), dtype=parameters.dtype, device=parameters.device)
    ahead, behind = residuals(parameters + torch.cat([moves, -moves])).chunk(2)
    return (ahead - behind) / (2 * step)


@dataclass(frozen=True, kw_only=True)
class GaussNewton:
    """Minimises f(p) = ‖r(p)‖² over a box::

        d = argmin ‖J d + r‖,    p ← P(p + τ d),    τ the first of 1, ½, ... that lowers f

    It stops once |fₖ₊₁ − fₖ| ≤ tolerance · fₖ₊₁, or no step descends. It finds the nearest local minimum; for
    a rough objective use ``ImplicitFiltering``.

    Args:
        bounds: the feasible set, with projection P.
        tolerance: of the stopping rule. The paper in ``VariableProjection`` takes half the noise level.
        largest_step: d is shortened until no parameter moves further.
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
            jacobian: from ``(P,)`` to ``(P, N)``; central differences unless given.
            renew: from the parameters to the residuals for the next step, where those rest on a choice that
                is made once a step; ``None`` keeps them.
            monitor: from the parameters to numbers for the history, called at the start and after each step.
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
            direction = self._direction(point, slopes.double(), residual)
            for halving in range(_HALVINGS):
                trial = self.bounds.project(point + direction / 2**halving)
                residual = residuals(trial[None])[0].double()
                if (lower := float(residual.square().sum())) < value:
                    break
            else:
                return Descent(point, Status.CONVERGED, count, history)
            point, value, gain = trial, lower, value - lower
            record(history, point, value, monitor)
            if gain <= self.tolerance * value:
                return Descent(point, Status.CONVERGED, count, history)
        return Descent(point, Status.MAX_ITERATIONS, iterations, history)

    def _direction(self, point: Tensor, slopes: Tensor, residual: Tensor) -> Tensor:
        """The step in the parameters that no bound holds. Those that barely matter are damped."""
        gradient = slopes @ residual
        free = self.bounds.project(point - 1e-3 * gradient.sign().to(point)) != point
        normal = (slopes @ slopes.T) * free * free[:, None]
        damping = 1e-6 * normal.trace() + 1e-300
        direction: Tensor = -torch.linalg.solve(
            normal + torch.diag(damping.expand(len(point))), gradient * free
        )
        return (direction / (direction.abs().max() / self.largest_step).clamp_min(1)).to(point)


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
