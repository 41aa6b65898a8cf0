"""The separate images in an array on disk, read and written a window at a time."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import io
from ..backend.layout import as_tensor
from .tiles import Window


class Counts(NamedTuple):
    """The values in a window that were NaN or infinite, that stay so, were clipped or spread, or are fill."""

    missing: int = 0
    blank: int = 0
    clipped: int = 0
    spread: int = 0
    fill: int = 0


@dataclass(frozen=True)
class StoredImage:
    """One of the separate images in a stored array, seen as ``(1, C, *shape)``."""

    array: Any
    axes: str
    spatial: str
    place: dict[str, int | slice]
    mask: io.Mask | None = None

    @property
    def channels(self) -> tuple[slice, slice]:
        """Its index into ``(1, all channels, ...)``."""
        place = self.place.get("C")
        return slice(None), place if isinstance(place, slice) else slice(None)

    def read(self, window: Window) -> Tensor:
        """The values in ``window``, with NaN for those that the mask leaves out."""
        values = self._stored(window)
        if self.mask is None:
            return values
        valid = self.mask.valid(self.place | dict(zip(self.spatial, window, strict=True)))
        return values.where(torch.from_numpy(valid.reshape(1, -1, *valid.shape[-len(window) :])), torch.nan)

    def write(self, window: Window, image: Tensor, source: "StoredImage", *, flux: bool = False) -> Counts:
        """Store ``image``, the restoration of ``source``, with its ``flux`` if asked. Blank areas stay so."""
        values = image[0].numpy(force=True)
        spread = io.overflows(values, self.array.dtype) if flux else 0
        values = io.with_whole_flux(values, self.array.dtype) if flux else values
        missing, blank = source._missing(window)
        values, clipped = np.where(blank, np.nan, values), 0
        if self.array.dtype.kind != "f":
            limits, rounded = np.iinfo(self.array.dtype), np.rint(np.nan_to_num(values.astype(np.float64)))
            values = rounded.clip(limits.min, limits.max)
            clipped = int(np.count_nonzero(values != rounded))
        index, order = self._index(window)
        values = values.reshape(values.shape[-len(order) :]).transpose(np.argsort(order))
        self.array[index] = values.astype(self.array.dtype)
        return Counts(int(missing.sum()), int(blank.sum()), clipped, spread)

    def _stored(self, window: Window) -> Tensor:
        index, order = self._index(window)
        shape = (span.stop - span.start for span in window)
        return as_tensor(self.array[index], "image").permute(order).reshape(1, -1, *shape)

    def _missing(self, window: Window) -> tuple[Any, Any]:
        """Where values are not finite, and where in a blank area, which may reach past ``window``."""
        if self.array.dtype.kind != "f":
            return np.False_, np.False_
        around, inside = list(window), []
        for n, axis in enumerate("YX", -2):
            span, length = window[n], self.array.shape[self.axes.index(axis)]
            around[n] = slice(max(span.start - io.LARGEST_HOLE, 0), min(span.stop + io.LARGEST_HOLE, length))
            inside.append(slice(span.start - around[n].start, span.stop - around[n].start))
        missing = ~self._stored(tuple(around))[0].isfinite().numpy()
        rows, columns = inside
        return missing[..., rows, columns], io.blank_areas(missing)[..., rows, columns]

    def _index(self, window: Window) -> tuple[tuple[int | slice, ...], list[int]]:
        where = self.place | dict(zip(self.spatial, window, strict=True))
        kept = [axis for axis in self.axes if isinstance(where[axis], slice)]
        return tuple(where[axis] for axis in self.axes), [kept.index(a) for a in "CZYX" if a in kept]


def places(lengths: dict[str, int], spatial: str, together: int) -> list[dict[str, int | slice]]:
    """Where each separate image lies on the axes that are not spatial."""
    choices: dict[str, Sequence[int | slice]] = {
        axis: [slice(c, c + together) for c in range(0, n, together)] if axis == "C" else range(n)
        for axis, n in lengths.items()
        if axis not in spatial
    }
    return [dict(zip(choices, place, strict=True)) for place in itertools.product(*choices.values())]
