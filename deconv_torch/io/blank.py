"""Pixels without a value: which of them a restoration fills in, and which stay NaN."""

import numpy as np

from .image import Array

LARGEST_HOLE = 16
"""The most pixels in a hole that is filled in: bad pixels and cosmic rays, but no part of the scene."""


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
