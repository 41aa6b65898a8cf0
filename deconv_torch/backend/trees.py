"""Trees of tensors: tuples, named tuples and dataclasses, nested to any depth.

A solver's state is such a tree, with the batch first in every tensor. Its floating-point tensors are
differentiated. Integer ones, such as counters, are held fixed.
"""

import copy
from collections.abc import Callable, Iterable
from dataclasses import is_dataclass
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from .batch import per_item

State = TypeVar("State", bound=tuple[Any, ...])
Tree = TypeVar("Tree")


def map_tensors(change: Callable[..., Any], tree: Tree, *others: Any, kind: type = Tensor) -> Tree:
    """``tree`` with ``change`` applied to each tensor, or each leaf of another ``kind``.

    ``change`` is also given what each of the ``others`` holds in the same place. Those are nested tuples, in
    which ``None`` stands for a whole branch of ``None``.
    """
    if isinstance(tree, kind):
        return cast(Tree, change(tree, *others))
    if isinstance(tree, tuple):
        members = [
            map_tensors(change, member, *[None if other is None else other[n] for other in others], kind=kind)
            for n, member in enumerate(tree)
        ]
        return cast(Tree, type(tree)(*members) if hasattr(tree, "_fields") else tuple(members))
    if is_dataclass(tree) and not isinstance(tree, type):
        record = copy.copy(tree)
        vars(record).update({name: map_tensors(change, x, kind=kind) for name, x in vars(tree).items()})
        return cast(Tree, record)
    return tree


def nodes(tree: Any) -> list[Any]:
    """Every branch and leaf of nested tuples, in the order in which ``map_tensors`` meets them."""
    found, waiting = [], [tree]
    while waiting:
        found.append(node := waiting.pop())
        if isinstance(node, tuple):
            waiting.extend(node[::-1])
    return found


def tensors(tree: Any) -> list[Tensor]:
    """The tensors of nested tuples, in order."""
    return [node for node in nodes(tree) if isinstance(node, Tensor)]


def variables(state: tuple[Any, ...]) -> list[Tensor]:
    """The floating-point tensors of ``state``, in order."""
    return [x for x in tensors(state) if x.is_floating_point()]


def with_variables(state: State, values: Iterable[Tensor]) -> State:
    """``state`` with ``values`` in place of its floating-point tensors."""
    remaining = iter(values)
    return map_tensors(lambda field: next(remaining) if field.is_floating_point() else field, state)


def select(condition: Tensor, chosen: State, otherwise: State) -> State:
    """The batch items of ``chosen`` where ``condition`` ``(B,)`` holds, else those of ``otherwise``."""
    return map_tensors(lambda a, b: torch.where(per_item(condition, a), a, b), chosen, otherwise)
