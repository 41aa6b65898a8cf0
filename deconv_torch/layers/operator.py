"""A layer's solve as one operator of a compiled graph.

Unrolled into the graph, each iteration takes seconds to compile. ``nested_compile_region`` and ``scan`` would
compile one for all, but in torch 2.14 neither differentiates complex products. So the graph holds one call,
and the backward graph another, which runs the solve again on the tape.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..backend.internals import as_outside_operators

Shapes = Sequence[Sequence[int]]
_layers: weakref.WeakValueDictionary[int, nn.Module] = weakref.WeakValueDictionary()


class _Compute(nn.Module):
    """Lets ``functional_call`` reach a layer's ``compute``."""

    def __init__(self, layer: Any) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, boundary: str, *tensors: Tensor) -> Sequence[Tensor]:
        outputs: Sequence[Tensor] = self.layer.compute(boundary, *tensors, check_finite=False)
        return outputs


def _compute(key: int, boundary: str, tensors: Sequence[Tensor]) -> list[Tensor]:
    """``tensors`` are the layer's parameters, and then its arguments."""
    module = _Compute(_layers[key])
    values = dict(zip((name for name, _ in module.named_parameters()), tensors, strict=False))
    return list(torch.func.functional_call(module, values, (boundary, *tensors[len(values) :])))


def _copies(tensors: Sequence[Tensor]) -> list[Tensor]:
    return [x.clone(memory_format=torch.contiguous_format) for x in tensors]


def _define(name: str, **options: Any) -> Callable[..., list[Tensor]]:
    @torch.library.custom_op(f"deconv_torch::{name}", mutates_args=(), **options)
    def forward(key: int, boundary: str, tensors: list[Tensor], shapes: list[int]) -> list[Tensor]:
        with as_outside_operators(), torch.no_grad():
            return _copies(_compute(key, boundary, tensors))

    @torch.library.custom_op(f"deconv_torch::{name}_backward", mutates_args=(), **options)
    def backward(
        key: int, boundary: str, tensors: list[Tensor], wanted: list[bool], cotangents: list[Tensor]
    ) -> list[Tensor]:
        with as_outside_operators(), torch.enable_grad():
            leaves = [x.detach().requires_grad_(needed) for x, needed in zip(tensors, wanted, strict=True)]
            pairs = zip(_compute(key, boundary, leaves), cotangents, strict=True)
            total = sum((output * cotangent.detach()).sum() for output, cotangent in pairs)
            assert isinstance(total, Tensor)
            inputs = [x for x in leaves if x.requires_grad]
            return _copies(torch.autograd.grad(total, inputs, materialize_grads=True))

    @forward.register_fake
    def _(key: int, boundary: str, tensors: list[Tensor], shapes: list[int]) -> list[Tensor]:
        like = tensors[len(list(_layers[key].parameters()))]
        starts = range(0, len(shapes), like.ndim)  # the schema allows only one flat list of sizes
        return [like.new_empty(shapes[start : start + like.ndim]) for start in starts]

    @backward.register_fake
    def _(
        key: int, boundary: str, tensors: list[Tensor], wanted: list[bool], cotangents: Any
    ) -> list[Tensor]:
        return [x.new_empty(x.shape) for x, needed in zip(tensors, wanted, strict=True) if needed]

    def remember(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.key, ctx.boundary, tensors, _ = inputs
        ctx.wanted = [x.requires_grad for x in tensors]
        ctx.save_for_backward(*tensors)

    def differentiate(ctx: Any, cotangents: list[Tensor]) -> tuple[Any, ...]:
        found = iter(backward(ctx.key, ctx.boundary, list(ctx.saved_tensors), ctx.wanted, cotangents))
        return None, None, [next(found) if needed else None for needed in ctx.wanted], None

    forward.register_autograd(differentiate, setup_context=remember)
    return forward


_solve = _define("solve")
# A solve that waits for values cannot be part of a CUDA graph.
_solve_waiting = _define("solve_waiting", tags=(torch.Tag.cudagraph_unsafe,))


def register(layer: nn.Module) -> None:
    """Let the operator find ``layer``. A graph can hold its number, but not the module itself."""
    _layers[id(layer)] = layer


def as_operator(
    layer: nn.Module, boundary: str, tensors: Sequence[Tensor], shapes: Shapes, *, waits: bool
) -> list[Tensor]:
    """``layer.compute(boundary, *tensors)``, whose results have these ``shapes`` and the tensors' dtype."""
    arguments = id(layer), boundary, [*layer.parameters(), *tensors], [n for shape in shapes for n in shape]
    return _solve_waiting(*arguments) if waits else _solve(*arguments)
