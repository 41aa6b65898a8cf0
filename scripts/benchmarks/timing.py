"""Measuring on a noisy machine: contenders take turns, and ratios are taken within a round."""

import threading
import time
import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from statistics import median
from typing import Any

import psutil
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import deconv_torch as dt

Work = Callable[[], Any]


@dataclass
class Bench:
    device: torch.device
    rounds: int

    def seconds(self, work: Work) -> float:
        synchronise = torch.get_device_module(self.device).synchronize
        synchronise()
        start = time.perf_counter()
        work()
        synchronise()
        return time.perf_counter() - start

    def race(self, contenders: dict[str, Work]) -> dict[str, list[float]]:
        """Each contender's seconds in each round, after a warm-up that absorbs any compiling."""
        for work in contenders.values():
            work()
        rounds = [[self.seconds(work) for work in contenders.values()] for _ in range(self.rounds)]
        return dict(zip(contenders, map(list, zip(*rounds, strict=True)), strict=True))

    def report(self, times: dict[str, list[float]], peer: str, *, cost: bool = False) -> None:
        """Print the median times, and the median speed-up over ``peer`` or ``cost`` as a multiple of it."""
        for name, own in times.items():
            ratio = median(a / b if cost else b / a for a, b in zip(own, times[peer], strict=True))
            print(
                f"  {name:44}{1e3 * median(own):9.1f} ms {ratio:7.2f}x {'the cost' if cost else 'as fast'}",
                flush=True,
            )

    def scene(self, *shape: int) -> Tensor:
        """The built-in cameraman, mirrored out to ``shape``, as ``(1, 1, H, W)``."""
        camera = torch.from_numpy(dt.datasets.load(dt.datasets.photographs()["camera"]))[0]
        index = [torch.arange(n) % 1024 for n in shape]
        rows, columns = (torch.minimum(i, 1023 - i) for i in index)
        return camera[rows][:, columns][None, None].to(self.device)

    def capture(self, sharp: Tensor, psf: Tensor, boundary: str = "circular") -> Tensor:
        """Blur, and add 1% noise."""
        blurred = dt.blur(sharp, psf, boundary=boundary)
        return blurred + 0.01 * torch.randn(blurred.shape, generator=torch.Generator().manual_seed(0)).to(
            blurred
        )

    def shake(self, size: int = 19) -> Tensor:
        return dt.psf.shake(size, seed=0).to(self.device)


def first(candidates: Iterable[int], good: Callable[[int], bool]) -> int | None:
    """The first candidate that is good."""
    return next((n for n in candidates if good(n)), None)


def ladder(low: int, high: int, ratio: float = 1.25) -> list[int]:
    steps = [low]
    while steps[-1] < high:
        steps.append(max(round(steps[-1] * ratio), steps[-1] + 1))
    return steps


class TensorMemory(TorchDispatchMode):
    """The most bytes held at once by the tensors that eager operations make, on any device."""

    def __init__(self) -> None:
        super().__init__()
        self.live: dict[int, int] = {}
        self.now = self.peak = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for tensor in tree_leaves(result):
            if (
                isinstance(tensor, Tensor)
                and (key := id(storage := tensor.untyped_storage())) not in self.live
            ):
                self.live[key] = storage.nbytes()
                self.now += storage.nbytes()
                weakref.finalize(storage, self._free, key)
        self.peak = max(self.peak, self.now)
        return result

    def _free(self, key: int) -> None:
        self.now -= self.live.pop(key)


def tensor_megabytes(work: Work) -> float:
    with TensorMemory() as memory:
        work()
    return memory.peak / 1e6


def with_resident_peak(work: Work) -> tuple[Any, float]:
    """The outcome of ``work``, and the most gigabytes that the whole process held meanwhile."""
    process, finished, sizes = psutil.Process(), threading.Event(), [0]

    def watch() -> None:
        while not finished.wait(0.02):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    try:
        return work(), max(sizes) / 1e9
    finally:
        finished.set()
