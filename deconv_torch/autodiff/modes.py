"""Gradient modes that differentiate the iterations themselves.

Section 5.2 of Ochs, Ranftl, Brox and Pock, "Techniques for Gradient Based Bilevel Optimization with
Nonsmooth Lower Level Problems". Autograd does the reverse sweep of their Algorithms 1 to 3.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Generic

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..backend.fusion import Compile
from ..backend.internals import transforming
from ..backend.trees import State, map_tensors
from ..problems.loop import Loop, Trace
from ..problems.problem import Problem


@dataclass
class Residuals:
    """How far the two solves behind a ``fixed_point`` or ``implicit`` gradient are from exact.

    Each is that of the worst batch item, and ``None`` until it is known.

    Attributes:
        forward: the length of one more step, over the distance from the solver's start.
        adjoint: the relative residual of the adjoint system; set by the backward pass.
    """

    forward: float | None = None
    adjoint: float | None = None


@dataclass(frozen=True)
class BoundSolver(Generic[State]):
    """A solver bound to its problem: all that a gradient mode sees of either.

    Attributes:
        loop: runs the step.
        start: the first state.
        cold_start: makes the solver's own first state, which a warm start replaces.
        stationary_step: the step whose fixed point is differentiated.
        frozen_step: the same, for derivatives in the state alone.
        read: takes the minimiser from a state.
        smooth: the problem, if its Hessian describes the solution.
        residuals: where the mode reports.
        fused: whether the solve is fused, for the work that a mode does outside the loop.
    """

    loop: Loop[State]
    start: State
    cold_start: Callable[[], State]
    stationary_step: Callable[[State], State]
    frozen_step: Callable[[State], State]
    read: Callable[[State], Tensor]
    smooth: Problem | None
    residuals: Residuals
    fused: Compile = False


class GradientMode(ABC):
    """A way to run the loop so that autograd can differentiate its result.

    Attributes:
        at_solution: whether it differentiates the solution, and not the way there.
    """

    at_solution: ClassVar[bool] = False

    @abstractmethod
    def run(self, solver: BoundSolver[State]) -> tuple[Trace[State], Tensor]:
        """Return the finished trace and the minimiser."""


@dataclass(frozen=True)
class Unrolled(GradientMode):
    """The exact gradient of the iterations that ran. Memory grows in step with their number.

    See section 5.2 of Ochs, Ranftl, Brox and Pock, "Techniques for Gradient Based Bilevel Optimization with
    Nonsmooth Lower Level Problems".
    """

    def run(self, solver: BoundSolver[State]) -> tuple[Trace[State], Tensor]:
        trace = solver.loop.run(Trace(solver.start))
        return trace, solver.read(trace.result)


@dataclass(frozen=True)
class Checkpointed(GradientMode):
    """The gradient of ``Unrolled`` in about √n memory, for the price of a second forward pass.

    Under the transforms of ``torch.func``, and where its steps are traced into a graph, it saves no memory.
    """

    def run(self, solver: BoundSolver[State]) -> tuple[Trace[State], Tensor]:
        if torch.compiler.is_compiling() or transforming():
            return Unrolled().run(solver)
        trace, stretch = Trace(solver.start), math.isqrt(solver.loop.iterations)
        silent = replace(solver.loop, progress=None)  # the backward pass runs each stretch again
        while not solver.loop.finished(trace):
            trace = checkpoint(silent.run, trace, trace.count + stretch, use_reentrant=False)
            if solver.loop.progress:
                solver.loop.progress(1.0 if trace.converged else trace.count / solver.loop.iterations)
        return trace, solver.read(trace.result)


@dataclass(frozen=True)
class Truncated(GradientMode):
    """The gradient through the last ``steps`` iterations alone; its error shrinks as they grow.

    A solve that meets its tolerance early takes those steps in addition.

    Args:
        steps: the number of final iterations that are differentiated.

    Raises:
        ValueError: ``steps`` is below 1.
    """

    steps: int = 20

    def __post_init__(self) -> None:
        if self.steps < 1:
            raise ValueError(f"steps must be at least 1; got {self.steps}")

    def run(self, solver: BoundSolver[State]) -> tuple[Trace[State], Tensor]:
        if solver.loop.iterations <= self.steps:
            return Unrolled().run(solver)
        with torch.no_grad():
            head = solver.loop.run(Trace(solver.start), solver.loop.iterations - self.steps)
        tail = replace(solver.loop, iterations=head.count + self.steps)
        if head.stopped is not None or head.converged:  # every item needs its steps on the tape
            tail = replace(tail, tolerance=0.0, stop=None)
        # Detached, since forward mode takes no notice of ``no_grad``.
        trace = tail.run(Trace(map_tensors(Tensor.detach, head.result), head.count, history=head.history))
        return replace(trace, converged=head.converged or trace.converged), solver.read(trace.result)
