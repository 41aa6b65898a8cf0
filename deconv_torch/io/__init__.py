"""Image files in and out, as NumPy arrays with named axes. A codec is imported when a file needs it."""

from ._atomic import atomic_write as atomic_write
from ._atomic import open_checked as open_checked
from ._atomic import refuse_loss as refuse_loss
from ._blank import LARGEST_HOLE as LARGEST_HOLE
from ._blank import blank_areas as blank_areas
from ._blank import describe_missing as describe_missing
from ._colour import from_srgb as from_srgb
from ._colour import to_srgb as to_srgb
from ._flux import overflows as overflows
from ._flux import with_whole_flux as with_whole_flux
from ._formats import SUFFIXES as SUFFIXES
from ._formats import by_suffix as by_suffix
from ._formats import result_name as result_name
from ._image import ImageFile
from ._image import length as length
from ._image import white as white
from ._lazy import LazyImage as LazyImage
from ._lazy import create_zarr as create_zarr
from ._lazy import open_zarr as open_zarr
from ._mask import Mask as Mask
from ._read import read, read_psf
from ._stores import fields_in as fields_in
from ._stores import is_zarr as is_zarr
from ._units import steps_in as steps_in
from ._write import check_writable as check_writable
from ._write import write

__all__ = [
    "ImageFile",
    "read",
    "read_psf",
    "write",
]
