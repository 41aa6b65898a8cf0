"""A step whose backward pass is written out, which takes half the operations of autograd's.

It serves plain reverse mode alone. Forward mode, second derivatives and the transforms of ``torch.func``
differentiate the step itself.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backend.fusion import current_fusion
from ..backend.internals import differentiating_forward, transforming
from ..backend.precision import full_precision
from ..backend.trees import State, map_tensors, tensors


class StepWithAdjoint(NamedTuple):
    """A step and its transpose.

    Plans, states and saved values are nested tuples, and only the tensors in them are differentiated.

    Attributes:
        step: from a plan and a state, to the next state.
        step_and_save: the same, which also returns the values that the transpose needs.
        transpose: from the plan, the saved values and a cotangent of the next state, to the gradients in the
            plan and in the state. They are nested as those are, with ``None`` for any part that has none.
    """

    step: Callable[[Any, Any], Any]
    step_and_save: Callable[[Any, Any], tuple[Any, Any]]
    transpose: Callable[[Any, Any, Any], tuple[Any, Any]]

    def __call__(self, plan: tuple[Any, ...], state: State) -> State:
        plain = not (torch.compiler.is_compiling() or transforming() or differentiating_forward())
        inputs = tensors((plan, state)) if plain and torch.is_grad_enabled() else []
        if any(x.requires_grad for x in inputs):
            state = _with_tensors(state, _Step.apply(self, _without_tensors((plan, state)), *inputs))
        else:
            state = self.step(plan, state)
        return state


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rule: StepWithAdjoint, layout: Any, *inputs: Tensor) -> tuple[Tensor, ...]:
        plan, state = _with_tensors(layout, (x.detach() for x in inputs), _Placeholder)
        state, kept = rule.step_and_save(plan, state)
        ctx.rule, ctx.layout, ctx.fusion = rule, (*layout, _without_tensors(kept)), current_fusion()
        ctx.save_for_backward(*inputs, *tensors(kept))
        return tuple(tensors(state))

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        again, wanted = torch.is_grad_enabled(), ctx.needs_input_grad[2:]
        # Fresh views, or autograd would also follow the paths from one input to another.
        saved = [x.view_as(x) for x in ctx.saved_tensors] if again else ctx.saved_tensors
        plan, state, kept = _with_tensors(ctx.layout, saved, _Placeholder)
        with full_precision(cotangents[0]):
            if again:
                inputs = [x for x, needed in zip(saved, wanted, strict=False) if needed]
                pairs = zip(tensors(ctx.rule.step(plan, state)), cotangents, strict=True)
                outputs, seeds = zip(*((x, seed) for x, seed in pairs if x.requires_grad), strict=True)
                found = iter(torch.autograd.grad(outputs, inputs, seeds, True, True, allow_unused=True))
                return None, None, *(next(found) if needed else None for needed in wanted)
            gradients = ctx.fusion.run(ctx.rule.transpose, plan, kept, _with_tensors(state, cotangents))
        in_order: list[Tensor | None] = []
        map_tensors(lambda _, gradient: in_order.append(gradient), (plan, state), gradients)
        return None, None, *(x if needed else None for x, needed in zip(in_order, wanted, strict=True))


class _Placeholder:
    """Stands for a tensor that autograd keeps."""


def _without_tensors(tree: Any) -> Any:
    return map_tensors(lambda _: _Placeholder(), tree)


def _with_tensors(tree: Any, values: Iterable[Tensor], kind: type = Tensor) -> Any:
    remaining = iter(values)
    return map_tensors(lambda _: next(remaining), tree, kind=kind)
