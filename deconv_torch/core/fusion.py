"""Running the real-valued work between two FFTs as one compiled kernel."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum, auto
from typing import Any, Literal, ParamSpec, TypeVar

import torch


class _Outcome(Enum):
    IF_POSSIBLE = auto()


IF_POSSIBLE = _Outcome.IF_POSSIBLE
"""What ``decide`` makes of ``"auto"`` for large work: compile, but fall back where there is no compiler."""
Compile = bool | Literal["auto"] | _Outcome
P = ParamSpec("P")
R = TypeVar("R")

# Pixels × iterations at which the time that fusion saves on a CPU equals the time to compile.
_BREAK_EVEN = 2e9

_mode: ContextVar[Compile] = ContextVar("fusion", default=False)


def decide(compile: Compile, work: float) -> Compile:
    """Settle ``"auto"`` by whether ``work``, in pixels × iterations, repays compiling.

    A task that spreads its work over many solves decides once, and hands the outcome to each.
    """
    if compile not in (True, False, "auto", IF_POSSIBLE):
        raise ValueError(f'compile must be True, False or "auto"; got {compile!r}')
    if compile == "auto":
        return IF_POSSIBLE if work >= _BREAK_EVEN else False
    return compile


@contextmanager
def fusion(mode: Compile) -> Iterator[None]:
    """Inside, ``fusable`` functions run eagerly (``False``), compiled (``True``) or compiled if possible."""
    token = _mode.set(mode)
    try:
        yield
    finally:
        _mode.reset(token)


def fusable(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a pure function of real tensors, which then runs compiled whenever its solve is fused."""
    no_compiler = False

    @functools.cache
    def compiled() -> Callable[P, R]:
        # Sizes are symbolic, so only a new combination of terms needs a new kernel.
        options: dict[str, Any] = {"dynamic": True, "recompile_limit": 64}
        return torch.compile(function, **options)

    @functools.wraps(function)
    def dispatch(*args: P.args, **kwargs: P.kwargs) -> R:
        nonlocal no_compiler
        mode = False if torch.compiler.is_compiling() else _mode.get()  # one may call another
        if mode is False or (mode is not True and no_compiler):
            return function(*args, **kwargs)
        try:
            kernel = compiled()
            # Or sides that happen to be equal would share a symbol, and need a new kernel once they differ.
            with torch.fx.experimental._config.patch(use_duck_shape=False):  # type: ignore[attr-defined]
                return kernel(*args, **kwargs)
        except torch._dynamo.exc.ShortenTraceback as error:  # the base of every backend failure
            if mode is True:
                cause = str(error).partition("\n")[0]
                raise RuntimeError(f"could not compile ({cause}); pass compile=False") from error
            no_compiler = True
            return function(*args, **kwargs)

    return dispatch


def untraced(function: Callable[P, R]) -> Callable[P, R]:
    """Keep a user's ``torch.compile`` out of ``function``: tracing would unroll the loop into its graph."""

    @functools.wraps(function)
    def dispatch(*args: P.args, **kwargs: P.kwargs) -> R:
        # Decided at the call, because ``disable`` imports the compiler, which takes a second.
        run: Callable[P, R] = torch.compiler.disable(function) if torch.compiler.is_compiling() else function
        return run(*args, **kwargs)

    return dispatch
