"""The one loop: stopping for each batch item, the finiteness check, history and progress."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from enum import StrEnum
from numbers import Integral
from typing import Generic, NamedTuple

import torch
from torch import Tensor

from ..backend.batch import norms
from ..backend.internals import greatest, has_values, is_vmapped
from ..backend.launches import worth_waiting
from ..backend.trees import State, select, variables
from ..errors import DivergenceError

# Steps between checks of the iterate.
_STOPPING_INTERVAL, _WATCHING_INTERVAL = 5, 25
# Growth of the iterate's norm, after the first check, that counts as divergence.
_RUNAWAY = 1e12


class Status(StrEnum):
    """How a solve ended. Divergence is not a status: it raises ``DivergenceError``.

    From best to worst, the members are ``CONVERGED`` (the stopping test was met), ``COMPLETED`` (a method
    without such a test ran its steps), ``MAX_ITERATIONS`` (the limit on iterations was reached) and
    ``STALLED`` (no step lowered the objective).
    """

    CONVERGED = "converged"
    COMPLETED = "completed"
    MAX_ITERATIONS = "max_iterations"
    STALLED = "stalled"

    @classmethod
    def worst(cls, statuses: Iterable["Status"]) -> "Status":
        """The status of a whole whose parts ended with ``statuses``; ``CONVERGED`` if there are none."""
        return max(statuses, key=list(cls).index, default=cls.CONVERGED)

    @property
    def advice(self) -> str:
        """What the status means, and what to try next."""
        return {
            "converged": "the stopping test was met",
            "completed": "ran its fixed number of steps; the method has no stopping test",
            "max_iterations": "stopped at the iteration limit; "
            "raise `iterations` if the result is still changing",
            "stalled": "no step lowered the objective, though the stopping test was not met; "
            "try another start, a smaller step or float64, and check any derivative that you supply",
        }[self]


@dataclass(frozen=True)
class Trace(Generic[State]):
    """A solve in progress.

    Attributes:
        state: the latest state.
        count: the steps taken.
        stopped: ``(B,)``, the items that have met the stopping test; ``None`` until one has.
        kept: for those items, the state in which they met it.
        converged: whether all have.
        history: one record for each check of the iterate.
    """

    state: State
    count: int = 0
    stopped: Tensor | None = None
    kept: State | None = None
    converged: bool = False
    history: tuple[dict[str, float], ...] = ()

    @property
    def result(self) -> State:
        """Each item's state as it would be had the item been solved alone."""
        if self.converged or self.kept is None or self.stopped is None:
            return self.state
        return select(self.stopped, self.kept, self.state)


class _Check(NamedTuple):
    """The norm and the relative change of each item after so many ``steps``, and which have stopped."""

    steps: int
    size: Tensor
    change: Tensor
    met: Tensor


@dataclass(frozen=True)
class Loop(Generic[State]):
    """Repeats ``step`` until ‖xₙ − xₙ₋₁‖ ≤ tolerance · ‖xₙ‖ or ``stop`` says so.

    x is ``watch(state)``. ``stop`` is given the state, the one before it and the count of steps.

    Without ``check_finite``, and under ``vmap``, it passes NaN on. Where nothing can be read, as in a graph
    that is being traced, it runs every step and still gives each item the state in which it stopped.

    It holds no state of its own, so a gradient mode may run any stretch of it twice.
    """

    step: Callable[[State], State]
    watch: Callable[[State], Tensor]
    iterations: int
    tolerance: float = 0.0
    stop: Callable[[State, State, int], Tensor] | None = None
    monitor: Callable[[State], dict[str, float]] | None = None
    progress: Callable[[float], None] | None = None
    check_finite: bool = True

    def __post_init__(self) -> None:
        if isinstance(self.iterations, bool) or not isinstance(self.iterations, (Integral, Tensor)):
            raise TypeError(f"iterations must be a whole number; got {self.iterations!r}")
        if self.iterations < 1:
            raise ValueError(f"iterations must be at least 1; got {self.iterations}")
        if not 0 <= self.tolerance < math.inf:
            raise ValueError(f"tolerance must be finite and not negative; got {self.tolerance}")

    @property
    def stopping(self) -> bool:
        """Whether the loop may end before its last iteration."""
        return self.tolerance > 0 or self.stop is not None

    def finished(self, trace: Trace[State]) -> bool:
        """Whether there is nothing left to run."""
        return trace.converged or trace.count >= self.iterations

    def run(self, trace: Trace[State], until: int | None = None) -> Trace[State]:
        """Continue ``trace`` to the end, or until it has taken ``until`` steps."""
        interval = _STOPPING_INTERVAL if self.stopping or self.monitor else _WATCHING_INTERVAL
        watching = (self.check_finite or self.monitor or self.progress) and not torch.compiler.is_compiling()
        checks: list[_Check] = []
        while not self.finished(trace) and trace.count != until:
            previous, trace = trace.state, replace(trace, state=self.step(trace.state), count=trace.count + 1)
            last = trace.count == self.iterations
            if (watching or self.stopping) and (trace.count % interval == 0 or last):
                trace = self._check(trace, previous, checks)
            due = last or trace.count == until or self.monitor
            if checks and (due or worth_waiting(variables(trace.state)[0], trace.count)):
                trace, checks = self._read(trace, checks), []
        return trace

    def _check(self, trace: Trace[State], previous: State, checks: list[_Check]) -> Trace[State]:
        """Apply the stopping test on the device, and add to ``checks`` what there is to read."""
        x = self.watch(trace.state).detach()
        guarded = self.check_finite and not is_vmapped(x)
        if not (self.stopping or (has_values(x) and (guarded or self.monitor or self.progress))):
            return trace
        size = norms(x)
        change = norms(x - self.watch(previous).detach()) / size.clamp_min(torch.finfo(x.dtype).tiny)
        met = change <= self.tolerance if self.tolerance > 0 else torch.zeros_like(change, dtype=torch.bool)
        if self.stop:
            with torch.no_grad():
                met = met | self.stop(trace.state, previous, trace.count)
        if trace.stopped is not None:
            met = met | trace.stopped
        checks += [_Check(trace.count, size, change, met)] if has_values(x) else []
        return replace(trace, stopped=met, kept=trace.result) if self.stopping else trace

    def _read(self, trace: Trace[State], checks: list[_Check]) -> Trace[State]:
        """Read ``checks`` in one wait. The trace ends at the first one at which every item had stopped."""
        flags = [(check.size, check.change, met := check.met.to(check.size), 1 - met) for check in checks]
        values = greatest(*(x for four in flags for x in four))
        for index, check in enumerate(checks):
            largest, worst, some, unfinished = values[4 * index : 4 * index + 4]
            record = {"iteration": check.steps, "change": worst, "norm": largest}
            with torch.no_grad():
                record |= self.monitor(trace.state) if self.monitor else {}
            first = trace.history[0]["norm"] if trace.history else largest
            diverged = not math.isfinite(largest) or largest > _RUNAWAY * first > 0
            if diverged and self.check_finite and not is_vmapped(check.size):
                raise DivergenceError(
                    f"the solver diverged by iteration {check.steps}: a step is too large, "
                    "or an input is not finite"
                )
            if self.progress:
                self.progress(check.steps / self.iterations if unfinished else 1.0)
            trace = replace(trace, history=(*trace.history, record))
            if not unfinished:
                assert trace.kept is not None
                return replace(trace, state=trace.kept, count=check.steps, converged=True)
        return trace if some else replace(trace, stopped=None, kept=None)
