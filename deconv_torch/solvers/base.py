"""The base of every solver, and what a solve returns."""

from collections.abc import Callable
from contextlib import nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, Protocol, TypeVar

import torch
from torch import Tensor, nn

from ..autodiff.implicit import FixedPoint, Implicit
from ..autodiff.modes import BoundSolver, Checkpointed, GradientMode, Residuals, Truncated, Unrolled
from ..backend.fusion import Compile, Fusion, decide, untraced
from ..backend.heap import reusing_memory
from ..backend.internals import differentiating_forward, exporting, greatest, has_values
from ..backend.precision import full_precision
from ..backend.trees import State, map_tensors
from ..operators import Domain
from ..problems.loop import Loop, Status
from ..problems.problem import Problem

Plan = TypeVar("Plan")
Stop = Callable[[Tensor, Tensor, int], Tensor]

_MODES: dict[str, Callable[[], GradientMode]] = {
    "unrolled": Unrolled,
    "checkpointed": Checkpointed,
    "truncated": Truncated,
    "fixed_point": FixedPoint,
    "implicit": Implicit,
}

CHECKING = ContextVar("checking", default=True)
"""Whether the solve that is being prepared may read values back from the device to check them."""


def gradient_mode(gradient: str | GradientMode) -> GradientMode:
    """The mode with this name, at its defaults."""
    if isinstance(gradient, GradientMode):
        return gradient
    if gradient not in _MODES:
        raise ValueError(f"gradient must be one of {', '.join(_MODES)}; got {gradient!r}")
    return _MODES[gradient]()


class Solvable(Protocol):
    """What the loop needs of any problem."""

    initial: Tensor
    domain: Domain


@dataclass(frozen=True)
class Solution(Generic[State]):
    """The end of a solve.

    Attributes:
        image: the minimiser, cropped to ``(B, C, *shape)``.
        x: the minimiser on the whole grid.
        state: the solver's last state; pass it as ``start`` for a warm start.
        status: whether every batch item met the stopping test, or one is stuck.
        iterations: the steps taken by the slowest item.
        history: lists, an entry for each check of the iterate: ``iteration``, the largest relative
            ``change`` in one step, the largest ``norm``, and whatever ``monitor`` returned.
        residuals: of a ``fixed_point`` or ``implicit`` gradient.
    """

    image: Tensor
    x: Tensor
    state: State
    status: Status
    iterations: int
    history: dict[str, list[float]]
    residuals: Residuals


