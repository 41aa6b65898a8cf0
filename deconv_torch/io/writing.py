"""From an array, and the file it came from, to a new file."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .atomic import atomic_write, check_destination
from .colour import with_straight_alpha
from .formats.table import Format, by_suffix, dialect, naming, warn
from .image import ORDER, UNNAMED, Array, ImageFile, StrPath, length, name_axes, transpose, white
from .metadata.optics import PER_CHANNEL
from .values import cast, convert, stored_type

_OF_CHANNELS = ("rgb", "icc_profile", "camera_to_srgb", "channel_names", "channel_colours", "imagej_display")


def write(
    path: StrPath,
    data: ArrayLike,
    like: ImageFile | None = None,
    overwrite: bool = False,
    *,
    dtype: DTypeLike | None = None,
    axes: str | None = None,
) -> None:
    """Write a PNG, JPEG, TIFF, FITS, NPY, MRC or Zarr image, whole or not at all. Its suffix decides which.

    Values keep their units. For an integer type they are rounded and clipped. If clipping changes the image
    by over 2% of its standard deviation, a ``DeconvolutionWarning`` gives the clipped share. There are two
    exceptions, both for formats that cannot hold the source's type:

    - 16-bit data going to JPEG is divided by 257, or if it comes from a raw file developed to sRGB.
    - Floating-point data with no integer ``like`` goes to 16-bit PNG or to JPEG with 1 as white. If its peak
      is above 2 or below 1/255, the peak is white instead, with a warning.

    Args:
        path: The file. Its folder must exist.
        data: The image, laid out as ``read`` gives it.
        like: The file whose type, axes, alpha and metadata to keep, as far as the format can.
        overwrite: Whether an existing file may be replaced.
        dtype: The type to store, such as ``"float32"``. Values are then never rescaled.
        axes: The axes of ``data``, where they are not those of ``like``.

    Raises:
        FileExistsError: The path exists and may not be replaced.
        OSError: The file cannot be written.
        ValueError: The suffix is unknown, the data does not fit ``axes`` or ``like``, or the format cannot
            hold its axes or ``dtype``.
    """
    path = Path(path)
    with naming(path):
        format = by_suffix(path)
        image = _describe(np.asarray(data), like, axes)
        _check_layout(format, image)
        source = (image if like is None else like).data.dtype
        if format.name == "PNG":
            image = with_straight_alpha(image)
        image, notes = convert(image, source, format, dtype)
        alpha, stored = image.alpha, image.data.dtype
        if alpha is not None and format.alpha:
            alpha, _ = cast(alpha * (white(stored) / white(alpha.dtype)), stored)
        elif alpha is not None and alpha.min() < white(alpha.dtype):
            notes.append(f"{format.name} has no alpha channel, so the transparency was dropped")
        image.metadata.update(dialect(path.name))
        with atomic_write(path, overwrite=overwrite) as temporary:
            format.codec().write(temporary, replace(image, alpha=alpha if format.alpha else None))
    for note in notes:
        warn(path, note)


def check_writable(
    path: StrPath, like: ImageFile | None = None, overwrite: bool = False, *, dtype: DTypeLike | None = None
) -> None:
    """Raise now what `write` would raise for an image shaped as ``like``. Nothing is written."""
    path = Path(path)
    with naming(path):
        format = by_suffix(path)
        format.codec()
        if like is not None:
            _check_layout(format, like)
        if dtype is not None:
            stored_type(np.dtype(dtype), format, dtype)
        check_destination(path, overwrite)


def _describe(data: Array, like: ImageFile | None, axes: str | None) -> ImageFile:
    """Give ``data`` its axes, in standard order, and those parts of ``like`` that still apply."""
    inherited = like is not None and axes is None
    if like is not None and axes is None:
        # Several frames may have been merged into one image, or the image reduced to a plane.
        fitting = [names for names in (like.axes, like.axes.lstrip("T"), "YX") if len(names) == data.ndim]
        if not fitting:
            raise ValueError(f"data of shape {data.shape} does not fit the axes {like.axes}; pass axes=")
        axes = fitting[0]
    given = name_axes(ImageFile(data, UNNAMED * data.ndim), axes)
    image = transpose(given, ORDER)
    metadata = {**image.metadata, "stored_axes": given.axes}
    if like is None:
        return replace(image, metadata=metadata)

    metadata = {**metadata, **like.metadata} if inherited else {**like.metadata, **metadata}
    if not set(image.axes) <= set(metadata["stored_axes"]):
        metadata["stored_axes"] = image.axes
    if length(image, "C") != length(like, "C"):
        metadata = {key: value for key, value in metadata.items() if key not in _OF_CHANNELS}
        for key, parts in (("optics", PER_CHANNEL), ("ngff", ("omero",))):
            if key in metadata:
                metadata[key] = {name: value for name, value in metadata[key].items() if name not in parts}
    plane = tuple(length(image, axis) for axis in image.axes if axis != "C")
    alpha = like.alpha
    if alpha is not None and "T" in like.axes and "T" not in image.axes:
        alpha = alpha.max(axis=0)
    if alpha is not None and alpha.shape != plane:
        raise ValueError(f"data of shape {data.shape} does not fit the alpha of like, {alpha.shape}")
    return replace(image, alpha=alpha, metadata=metadata)


def _check_layout(format: Format, image: ImageFile) -> None:
    one_picture = length(image, "T") == length(image, "Z") == 1 and length(image, "C") in (1, 3)
    if format.name == "MRC" and length(image, "C") > 1:
        raise ValueError(f"MRC holds one channel, not {length(image, 'C')}; use .tif")
    if format.picture and not one_picture:
        raise ValueError(
            f"{format.name} holds one grey or RGB picture, not {image.axes} of shape {image.data.shape}; "
            "use .tif"
        )
