"""Putting restored counts into an integer type without losing their flux."""

from typing import Any

import numpy as np

from .image import Array

# Each round moves light by a pixel. That is enough for a patch of some 30 pixels to drain.
_ROUNDS = 1000


def overflows(data: Array, dtype: np.dtype[Any]) -> int:
    """How many values are too large for ``dtype``."""
    return int(np.count_nonzero(data > np.iinfo(dtype).max + 0.5)) if dtype.kind in "iu" else 0


def with_whole_flux(data: Array, dtype: np.dtype[Any]) -> Array:
    """``(..., H, W)`` as whole numbers that ``dtype`` holds, with the same sum in each small area.

    What exceeds its range flows to the neighbours, as charge does in a sensor. What rounding drops is carried
    along the row, or a smooth sky would be rounded the same way everywhere.
    """
    from scipy import ndimage

    if dtype.kind not in "iu":
        return data
    top, whole = np.iinfo(dtype).max, np.empty(data.shape)
    for index in np.ndindex(data.shape[:-2]):
        plane = np.nan_to_num(data[index].astype(np.float64))
        regions = ndimage.label(ndimage.maximum_filter(plane > top, 41))[0]
        for box in ndimage.find_objects(regions):
            for _ in range(_ROUNDS):
                if (excess := np.maximum(plane[box] - top, 0)).max() < 0.5:
                    break
                plane[box] += ndimage.uniform_filter(excess, 3) - excess
        whole[index] = np.diff(np.rint(plane.cumsum(1)), axis=1, prepend=0)
    return np.where(np.isnan(data), np.nan, np.where((whole == top + 1), top, whole))