class Solver(nn.Module, Generic[Plan, State]):
    """An algorithm: a start, and a pure step from state to state.

    A subclass writes ``start`` and ``step`` and so gets the loop and every gradient mode. A state is a
    ``NamedTuple`` of tensors with the batch first, the minimiser in its field ``x``.

    The base class takes no arguments. Calling a solver runs ``forward``.
    """

    def prepare(self, problem: Any) -> Plan:
        """Compute what stays the same throughout a solve. Unless overridden, the plan is the problem."""
        plan: Plan = problem
        return plan

    def start(self, plan: Plan) -> State:
        """Return the first state."""
        raise NotImplementedError

    def step(self, plan: Plan, state: State) -> State:
        """Return the next state, without reading a value back from the device."""
        raise NotImplementedError

    def stationary_step(self, plan: Plan, state: State) -> State:
        """A step with the same fixed points, for the modes that linearise there.

        Override it to drop momentum or averaging, which only slow the adjoint solve.
        """
        return self.step(plan, state)

    def read(self, plan: Plan, state: State) -> Tensor:
        """Return the minimiser that ``state`` holds, ``(B, C, *grid)``."""
        x: Tensor = state.x  # type: ignore[attr-defined]
        return x

    def stuck(self, state: State) -> Tensor | None:
        """Return ``(B,)``, the items whose last step failed and did not move. They stall the solve."""
        return None

    def forward(
        self,
        problem: Solvable,
        *,
        iterations: int = 100,
        tolerance: float = 0.0,
        gradient: str | GradientMode = "unrolled",
        start: State | None = None,
        compile: Compile = "auto",
        stop: Stop | None = None,
        monitor: Callable[[State], dict[str, float]] | None = None,
        progress: Callable[[float], None] | None = None,
        check_finite: bool = True,
    ) -> Solution[State]:
        """Solve ``problem``.

        Args:
            problem: a ``Problem``, or the ``BlindProblem`` or ``SemiBlindProblem`` that this solver takes.
            iterations: the largest number of steps.
            tolerance: a batch item stops once a step changes its image by less than this fraction of its
                norm; 0 never stops early.
            gradient: ``"unrolled"``, ``"checkpointed"``, ``"truncated"``, ``"fixed_point"``,
                ``"implicit"``, or an instance such as ``Truncated(steps=5)``.
            start: the ``state`` of an earlier solution.
            compile: fuse the pointwise work. ``"auto"`` does when that repays compiling.
            stop: a further stopping test ``stop(x, previous, count)``, from the latest two minimisers
                ``(B, C, *grid)`` and the count of steps to booleans ``(B,)``.
            monitor: from a state to numbers for the history, called every few steps.
            progress: called with the share of the iterations done.
            check_finite: raise ``DivergenceError`` if the iterates stop being finite. Without it, and under
                ``vmap``, NaN is passed on, and a fixed count of steps reads nothing back.

        Returns:
            A ``Solution``, whose ``image`` is the minimiser ``(B, C, *shape)``.

        Raises:
            ValueError: an option is unknown or out of range, or this solver does not suit the problem.
            TypeError: ``iterations`` is not a whole number.
            DivergenceError: the iterates diverged, or a given step is too large to converge; only with
                ``check_finite``.
        """
        mode, tracing = gradient_mode(gradient), torch.compiler.is_compiling()
        reads = check_finite or tolerance or stop or (mode.at_solution and torch.is_grad_enabled())
        if tracing and reads and not exporting():  # a graph cannot hold a loop that reads values back
            options: dict[str, Any] = {"iterations": iterations, "tolerance": tolerance, "gradient": mode}
            options |= {"start": start, "compile": compile, "stop": stop, "monitor": monitor}
            return _forward_untraced(self, problem, progress=progress, check_finite=check_finite, **options)
        expected = min(iterations, 100) if tolerance or stop else iterations
        size, device = problem.initial.numel(), problem.initial.device
        fusion = Fusion(False if tracing else decide(compile, size, expected, device))
        mode = Unrolled() if tracing and mode.at_solution else mode
        with full_precision(problem.initial):
            plan = self.prepare(problem) if tracing or check_finite else self._prepare_unchecked(problem)

        def step(state: State) -> State:
            with full_precision(problem.initial):
                return self.step(plan, state) if tracing else fusion.run(self.step, plan, state)

        def watch(state: State) -> Tensor:
            return problem.domain.crop(self.read(plan, state))

        def stops(state: State, previous: State, count: int) -> Tensor:
            assert stop is not None
            return stop(self.read(plan, state), self.read(plan, previous), count)

        stop_test = stops if stop else None
        loop = Loop(step, watch, iterations, tolerance, stop_test, monitor, progress, check_finite)
        with full_precision(problem.initial), nullcontext() if tracing else reusing_memory(problem.initial):
            bound = BoundSolver(
                loop=loop,
                start=self.start(plan) if start is None else start,
                cold_start=partial(self.start, plan),
                stationary_step=partial(self.stationary_step, plan),
                frozen_step=lambda state: self.stationary_step(map_tensors(Tensor.detach, plan), state),
                read=partial(self.read, plan),
                smooth=problem if isinstance(problem, Problem) and problem.smooth else None,
                residuals=Residuals(),
                fused=fusion.mode,
            )
            trace, x = (mode if torch.is_grad_enabled() or differentiating_forward() else Unrolled()).run(
                bound
            )
        status = Status.CONVERGED if trace.converged else Status.MAX_ITERATIONS
        if (stuck := self.stuck(trace.result)) is not None and has_values(stuck) and greatest(stuck)[0]:
            status = Status.STALLED
        return Solution(
            image=problem.domain.crop(x),
            x=x,
            state=trace.result,
            status=status,
            iterations=trace.count,
            history={key: [row[key] for row in trace.history] for row in trace.history[:1] for key in row},
            residuals=bound.residuals,
        )

    def _prepare_unchecked(self, problem: Solvable) -> Plan:
        token = CHECKING.set(False)
        try:
            return self.prepare(problem)
        finally:
            CHECKING.reset(token)


_forward_untraced = untraced(Solver.forward)
