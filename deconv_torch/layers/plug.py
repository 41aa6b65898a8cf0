"""Calling a user's denoiser as it expects: with its noise level, its precision and a size that it takes."""

import inspect
import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from ..backend.internals import constant_in_graphs
from ..problems import Observation

Prior = Callable[..., Tensor]

# The sizes of which a network may need a multiple, in the order in which they are tried.
_MULTIPLES = (1, 4, 8, 16, 32, 64)


def needs_noise_level(prior: Prior) -> bool:
    """Whether ``prior`` must be given a second argument, or leaves its noise level open."""
    try:
        signature = inspect.signature(prior.forward if isinstance(prior, nn.Module) else prior)
    except ValueError:  # a built-in function
        return False
    for second in list(signature.parameters.values())[1:2]:
        positional = second.kind in (second.POSITIONAL_ONLY, second.POSITIONAL_OR_KEYWORD)
        left_open = second.name in ("sigma", "noise_level") and second.default is None
        return positional and (second.default is second.empty or left_open)
    return False


def as_denoiser(
    prior: Prior, level: float | Tensor | None, observation: Observation
) -> Callable[[Tensor], Tensor]:
    """``prior`` as a map of images on the grid. Solvers suspend autocast, and the network gets it back."""
    image, kind, multiple = observation.image, observation.image.device.type, None
    casting = not image.is_meta and torch.is_autocast_enabled(kind)
    precision = torch.get_autocast_dtype(kind) if casting else None
    dtypes = [p.dtype for p in prior.parameters()] if isinstance(prior, nn.Module) else []
    dtype = dtypes[0] if dtypes and precision is None else image.dtype
    if torch.compiler.is_dynamo_compiling():  # a graph cannot catch the prior's errors, so probe it first
        sizes = tuple(int(n) for n in (image.shape[1], *observation.domain.grid))
        multiple = _probe(prior, level is not None, sizes, dtype, image.device)

    def denoise(x: Tensor) -> Tensor:
        nonlocal multiple
        sigma = level.to(dtype).expand(x.shape[0]) if isinstance(level, Tensor) else level
        extra = () if sigma is None else (sigma,)
        with nullcontext() if precision is None else torch.autocast(kind, precision):
            if multiple is not None:
                return _padded(prior, x.to(dtype), extra, multiple)
            clean, multiple = _first_that_fits(prior, x.to(dtype), extra)
            return clean

    return denoise


def _padded(prior: Prior, x: Tensor, extra: tuple[Any, ...], multiple: int) -> Tensor:
    """``prior`` on ``x`` continued periodically to a ``multiple``."""
    wide, shape = x, x.shape[2:]
    for axis, n in enumerate(shape, 2):
        if n % multiple:
            wrapped = torch.arange(multiple * math.ceil(n / multiple), device=x.device) % n
            wide = wide.index_select(axis, wrapped)
    clean = prior(wide, *extra)
    if clean.shape != wide.shape:
        raise ValueError(f"the prior must keep the shape {tuple(wide.shape)}; got {tuple(clean.shape)}")
    return clean[tuple(map(slice, (*clean.shape[: -len(shape)], *shape)))]


def _first_that_fits(prior: Prior, x: Tensor, extra: tuple[Any, ...]) -> tuple[Tensor, int]:
    """The result at the least multiple that ``prior`` takes. If it takes none, raise its first error."""
    errors: list[Exception] = []
    for multiple in _MULTIPLES:
        if not errors or any(n % multiple for n in x.shape[2:]):
            try:
                return _padded(prior, x, extra, multiple), multiple
            except torch.OutOfMemoryError:
                raise
            except (RuntimeError, ValueError, AssertionError) as error:
                errors.append(error)
    raise errors[0]


@constant_in_graphs
def _probe(
    prior: Prior, takes_level: bool, sizes: Sequence[int], dtype: torch.dtype, device: torch.device
) -> int:
    """The multiple that ``prior`` needs, from a call on zeros that leaves its buffers as they were."""
    buffers = [(x, x.clone()) for x in prior.buffers()] if isinstance(prior, nn.Module) else []
    with torch.no_grad():
        zeros = torch.zeros(2, *sizes, dtype=dtype, device=device)
        _, multiple = _first_that_fits(prior, zeros, (0.05,) if takes_level else ())
        for buffer, before in buffers:
            buffer.copy_(before)
    return multiple
