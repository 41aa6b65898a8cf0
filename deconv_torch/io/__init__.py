"""Image files in and out, as NumPy arrays with named axes. A codec is imported when a file needs it."""

from ._atomic import atomic_write
from ._formats import SUFFIXES, is_zarr
from ._image import ImageFile, length, white
from ._lazy import LazyImage, create_zarr, open_zarr
from ._read import read, read_psf
from ._units import steps_in
from ._write import check_writable, write

__all__ = [
    "SUFFIXES",
    "ImageFile",
    "LazyImage",
    "atomic_write",
    "check_writable",
    "create_zarr",
    "is_zarr",
    "length",
    "open_zarr",
    "read",
    "read_psf",
    "steps_in",
    "white",
    "write",
]
