"""The plain data from which a model is built: the ``model``, ``solver`` and ``gradient`` keys."""

from dataclasses import dataclass, replace
from typing import Any

import torch

from ..autodiff import GradientMode
from ..psf import Positive
from ..solvers import ADMM, ForwardBackward, PrimalDual
from ..solvers.base import Solver, gradient_mode

_STEPPED = {"primal_dual": PrimalDual, "forward_backward": ForwardBackward}


@dataclass
class SolverChoice:
    """The ``solver`` keys.

    Attributes:
        name: ``admm``, ``primal_dual`` or ``forward_backward``.
        step: learn a step for each iteration, or ADMM's one penalty, from this value. ``None`` leaves it
            to the solver.
    """

    name: str
    iterations: int
    step: float | None

    def build(self) -> Solver[Any, Any]:
        """A new solver."""
        if self.name not in ("admm", *_STEPPED):
            raise ValueError(f"solver.name must be one of admm, {', '.join(_STEPPED)}; got {self.name!r}")
        if self.iterations < 1 or not (self.step is None or self.step > 0):
            raise ValueError(
                f"solver.iterations and solver.step must be positive; got {self.iterations} and {self.step}"
            )
        if self.name == "admm":
            return ADMM(penalty=None if self.step is None else Positive(float(self.step)))
        steps = None if self.step is None else Positive(torch.full((self.iterations,), float(self.step)))
        solver: Solver[Any, Any] = _STEPPED[self.name](step=steps)
        return solver


@dataclass
class GradientChoice:
    """The ``gradient`` keys: a mode's name, and its ``steps`` if it has any."""

    name: str
    steps: int | None

    @property
    def at_solution(self) -> bool:
        """Whether the mode differentiates the solution, and not the way there."""
        return self.name in ("fixed_point", "implicit")

    def build(self) -> GradientMode:
        """The mode."""
        mode: Any = gradient_mode(self.name)
        if self.steps is not None and not hasattr(mode, "steps"):
            raise ValueError(f"gradient.steps does not apply to gradient={self.name}")
        built: GradientMode = mode if self.steps is None else replace(mode, steps=self.steps)
        return built
