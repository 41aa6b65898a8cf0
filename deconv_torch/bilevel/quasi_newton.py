"""L-BFGS to convergence, for reduced objectives that are cheap and have no constraint."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import LBFGS

from ..errors import DivergenceError
from ..problems import Status
from .projected_gradient import Descent


class Tuning(NamedTuple):
    """The constants of ``quasi_newton``, all set by hand, as are its defaults."""

    stretch: int = 10  # steps between two stopping tests
    memory: int = 20  # pairs of vectors that L-BFGS keeps
    evaluations: tuple[int, int] = (5, 20)  # a stretch may evaluate the objective a · steps + b times


TUNING = Tuning()


def quasi_newton(
    objective: Callable[[], Tensor],
    parameters: Iterable[Tensor],
    *,
    iterations: int = 100,
    tolerance: float = 1e-6,
    progress: Callable[[float], None] | None = None,
) -> Descent:
    """Minimise ``objective()`` in place, until ten steps gain less than the share ``tolerance``.

    L-BFGS hides a failed line search, so it has ``STALLED`` if a probe along the gradient then gains more.
    """
    leaves = list(parameters)
    optimizer = LBFGS(leaves, tolerance_grad=0, history_size=TUNING.memory, line_search_fn="strong_wolfe")
    with torch.no_grad():
        values = [float(objective())]
    unit, counts, status = abs(values[0]) or 1.0, [0], Status.MAX_ITERATIONS

    @torch.enable_grad()
    def closure() -> Any:
        optimizer.zero_grad()
        value = objective() / unit
        if not value.isfinite():
            raise DivergenceError("the objective is not finite")
        value.backward()
        return value

    while counts[-1] < iterations and status is Status.MAX_ITERATIONS:
        steps = min(TUNING.stretch, iterations - counts[-1])
        evaluations = TUNING.evaluations[0] * steps + TUNING.evaluations[1]
        optimizer.param_groups[0].update(max_iter=steps, max_eval=evaluations)
        optimizer.step(closure)
        counts.append(counts[-1] + steps)
        with torch.no_grad():
            values.append(float(objective()))
        if values[-2] - values[-1] <= tolerance * abs(values[-1]):
            share = max(tolerance, 100 * torch.finfo(leaves[0].dtype).eps) * max(1, abs(values[-1]) / unit)
            status = Status.STALLED if _improvable(closure, leaves, share) else Status.CONVERGED
        if progress:
            progress(counts[-1] / iterations)
    found = torch.cat([leaf.detach().flatten() for leaf in leaves])
    return Descent(found, status, counts[-1], {"iteration": [*counts], "objective": values})


def _improvable(closure: Callable[[], Tensor], leaves: list[Tensor], gain: float) -> bool:
    """Whether a step that promises 4 ``gain``, down or up the gradient, delivers half of that."""
    value = float(closure().detach())
    live = [(leaf.detach(), leaf.detach().clone(), leaf.grad) for leaf in leaves if leaf.grad is not None]
    slope = math.hypot(*(float(gradient.norm()) for *_, gradient in live))
    if 4 * gain >= slope * (1 + math.hypot(*(float(start.norm()) for _, start, _ in live))):
        return False  # so flat that the step would be longer than the parameters
    values = []
    for sign in -1, 1, 0:  # the last puts the parameters back
        for leaf, start, gradient in live:
            leaf.copy_(start + sign * 4 * gain / slope**2 * gradient)
        with suppress(DivergenceError):
            values.append(float(closure().detach()))
    return min(values) < value - 2 * gain
