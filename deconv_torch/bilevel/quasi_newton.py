"""L-BFGS to convergence, for reduced objectives that are cheap and have no constraint."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from ..core import Status
from ..errors import DivergenceError
from .projected_gradient import Descent

_STRETCH = 10


def quasi_newton(
    objective: Callable[[], Tensor],
    parameters: Iterable[Tensor],
    *,
    iterations: int = 100,
    tolerance: float = 1e-6,
    progress: Callable[[float], None] | None = None,
) -> Descent:
    """Minimise ``objective()`` in place, until ten steps gain less than the share ``tolerance``."""
    leaves = list(parameters)
    optimizer = torch.optim.LBFGS(leaves, tolerance_grad=0, history_size=20, line_search_fn="strong_wolfe")
    with torch.no_grad():
        values = [float(objective())]
    unit, counts, status = abs(values[0]) or 1.0, [0], Status.MAX_ITERATIONS

    def closure() -> Any:
        optimizer.zero_grad()
        value = objective() / unit
        if not value.isfinite():
            raise DivergenceError("the objective is not finite")
        value.backward()
        return value

    while counts[-1] < iterations and status is not Status.CONVERGED:
        steps = min(_STRETCH, iterations - counts[-1])
        optimizer.param_groups[0].update(max_iter=steps, max_eval=5 * steps + 20)
        optimizer.step(closure)
        counts.append(counts[-1] + steps)
        with torch.no_grad():
            values.append(float(objective()))
        if values[-2] - values[-1] <= tolerance * abs(values[-1]):
            status = Status.CONVERGED
        if progress:
            progress(counts[-1] / iterations)
    found = torch.cat([leaf.detach().flatten() for leaf in leaves])
    return Descent(found, status, counts[-1], {"iteration": [*counts], "objective": values})
