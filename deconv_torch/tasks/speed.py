"""Timing the TV layer on a device: eager, with fused steps, and replayed as a CUDA graph."""

import math
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from ..layers.classical import TVDeconvolution
from .diagnosis import Finding, compared, example, psf_gradient

_WARM_UP, _ROUNDS = 3, 5  # a CUDA graph is recorded at the second call, and replayed from the third


def _restore(layer: Callable[..., Tensor], image: Tensor, psf: Tensor) -> Tensor:
    with torch.no_grad():
        return layer(image, psf)


def _layer(way: str, like: Tensor, iterations: int) -> Callable[..., Tensor]:
    layer = TVDeconvolution(iterations=iterations, check_finite=False, compile=way != "eager").to(like)
    return torch.compile(layer, mode="reduce-overhead", fullgraph=True) if way == "graphed" else layer


def _timed(work: Callable[[], Tensor]) -> tuple[Tensor, float]:
    seconds = []
    for _ in range(_WARM_UP + _ROUNDS):
        torch.compiler.cudagraph_mark_step_begin()
        start = time.perf_counter()
        found = work().cpu()  # which waits for the device
        seconds.append(time.perf_counter() - start)
    return found, statistics.median(seconds[_WARM_UP:])


def race(device: torch.device, side: int = 256, iterations: int = 50) -> Iterator[Finding]:
    """Restore, and take a gradient, in each way. Off CUDA, "graphed" is merely compiled."""
    image, psf = example(side)
    for name, work in {"restore": _restore, "train": psf_gradient}.items():
        expected = work(_layer("eager", image, iterations), image, psf)
        inputs = [x.to(device, torch.float32) for x in (image, psf)]
        for way in "eager", "fused", "graphed":
            try:
                found, seconds = _timed(partial(work, _layer(way, inputs[0], iterations), *inputs))
            except (RuntimeError, ValueError, TypeError) as failure:
                yield Finding(f"{name}, {way}", math.nan, math.nan, str(failure).partition("\n")[0])
            else:
                # A pixel that rounding moves across the kink of the TV shifts the gradient a little.
                tolerance = 3e-2 if work is psf_gradient else 2e-3
                yield compared(f"{name}, {way}", found, expected, seconds, tolerance)
