"""Pixels without a value: those that a file declares so, and which NaNs a restoration fills in."""

from typing import Any

import numpy as np

from .image import Array, ImageFile

LARGEST_HOLE = 16
"""The most pixels in a hole that is filled in: bad pixels and cosmic rays, but no part of the scene."""


def no_data_value(stated: Any, dtype: np.dtype[Any]) -> float | None:
    """A header's no-data value, which may be text, as ``dtype`` stores it; None if no pixel can have it."""
    try:
        number = int(stated) if str(stated).strip().lstrip("-").isdigit() else float(stated)
        with np.errstate(over="ignore"):
            stored: float = dtype.type(number).item()
    except (TypeError, ValueError, OverflowError):
        return None
    return stored if dtype.kind == "f" or (dtype.kind in "iu" and stored == number) else None


def no_data_pixels(image: ImageFile) -> Array:
    """Where ``image`` has the no-data value that it declares."""
    if (value := image.metadata.get("no_data")) is None:
        return np.zeros(image.data.shape, bool)
    with np.errstate(over="ignore"):
        return np.asarray(np.isnan(image.data) if np.isnan(value) else image.data == value)


def absent_pixels(image: ImageFile) -> Array:
    """Where the file says that it holds no measurement: at its no-data value, or by an alpha of zero."""
    absent = no_data_pixels(image)
    if image.alpha is not None:
        absent |= np.expand_dims(image.alpha == 0, [image.axes.index("C")] if "C" in image.axes else [])
    return absent


def blank_areas(missing: Array) -> Array:
    """The ``missing`` pixels ``(..., Y, X)`` that lie in a blank plane, or in more than a small hole."""
    blank = missing.copy()
    for place in np.ndindex(missing.shape[:-2]):
        if missing[place].any() and not missing[place].all():
            from skimage.measure import label

            holes = label(missing[place], connectivity=1)
            blank[place] &= (np.bincount(holes.ravel()) > LARGEST_HOLE)[holes]
    return blank


def describe_missing(missing: int, blank: int) -> str:
    """The warning for so many ``missing`` pixels, of which ``blank`` stay so."""
    stay, filled = "in blank planes or areas stay NaN", "in small holes are filled in from their neighbours"
    fates = [f"{count} {fate}" for count, fate in ((blank, stay), (missing - blank, filled)) if count]
    return f"{missing} NaN or infinite pixel(s) were masked: {', and '.join(fates)}"
