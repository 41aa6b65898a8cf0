"""Calling a compiled kernel again without going through the compiler's checks.

At 512×512 those checks take as long as the kernel. A solve passes the same terms at each step, with new
tensors of the same kind, so the first call shows where each tensor goes and the rest can follow it.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .internals import inductor
from .trees import map_tensors, nodes, tensors

Graph = Callable[..., Sequence[Any]]
_Call = tuple[Graph, Sequence[Any], Sequence[Any]]

_calls: ContextVar[list[_Call] | None] = ContextVar("calls", default=None)


def backend() -> str | Callable[..., Graph]:
    """Inductor, with each call of its graph shown to ``record`` if torch allows."""
    return "inductor" if inductor() is None else _watched


def _watched(module: torch.fx.GraphModule, examples: list[Tensor]) -> Graph:
    graph = inductor()(module, examples)

    def run(*inputs: Any) -> Sequence[Any]:
        outputs: Sequence[Any] = graph(*inputs)
        if (calls := _calls.get()) is not None:
            calls.append((graph, inputs, outputs))
        return outputs

    return run


class _Slot(NamedTuple):
    """A placeholder for the tensor at this position of a call's inputs or outputs."""

    position: int


class Replay(NamedTuple):
    """A recorded call, which holds for any arguments of the same ``signature``."""

    signature: list[Any]
    graph: Graph
    inputs: list[Any]
    result: Any

    def __call__(self, given: list[Tensor]) -> Any:
        outputs = self.graph(*[given[x.position] if type(x) is _Slot else x for x in self.inputs])
        return map_tensors(lambda slot: outputs[slot.position], self.result, kind=_Slot)


def split(arguments: tuple[Any, ...]) -> tuple[list[Tensor], list[Any]]:
    """The tensors of nested tuples, and their signature: all that a kernel may assume about them."""
    given: list[Tensor] = []
    signature: list[Any] = []
    for x in nodes(arguments):
        if isinstance(x, Tensor):
            given.append(x)
            signature += x.shape, x.stride(), x.dtype, x.device, x.requires_grad
        else:
            signature += (type(x), len(x)) if isinstance(x, tuple) else (x,)
    return given, signature


def record(
    kernel: Callable[..., Any], arguments: tuple[Any, ...], signature: list[Any]
) -> tuple[Any, Replay | None]:
    """Call ``kernel``, which must be one whole graph. Returns its result and, if possible, the replay."""
    # New objects, so that a tensor which is passed twice, or is also held by a term, has a slot of its own.
    arguments = map_tensors(Tensor.detach, arguments)
    calls: list[_Call] = []
    token = _calls.set(calls)
    try:
        result = kernel(*arguments)
    finally:
        _calls.reset(token)
    if len(calls) != 1:
        return result, None
    graph, inputs, outputs = calls[0]
    given, returned = tensors(arguments), tensors(result)
    sources, places = ({id(x): _Slot(n) for n, x in enumerate(xs)} for xs in (given, outputs))
    if not all(id(x) in places for x in returned):
        return result, None
    slots = map_tensors(lambda x: places[id(x)], result)
    return result, Replay(signature, graph, [sources.get(id(x), x) for x in inputs], slots)
