"""A file that marks the valid pixels of an image."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .formats.table import warn
from .image import ORDER, Array, StrPath, transpose
from .reading import MAX_BYTES, read_psf
from .stores.folders import is_zarr
from .stores.lazy import open_zarr


@dataclass(frozen=True)
class Mask:
    """An array in memory or on disk that is not zero where a pixel is valid, and its stored axes."""

    data: Any
    axes: str

    @classmethod
    def open(cls, path: StrPath, lengths: Mapping[str, int], max_bytes: int = MAX_BYTES) -> "Mask":
        """The mask for an image whose axes, in stored order, have these ``lengths``.

        It is repeated along the axes that it lacks. Unnamed axes are recognised by their lengths.
        """
        path = Path(path)
        if is_zarr(path):
            data, axes, metadata = open_zarr(path.absolute())
        else:
            file = read_psf(path, index=0, max_bytes=max_bytes)
            file = transpose(file, file.metadata["stored_axes"])
            data, axes, metadata = file.data, file.axes, file.metadata
            if metadata.get("unread_parts"):
                warn(path, "holds more than one image or table; the first image is taken as the mask")
            if (share := 1 - _valid(data).mean()) > 0.5:
                warn(path, f"leaves out {share:.0%} of the pixels; a mask is 0 where a pixel is bad")
        if metadata["axes_guessed"]:
            choices = map("".join, itertools.combinations(lengths, len(axes)))
            planar = (one for one in choices if "Y" in one and "X" in one)
            fitting = [one for one in planar if data.shape == tuple(map(lengths.get, one))]
            if len(fitting) > 1 and min(data.shape) > 1:
                raise ValueError(
                    f"{path}: the mask's axes may be {' or '.join(fitting)}; give it all those of the image"
                )
            axes = fitting[0] if fitting else axes
        own = zip(axes, data.shape, strict=True)
        fits = (n == lengths.get(axis, 1) or (n == 1 and axis in "TCZ") for axis, n in own)
        if not all(fits) or not {"Y", "X"} <= set(axes):
            raise ValueError(
                f"{path}: the mask is {axes} of shape {data.shape}, "
                f"but the image {''.join(lengths)} of {tuple(lengths.values())}"
            )
        return cls(data, axes)

    def valid(self, where: Mapping[str, int | slice]) -> Array:
        """The part at these places on the image's axes, as booleans that broadcast against ``TCZYX``."""
        own = zip(self.axes, self.data.shape, strict=True)
        places = (where.get(axis, slice(None)) if n > 1 else slice(None) for axis, n in own)
        values = self.data[tuple(x if isinstance(x, slice) else slice(x, x + 1) for x in places)]
        values = values.transpose([self.axes.index(axis) for axis in ORDER if axis in self.axes])
        return _valid(np.expand_dims(values, [n for n, axis in enumerate(ORDER) if axis not in self.axes]))


def _valid(values: Array) -> Array:
    return np.asarray((values != 0) & np.isfinite(values))
