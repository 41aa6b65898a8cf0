"""Which type a file stores, and how values get into it."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .blank import no_data_pixels
from .colour import developed
from .formats.table import Format
from .image import Array, ImageFile, white

# Clipping is worth a warning if it changes the image by more than this share of its standard deviation.
_NOTICEABLE = 0.02
# Each round of `with_whole_flux` moves light by a pixel. That lets a patch of some 30 pixels drain.
_ROUNDS = 1000
_TYPES = (*(f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("u", "")), "float32", "float64")


def stored_type(source: np.dtype[Any], format: Format, asked: DTypeLike | None) -> np.dtype[Any]:
    """The type asked for, or else the format's nearest to that of the source."""
    types = format.types or _TYPES
    if asked is not None and np.dtype(asked).name not in types:
        raise ValueError(f"{format.name} cannot hold {np.dtype(asked)}, only {', '.join(types)}")
    name = source.name if asked is None else np.dtype(asked).name
    if name in types:
        return np.dtype(name)
    if format.picture:
        return np.dtype(types[0] if source.itemsize == 1 else types[-1])
    return np.dtype("float32" if source.itemsize < 4 or "float64" not in types else "float64")


def convert(
    image: ImageFile, source: np.dtype[Any], format: Format, asked: DTypeLike | None
) -> tuple[ImageFile, list[str]]:
    """The image to store, by the rules that `write` states, and what to tell the user about them."""
    data, notes = image.data, []
    dtype = stored_type(source, format, asked)
    absent, declared = no_data_pixels(image), image.metadata.get("no_data")
    if declared is not None and format.no_data and (dtype.kind == "f" or not np.isnan(declared)):
        return _around_no_data(image, absent if dtype.kind == "f" else absent | np.isnan(data), dtype)
    if declared is not None and not np.isnan(declared) and absent.any():
        notes.append(f"{format.name} cannot declare that {declared:g} means no data; .tif can")
    if format.name == "JPEG" and asked is None and "camera_to_srgb" in image.metadata:
        data = white(dtype) * developed(image)
    elif format.picture and asked is None:
        if source.kind in "bf":
            peak = float(np.max(data, where=np.isfinite(data) & ~absent, initial=0))
            if scaled := peak > 2 or 0 < peak < 1 / 255:
                notes.append(f"scaled so that the peak, {peak:.6g}, is white; .tif would keep the units")
            data = data.astype(np.float64) / (peak if scaled else 1) * white(dtype)
        elif source.itemsize == 2 and dtype.itemsize == 1:
            data = data / 257
    values, losses = cast(data, dtype)
    if format.picture and image.metadata.get("white_is_zero"):
        values = ~values
    return replace(image, data=values, metadata=image.metadata | {"no_data": None}), notes + losses


def _around_no_data(image: ImageFile, absent: Array, dtype: np.dtype[Any]) -> tuple[ImageFile, list[str]]:
    """Give the no-data value to the ``absent`` pixels, and to no other that rounds or is clipped to it."""
    marker = cast(np.array([image.metadata["no_data"]]), dtype)[0][0]
    values, losses = cast(np.where(absent, False, image.data), dtype)
    inwards = -1 if marker > 0 else 1
    nearest = np.nextafter(marker, inwards * np.inf) if dtype.kind == "f" else int(marker) + inwards
    values[values == marker] = nearest
    values[absent] = marker
    return replace(image, data=values, metadata=image.metadata | {"no_data": marker.item()}), losses


def cast(data: Array, dtype: np.dtype[Any]) -> tuple[Array, list[str]]:
    """Round and clip into ``dtype``, never wrapping, and say what was lost."""
    if np.can_cast(data.dtype, dtype):
        return data.astype(dtype, copy=False), []
    notes = []
    if dtype.kind == "f":
        low, high = np.finfo(dtype).min, np.finfo(dtype).max
        below, above = (data < low) & np.isfinite(data), (data > high) & np.isfinite(data)
    else:
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        if data.dtype.kind == "f":
            data = np.rint(data, dtype=np.promote_types(data.dtype, np.float32))
            if count := np.count_nonzero(missing := np.isnan(data)):
                notes.append(f"{count} NaN value(s) were written as 0, because {dtype} has no NaN")
                data[missing] = 0
        # Unlike `high`, `high + 1` is a power of two and so exact in every floating-point type.
        below, above = data < low, data >= high + 1
    with np.errstate(invalid="ignore", over="ignore"):
        values = data.astype(dtype)
    values[below], values[above] = low, high
    if (count := np.count_nonzero(clipped := below | above)) and _matters(data[clipped], values, clipped):
        share = f"{100 * count / data.size:.3g}%"
        lower = np.count_nonzero(below)
        notes.append(
            f"{share} of the values ({count}) were clipped to the range of {dtype}, {low} to {high}: "
            f"{lower} below it and {count - lower} above"
        )
    return values, notes


def _matters(lost: Array, values: Array, clipped: Array) -> bool:
    with np.errstate(over="ignore", invalid="ignore"):
        change = np.sqrt(np.sum(np.square(lost.astype(np.float64) - values[clipped])) / values.size)
        sample = values.reshape(-1)[:: 1 + values.size // 2**20]
        return not change <= _NOTICEABLE * np.std(sample, dtype=np.float64)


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
