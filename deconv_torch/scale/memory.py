"""Whether a solve fits, and the tiles to use if it does not."""

import math
from collections.abc import Sequence

import psutil
import torch

# A solve holds about this many image-sized arrays.
_ARRAYS = 48
# On a CPU, tiles start here however much memory is free: they cost little, and results stay repeatable.
_CPU_SHARE = 1.5 * 2**30
_TILE_PIXELS = 2**20


def free_bytes(device: torch.device) -> float:
    """The memory that is free now."""
    return (
        torch.cuda.mem_get_info(device)[0]
        if device.type == "cuda"
        else float(psutil.virtual_memory().available)
    )


def solve_bytes(shape: Sequence[int], psf_size: Sequence[int], planes: int, dtype: torch.dtype) -> int:
    """About the peak memory of solving ``planes`` images of ``shape`` together."""
    return _ARRAYS * planes * dtype.itemsize * math.prod(n + k for n, k in zip(shape, psf_size, strict=True))


def fits(needed: float, device: torch.device) -> bool:
    """Whether a solve of ``needed`` bytes should run in one piece."""
    if needed < 2**27:
        return True
    return needed < min(0.6 * free_bytes(device), math.inf if device.type == "cuda" else _CPU_SHARE)


def default_tile(ndim: int, psf_size: Sequence[int], device: torch.device) -> int:
    """A side at which the overlap is a small part of the work."""
    pixels = _TILE_PIXELS * (4 if ndim == 3 else 1) * (4 if device.type == "cuda" else 1)
    return max(round(pixels ** (1 / ndim)), 2 * max(psf_size))


def require(needed: float, device: torch.device, what: str, way_out: str) -> None:
    """Refuse work that cannot fit, before it starts."""
    if needed > (free := free_bytes(device)):
        raise MemoryError(
            f"{what} needs about {needed / 1e9:.1f} GB and {free / 1e9:.1f} GB is free; {way_out}"
        )
