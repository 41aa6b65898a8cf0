"""Whether a solve fits, and the tiles to use if it does not."""

import math
from collections.abc import Sequence
from operator import add
from typing import NamedTuple

import psutil
import torch


class Tuning(NamedTuple):
    """Measured on a CPU, or set by hand there. A GPU's tiles are four times as large, by guess."""

    arrays: int = 48  # the number of image-sized arrays that a solve holds at its peak
    cpu_bytes: float = 1.5 * 2**30  # a larger solve is tiled however much is free, so that results repeat
    tile_pixels: int = 2**20


TUNING = Tuning()


def free_bytes(device: torch.device) -> float:
    """The memory that is free now."""
    return torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else psutil.virtual_memory().available


def solve_bytes(shape: Sequence[int], psf_size: Sequence[int], planes: int, dtype: torch.dtype) -> int:
    """About the peak memory of solving ``planes`` images of ``shape`` together."""
    return TUNING.arrays * planes * dtype.itemsize * math.prod(map(add, shape, psf_size))


def fits(needed: float, device: torch.device) -> bool:
    """Whether a solve of ``needed`` bytes should run in one piece."""
    if needed < 2**27:
        return True
    return needed < min(0.6 * free_bytes(device), math.inf if device.type == "cuda" else TUNING.cpu_bytes)


def default_tile(ndim: int, psf_size: Sequence[int], device: torch.device) -> int:
    """A side at which the overlap is a small part of the work."""
    pixels = TUNING.tile_pixels * (4 if ndim == 3 else 1) * (4 if device.type == "cuda" else 1)
    return max(round(pixels ** (1 / ndim)), 2 * max(psf_size))


def require(needed: float, device: torch.device, what: str, way_out: str) -> None:
    """Refuse work that cannot fit, before it starts."""
    if needed > (free := free_bytes(device)):
        raise MemoryError(
            f"{what} needs about {needed / 1e9:.1f} GB and {free / 1e9:.1f} GB is free; {way_out}"
        )
