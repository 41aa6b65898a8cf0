"""Image files in and out, as NumPy arrays with named axes. A codec is imported when a file needs it."""

from .atomic import atomic_write as atomic_write
from .atomic import open_checked as open_checked
from .atomic import refuse_loss as refuse_loss
from .blank import LARGEST_HOLE as LARGEST_HOLE
from .blank import absent_pixels as absent_pixels
from .blank import blank_areas as blank_areas
from .blank import describe_missing as describe_missing
from .formats.table import SUFFIXES as SUFFIXES
from .formats.table import by_suffix as by_suffix
from .image import ImageFile
from .image import length as length
from .image import white as white
from .mask import Mask as Mask
from .metadata.units import steps_in as steps_in
from .reading import read, read_psf
from .stores.folders import is_zarr as is_zarr
from .stores.lazy import create_zarr as create_zarr
from .stores.lazy import open_zarr as open_zarr
from .values import overflows as overflows
from .values import with_whole_flux as with_whole_flux
from .writing import check_writable as check_writable
from .writing import write

__all__ = ["ImageFile", "read", "read_psf", "write"]
