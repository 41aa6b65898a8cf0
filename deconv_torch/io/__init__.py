"""Image files in and out, as NumPy arrays with named axes. A codec is imported when a file needs it."""

from ._atomic import atomic_write
from ._image import ImageFile
from ._read import read, read_psf
from ._write import check_writable, write

__all__ = ["ImageFile", "atomic_write", "check_writable", "read", "read_psf", "write"]
