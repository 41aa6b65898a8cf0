"""Cutting an image into tiles whose cores do not overlap and whose surroundings do."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..learned.network import STRIDE

Window = tuple[slice, ...]
Read = Callable[[Window], Tensor]
"""From a window on the spatial axes to that part of an image, ``(1, C, ...)``."""


class Tile(NamedTuple):
    """The pixels that a tile gives, and the larger window that it sees, which may leave a periodic image."""

    core: Window
    window: Window

    @property
    def inside(self) -> Window:
        """The core within the window."""
        pairs = zip(self.core, self.window, strict=True)
        return tuple(slice(core.start - window.start, core.stop - window.start) for core, window in pairs)


def cut(shape: Sequence[int], core: Sequence[int], psf_size: Sequence[int], periodic: bool) -> list[Tile]:
    """Tiles with cores of shape ``core``. Each sees as far around as the effect of its edge reaches.

    Windows start at multiples of a network's stride, so that it meets each pixel as it does in one piece.
    """
    axes = []
    for n, side, k in zip(shape, core, psf_size, strict=True):
        reach, spans = 0 if side >= n else k + k // 2 + 8, []
        for start in range(0, n, side):
            stop = min(start + side, n)
            low, high = (start - reach) // STRIDE * STRIDE, stop + reach
            window = slice(low, high) if periodic else slice(max(low, 0), min(high, n))
            spans.append((slice(start, stop), window))
        axes.append(spans)
    return [Tile(*map(tuple, zip(*spans, strict=True))) for spans in itertools.product(*axes)]


def even(shape: Sequence[int], side: int) -> tuple[int, ...]:
    """The core, at most ``side`` long, that leaves no sliver at the far edges."""
    return tuple(math.ceil(n / math.ceil(n / side)) for n in shape)


def read_around(read: Read, window: Window, shape: Sequence[int]) -> Tensor:
    """``read(window)``, wrapping around where the window leaves the image."""
    for axis, (span, n) in enumerate(zip(window, shape, strict=True)):
        if span.start < 0 or span.stop > n:
            pieces = []
            for turn in range(span.start // n, -(-span.stop // n)):
                piece = slice(max(span.start - turn * n, 0), min(span.stop - turn * n, n))
                pieces.append(read_around(read, (*window[:axis], piece, *window[axis + 1 :]), shape))
            return torch.cat(pieces, axis + 2)
    return read(window)


def sample(read: Read, shape: Sequence[int], psf_size: Sequence[int]) -> Tensor:
    """About a megapixel of patches from all over an image, side by side, with NaN between them.

    The gaps are as wide as the PSF, so with them masked the mosaic is a blurred image like any other.
    """
    ndim, spans = len(shape), []
    for n, k in zip(shape, psf_size, strict=True):
        side = max(64 if ndim == 2 else 32, 3 * k)
        count = max((768 if ndim == 2 else 128) // side, 1)
        starts = [round((i + 0.5) * n / count - side / 2) for i in range(count)]
        spans.append([slice(0, n)] if n <= count * (side + k) else [slice(s, s + side) for s in starts])

    def gather(window: Window) -> Tensor:
        axis = len(window)
        if axis == ndim:
            return read(window)
        gap = (0, 0) * (ndim - 1 - axis) + (psf_size[axis], 0)
        first, *others = (gather((*window, span)) for span in spans[axis])
        return torch.cat([first, *(pad(other, gap, value=torch.nan) for other in others)], axis + 2)

    return gather(())
