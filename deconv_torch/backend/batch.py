"""Tensors whose first axes are the batch and the channels."""

from collections.abc import Hashable, Iterable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

Key = TypeVar("Key", bound=Hashable)


def per_item(values: Tensor, like: Tensor) -> Tensor:
    """Reshape ``(B,)`` to broadcast against ``like``."""
    return values.view(-1, *(1,) * (like.ndim - 1))


def repeat_items(x: Tensor, count: int) -> Tensor:
    """Each batch item repeated, so that they broadcast against ``count``."""
    return x if len(x) in (1, count) else x.repeat_interleave(count // len(x), 0)


def counter(like: Tensor) -> Tensor:
    """An iteration count for each batch item, at zero."""
    return like.new_zeros(like.shape[0], dtype=torch.int64)


def norms(x: Tensor) -> Tensor:
    """The Euclidean norm of each batch item, ``(B,)``."""
    result: Tensor = torch.linalg.vector_norm(x, dim=tuple(range(1, x.ndim)))
    return result


def median(x: Tensor, axis: int) -> Tensor:
    """The lower median along ``axis``, which is kept. NaN does not count."""
    if torch.are_deterministic_algorithms_enabled():  # under which a GPU refuses ``nanmedian`` along an axis
        middle = ((~x.isnan()).sum(axis, keepdim=True) - 1).clamp_min(0) // 2
        return x.sort(axis).values.gather(axis, middle)
    return x.nanmedian(axis, keepdim=True).values


def fold_channels(x: Tensor, counts: Sequence[int]) -> Tensor:
    """Make each channel a batch item: ``(B or 1, C or 1, ...)`` to ``(B·C or 1, 1, ...)``."""
    return x if x.shape[:2] == (1, 1) else x.expand(*counts, *x.shape[2:]).flatten(0, 1)[:, None]


def part(x: Tensor, *index: slice | list[int]) -> Tensor:
    """``x[index]`` for an ``x`` that broadcasts: axes of length 1 stay."""
    return x[tuple(where if n > 1 else slice(None) for n, where in zip(x.shape, index, strict=False))]


def alike(keys: Iterable[Key]) -> dict[Key, list[int]]:
    """The positions of each distinct key: the batch items that can be worked on together."""
    found: dict[Key, list[int]] = {}
    for index, key in enumerate(keys):
        found.setdefault(key, []).append(index)
    return found


def compact(items: list[int]) -> slice | list[int]:
    """An index for these rising positions; a slice if they are adjacent, since that copies nothing."""
    return slice(items[0], items[-1] + 1) if items[-1] - items[0] == len(items) - 1 else items
