"""From a path to an upright image with named axes, whatever the format."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..checks import given
from .formats.table import FORMATS, TEXT, Format, Request, by_content, naming
from .image import ORDER, Array, ImageFile, StrPath, length, name_axes, transpose

MAX_BYTES = 4 * 2**30

# The EXIF orientations under which rows and columns are swapped, and the axes that are then reversed.
_SWAPPED = (5, 6, 7, 8)
_REVERSED = {2: (-1,), 3: (-2, -1), 4: (-2,), 6: (-1,), 7: (-2, -1), 8: (-2,)}


def read(
    path: StrPath, *, axes: str | None = None, index: int | None = None, max_bytes: int = MAX_BYTES
) -> ImageFile:
    """Read an image in any format that ``docs/files.md`` lists. Its content decides which, not its name.

    Args:
        path: The file.
        axes: The axes in stored order, such as ``"TYX"``. Without it, those that the file does not name are
            guessed and ``metadata["axes_guessed"]`` is true.
        index: Which of several separate images (FITS extensions, series, stage positions) to read, from 0.
            Without it, the first is read with a warning.
        max_bytes: A file whose header promises more decoded data than this is refused.

    Returns:
        An ``ImageFile`` with the stored values, turned upright, and with its axes in the order ``"TCZYX"``.

    Raises:
        OSError: The file cannot be opened.
        ValueError: It is damaged, too large or holds no image, its format needs a package that is not
            installed, or ``axes`` or ``index`` does not fit it.
    """
    return _read(Request(Path(path), index, max_bytes), axes, fallback=None)


def read_psf(
    path: StrPath, *, axes: str | None = None, index: int | None = None, max_bytes: int = MAX_BYTES
) -> ImageFile:
    """Read a PSF from any file that ``read`` takes, or from a text or CSV matrix.

    The values are not normalised. A grey PSF that was saved as RGB comes back as one plane.

    Args:
        path, axes, index, max_bytes: As for ``read``.

    Returns:
        An ``ImageFile`` whose ``data`` is the PSF.

    Raises:
        OSError: The file cannot be opened.
        ValueError: ``read`` would refuse the image, or the text is not a matrix of numbers.
    """
    psf = _read(Request(Path(path), index, max_bytes), axes, fallback=TEXT)
    if psf.metadata.get("rgb") and psf.axes == "CYX" and (psf.data == psf.data[0]).all():
        return replace(psf, data=psf.data[0], axes="YX", metadata={**psf.metadata, "rgb": False})
    return psf


def _read(request: Request, axes: str | None, fallback: Format | None) -> ImageFile:
    with naming(request.path):
        format = by_content(request.path) or fallback
        if format is None:
            raise ValueError(f"not in a known format ({', '.join(known.name for known in FORMATS)})")
        stored = name_axes(format.codec().read(request), axes)
    image = _upright(transpose(stored, ORDER))
    metadata = given(**image.metadata)
    colours = metadata.pop("channel_colours", ())
    if len(colours) == length(image, "C") and all(re.fullmatch("[0-9A-Fa-f]{6}", str(x)) for x in colours):
        metadata["channel_colours"] = colours
    metadata |= {"format": format.name, "stored_axes": stored.axes}
    alpha = None if image.alpha is None else _native(image.alpha)
    return ImageFile(_native(image.data), image.axes, alpha, metadata)


def _upright(image: ImageFile) -> ImageFile:
    metadata = dict(image.metadata)
    orientation = metadata.pop("orientation", 1)
    swap, reverse = orientation in _SWAPPED, _REVERSED.get(orientation, ())

    def turn(array: Array) -> Array:
        return np.flip(array.swapaxes(-2, -1) if swap else array, reverse)

    if swap and (size := metadata.get("pixel_size")):
        metadata["pixel_size"] = {{"X": "Y", "Y": "X"}.get(key, key): value for key, value in size.items()}
    if swap and (dpi := metadata.get("dpi")):
        metadata["dpi"] = dpi[::-1]
    alpha = None if image.alpha is None else turn(image.alpha)
    return ImageFile(turn(image.data), image.axes, alpha, metadata)


def _native(array: Array) -> Array:
    """An array that ``torch.from_numpy`` takes without complaint."""
    if min(array.strides) < 0:  # a reversed axis of length 1 still counts as contiguous
        array = array.copy()
    return np.require(array, array.dtype.newbyteorder("="), ["C", "W", "E"])
