"""Implicit filtering: descent along differences so wide that they step over small local minima."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..problems import Status
from ..terms import Box
from .gauss_newton import Batched, History
from .projected_gradient import Descent, Monitor


@dataclass(frozen=True, kw_only=True)
class ImplicitFiltering:
    """Kelley's implicit filtering, for f = smooth + small and rough, over a box.

    Run it with ``minimize``. Each iteration evaluates the stencil P(p ± h eᵢ) as one batch. Its first and
    second differences give a Newton step, and the best of that step and the stencil becomes the next point.
    The scale h moves on to the next when the centre beats its whole stencil, the step is shorter than h, or f
    falls by less than ``tolerance`` of itself in a step that ``reach`` did not cut short. It has ``STALLED``
    if f is not finite on the last stencil. All defaults are set by hand.

    Args:
        bounds: the feasible set, with projection P. No point outside it is evaluated.
        scales: the values of h, falling, in the parameters' units.
        tolerance: the relative fall in f below which the next scale is taken.
        reach: the Newton step is at most this many times h.

    Raises:
        ValueError: ``scales`` is empty, or a scale or ``reach`` is not positive.
    """

    bounds: Box = Box(None, None)  # noqa: RUF009
    scales: Sequence[float] = tuple(2.0**-n for n in range(1, 8))
    tolerance: float = 0.0
    reach: float = 3.0

    def __post_init__(self) -> None:
        if not self.scales or min(*self.scales, self.reach) <= 0:
            raise ValueError(
                f"scales must be positive numbers, as must reach; got {self.scales}, {self.reach}"
            )

    @torch.no_grad()
    def minimize(
        self, objective: Batched, start: Tensor, *, iterations: int = 30, monitor: Monitor | None = None
    ) -> Descent:
        """Descend from ``start`` ``(P,)``; ``objective`` maps ``(K, P)`` to ``(K,)``. See ``GaussNewton``.

        Args:
            objective: f, evaluated for K parameter vectors at once.
            start, iterations, monitor: as for ``GaussNewton.minimize``.

        Returns:
            A ``Descent``, with the final ``parameters``, the ``status``, the number of ``iterations`` and the
            ``history``.

        Raises:
            DivergenceError: the objective is not finite at the start.
        """
        point, scales = self.bounds.project(start), list(self.scales)
        value = float(objective(point[None])[0])
        history = History(point, value, monitor)
        axes = torch.eye(len(point), dtype=point.dtype, device=point.device)
        for count in range(1, iterations + 1):
            stencil = self.bounds.project(point + scales[0] * torch.cat([axes, -axes]))
            values = objective(stencil).double()
            step, capped = _newton((stencil - point).sum(1), values - value, self.reach * scales[0])
            trial = self.bounds.project(point + step.to(point))[None]
            points, values = torch.cat([stencil, trial]), torch.cat([values, objective(trial).double()])
            best = int(values.nan_to_num(torch.inf).argmin())
            settled = not (values[:-1] < value).any() or step.abs().max() < scales[0]
            if not (capped and best == len(stencil)):
                settled = settled or value - values[best] < self.tolerance * abs(value)
            if values[best] < value:
                point, value = points[best], float(values[best])
            history.add(point, value)
            if settled:
                scales.pop(0)
            if not scales:
                status = Status.CONVERGED if values[:-1].isfinite().all() else Status.STALLED
                return Descent(point, status, count, history.lists)
        return Descent(point, Status.MAX_ITERATIONS, iterations, history.lists)


def _newton(moves: Tensor, rises: Tensor, reach: float) -> tuple[Tensor, bool]:
    """The step toward the lowest point of each axis's parabola, and whether ``reach`` cut it short.

    A bound may have shortened one arm to nothing.
    """
    (ahead, behind), slopes = moves.double().chunk(2), rises / moves
    forward, backward = slopes.chunk(2)
    curvature = (2 * (forward - backward) / (ahead - behind)).nan_to_num(0.0, 0.0, 0.0)
    slope = torch.where(forward.isfinite(), forward - curvature * ahead / 2, backward)
    step = (-slope / curvature.maximum(slope.abs() / reach)).nan_to_num(0.0, 0.0, 0.0)
    return step, bool(((curvature > 0) & (slope.abs() > reach * curvature)).any())
