"""The record that every reader returns and every writer takes, and the naming of its axes."""

import os
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
StrPath = str | os.PathLike[str]

ORDER = "TCZYX"
UNNAMED = "?"


@dataclass(frozen=True, eq=False)
class ImageFile:
    """An image and what its file says about it.

    Attributes:
        data: The stored values, in native byte order.
        axes: Those of ``"TCZYX"`` that are present, in that order. An RGB photograph is ``"CYX"``.
        alpha: Opacity, with the axes of ``data`` except ``C``, or None.
        metadata: What else the file gives, such as ``pixel_size``; ``docs/files.md`` lists the keys.
    """

    data: Array
    axes: str
    alpha: Array | None = None
    metadata: dict[str, Any] = field(default_factory=dict)


def length(image: ImageFile, axis: str) -> int:
    """The length of a named axis, which is 1 where it is absent."""
    return int(image.data.shape[image.axes.index(axis)]) if axis in image.axes else 1


def lengths(image: ImageFile, axes: str = ORDER) -> tuple[int, ...]:
    """The `length` of each of these axes."""
    return tuple(length(image, axis) for axis in axes)


def squeezed(data: Array, axes: str, metadata: dict[str, Any]) -> ImageFile:
    """An image without those of its ``axes`` that have length 1, other than Y and X."""
    kept = {axis: n for axis, n in zip(axes, data.shape, strict=True) if n > 1 or axis in "YX"}
    return ImageFile(data.reshape(*kept.values()), "".join(kept), None, metadata)


def transpose(image: ImageFile, order: str) -> ImageFile:
    """Put the axes in the sequence in which ``order`` lists them."""

    def permute(array: Array, axes: str) -> Array:
        return array.transpose([axes.index(axis) for axis in order if axis in axes])

    alpha = None if image.alpha is None else permute(image.alpha, image.axes.replace("C", ""))
    axes = "".join(axis for axis in order if axis in image.axes)
    return replace(image, data=permute(image.data, image.axes), axes=axes, alpha=alpha)


def name_axes(image: ImageFile, axes: str | None) -> ImageFile:
    """Name the axes as the caller says, or else guess those that are ``UNNAMED``."""
    shape = image.data.shape
    if image.data.dtype.kind not in "buif":
        raise ValueError(f"the values are {image.data.dtype}, not real numbers")
    if not 2 <= len(shape) <= len(ORDER) or 0 in shape:
        raise ValueError(f"an array of shape {shape} is not an image, which has 2 to 5 axes, none empty")
    guessed = axes is None and UNNAMED in image.axes and len(shape) > 2
    axes = _guess(shape, image.axes) if axes is None else axes.upper()
    if not len(axes) == len(set(axes)) == len(shape) or not {"Y", "X"} <= set(axes) <= set(ORDER):
        raise ValueError(
            f"axes={axes!r} does not fit the shape {shape}: "
            f"give each axis its own letter of {ORDER}, with Y and X among them"
        )
    if image.alpha is not None and axes.find("C") != image.axes.find("C"):
        raise ValueError(f"axes={axes!r} moves the colour axis of a {image.axes} image with alpha")
    return replace(image, axes=axes, metadata={**image.metadata, "axes_guessed": guessed})


def _guess(shape: tuple[int, ...], axes: str) -> str:
    if set(axes) == {UNNAMED}:
        channels_last = len(shape) > 2 and shape[-1] in (3, 4) and min(shape[-3:-1]) > 4
        plane = "YXC" if channels_last else "CYX" if shape[:-2] == (3,) else "YX"
        axes = plane.rjust(len(shape), UNNAMED)
    for letter in "ZCT":
        if letter not in axes and UNNAMED in axes:
            before, _, after = axes.rpartition(UNNAMED)
            axes = before + letter + after
    return axes


def white(dtype: np.dtype[Any]) -> float:
    """The value of full brightness, or of full opacity."""
    return float(np.iinfo(dtype).max) if dtype.kind in "ui" else 1.0
