"""Products with the Jacobian of any function, also within the transforms of ``torch.func``."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..backend.internals import transforming

Function = Callable[..., Sequence[Tensor]]


def transposed(function: Function, point: Sequence[Tensor], *, again: bool = False) -> Function:
    """The product with the transposed Jacobian of ``function``, which may be differentiated ``again``."""
    with torch.enable_grad():
        if transforming():
            pullback = torch.func.vjp(lambda *x: tuple(function(*x)), *point)[1]
            return lambda *vectors: pullback(vectors, create_graph=again)
        leaves = [x.detach().requires_grad_() for x in point]
        outputs = function(*leaves)
    live = [i for i, output in enumerate(outputs) if output.requires_grad]

    def product(*vectors: Tensor) -> Sequence[Tensor]:
        if not live:
            return [torch.zeros_like(x) for x in leaves]
        chosen, seeds = [outputs[i] for i in live], [vectors[i] for i in live]
        return torch.autograd.grad(chosen, leaves, seeds, True, again, materialize_grads=True)

    return product
