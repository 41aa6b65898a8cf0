"""Running the real-valued work between two FFTs as one compiled kernel."""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from enum import Enum, auto
from typing import Any, Literal, ParamSpec, TypeVar, TypeVarTuple, cast

import torch

from ..errors import warn
from .internals import compiler_failed, differentiating_forward, general_kernels, transforming
from .launches import repays_compiling
from .replay import Replay, backend, record, split


class _Outcome(Enum):
    IF_POSSIBLE = auto()


IF_POSSIBLE = _Outcome.IF_POSSIBLE
"""What ``decide`` makes of ``"auto"`` for large work: compile, but fall back where there is no compiler."""
Compile = bool | Literal["auto"] | _Outcome
P = ParamSpec("P")
R = TypeVar("R")
Ts = TypeVarTuple("Ts")

_current: ContextVar["Fusion | None"] = ContextVar("fusion", default=None)


def decide(compile: Compile, values: float, steps: int, device: torch.device) -> Compile:
    """Settle ``"auto"`` by whether ``steps`` steps on so many ``values`` repay compiling.

    A task that spreads its work over many solves decides once, and hands the outcome to each.
    """
    if compile not in (True, False, "auto", IF_POSSIBLE):
        raise ValueError(f'compile must be True, False or "auto"; got {compile!r}')
    if compile == "auto":
        return IF_POSSIBLE if repays_compiling(values, steps, device) else False
    return compile


class Fusion:
    """A context in which ``fusable`` functions run as ``mode``, an outcome of ``decide``, says.

    It remembers their last calls, so the objects that they are given must not change while it is in use.
    """

    def __init__(self, mode: Compile) -> None:
        self.mode = mode
        self.replays: dict[Callable[..., Any], Replay | None] = {}
        self.untraceable: set[Callable[..., Any]] = set()

    def run(self, function: Callable[..., R], *args: Any) -> R:
        """Call ``function`` in this context."""
        token = _current.set(self)
        try:
            return function(*args)
        finally:
            _current.reset(token)


def current_fusion() -> Fusion:
    """The context in force, for work that runs later, such as a backward pass."""
    return _current.get() or Fusion(False)


def fusable(function: Callable[[*Ts], R]) -> Callable[[*Ts], R]:
    """Mark a pure function, which then runs compiled whenever its solve is fused.

    It takes real tensors, terms and numbers, and returns tensors; each may be nested in tuples.
    """
    no_compiler = False

    @functools.cache
    def compiled() -> Callable[..., R]:
        # Sizes are symbolic, so only a new combination of terms needs a new kernel. A replay needs one graph.
        return torch.compile(function, backend=backend(), dynamic=True, fullgraph=True)

    def kernel(*args: Any) -> R:
        run = compiled()
        with general_kernels():
            return run(*args)

    def fused(context: Fusion, args: tuple[Any, ...]) -> Any:
        tensors, signature = split(args)
        signature.append(torch.is_grad_enabled())
        if (replay := context.replays.get(function)) is not None and replay.signature == signature:
            return replay(tensors)
        if torch.is_grad_enabled() and any(x.requires_grad for x in tensors):
            return kernel(*args)
        result, context.replays[function] = record(kernel, args, signature)
        return result

    @functools.wraps(function)
    def dispatch(*args: *Ts) -> R:
        nonlocal no_compiler
        context = None if torch.compiler.is_compiling() else _current.get()  # None within another kernel
        if context is None or context.mode is False or function in context.untraceable:
            return function(*args)
        if no_compiler and context.mode is not True:
            return function(*args)
        if transforming() or differentiating_forward():
            result, cause = function(*args), "torch.func and forward mode take no compiled kernels"
        else:
            try:
                return cast(R, fused(context, args))
            except torch.OutOfMemoryError:
                raise
            except Exception as error:  # there is no compiler, or a user's term does what no graph can hold
                result = function(*args)  # first, so that a plain mistake raises its own error
                no_compiler, cause = compiler_failed(error), str(error).partition("\n")[0]
                if no_compiler and context.mode is True:
                    raise RuntimeError(f"could not compile ({cause}); pass compile=False") from error
        context.untraceable.add(function)
        warn(f"a step runs eagerly, since it could not be compiled ({cause}); compile=False does not try")
        return result

    return dispatch


def untraced(function: Callable[P, R]) -> Callable[P, R]:
    """Keep a user's ``torch.compile`` out of ``function``: tracing would unroll the loop into its graph."""

    @functools.wraps(function)
    def dispatch(*args: P.args, **kwargs: P.kwargs) -> R:
        # Decided at the call, because ``disable`` imports the compiler, which takes a second.
        run: Callable[P, R] = torch.compiler.disable(function) if torch.compiler.is_compiling() else function
        return run(*args, **kwargs)

    return dispatch
