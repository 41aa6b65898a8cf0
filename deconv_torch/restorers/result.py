"""What a restorer returns, and gathering the results for the parts of a batch."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..backend.internals import as_numpy
from ..problems import Status

Where = tuple[slice | list[int], ...]
"""An index into ``(B, C, *shape)`` that keeps every axis. Only the first entry may be a list."""

EVERYWHERE = (slice(None), slice(None))


class Restored(NamedTuple):
    """Images ``(B, C, *shape)`` and how they came about. An array in ``params`` is ``(B, C)``."""

    image: Tensor
    status: Status
    iterations: int
    params: dict[str, Any]
    history: dict[str, list[float]]


def gather(parts: Iterable[tuple[Where, Restored]], like: Tensor) -> Restored:
    """One result for the images ``like``, from those for their parts. It has the slowest one's history."""
    output, done = None, []
    for where, piece in parts:
        if piece.image.shape == like.shape:
            return piece
        output = torch.empty_like(like) if output is None else output
        output[where] = piece.image
        done.append((where, piece._replace(image=output)))
    return max((piece for _, piece in done), key=lambda piece: piece.iterations)._replace(
        status=Status.worst(piece.status for _, piece in done),
        params=tabulate([(where, piece.params) for where, piece in done], like.shape[:2]),
    )


def tabulate(entries: Iterable[tuple[Where, dict[str, Any]]], shape: Sequence[int]) -> dict[str, Any]:
    """The parts' values by name, for the ``shape`` ``(B, C)``. A plain value that all share stays."""
    tables: dict[str, Any] = {}
    arrays = set()
    for where, values in entries:
        for name, value in (values | _on_host(values)).items():
            tables.setdefault(name, np.full(shape, None, object))[where[:2]] = value
            arrays |= {name} if isinstance(value, np.ndarray) else set()
    return {name: x if name in arrays or (x != x.flat[0]).any() else x.flat[0] for name, x in tables.items()}


def share(params: dict[str, Any], items: slice) -> dict[str, Any]:
    """The part of what ``tabulate`` made that belongs to these batch ``items``."""
    found = {}
    for name, value in params.items():
        if isinstance(value, np.ndarray):
            value = value[items]
            if (value == value.flat[0]).all() and not isinstance(value.flat[0], float):
                value = value.flat[0]
        if value is not None:
            found[name] = value
    return found


def _on_host(values: dict[str, Any]) -> dict[str, np.ndarray]:
    """The tensors among ``values`` as arrays of two axes, fetched in one wait."""
    tensors = {name: x.detach().flatten(1) for name, x in values.items() if isinstance(x, Tensor)}
    if not tensors:
        return {}
    flat = as_numpy(torch.cat([x.flatten() for x in tensors.values()]))
    parts = np.split(flat, np.cumsum([x.numel() for x in tensors.values()]))
    return {name: part.reshape(x.shape) for (name, x), part in zip(tensors.items(), parts, strict=False)}
