"""The table of formats, and what their codec modules have in common.

A codec has ``read(request) -> ImageFile``, which leaves the axes in stored order and may leave some unnamed.
If its format can be written, it also has ``write(path, image)``.
"""

import logging
import math
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TypeVar

from ... import errors
from ..stores.folders import is_zarr

T = TypeVar("T")


@dataclass(frozen=True)
class Request:
    """Which image of which file to read, and how large it may be."""

    path: Path
    index: int | None
    max_bytes: int

    def check_size(self, shape: Sequence[int], itemsize: int) -> None:
        """Refuse an image on its header's word, before any memory is taken."""
        size = math.prod(shape) * itemsize
        if size > self.max_bytes:
            raise ValueError(
                f"the header promises {' x '.join(map(str, shape))} values ({size:,} bytes), "
                f"over the limit of {self.max_bytes:,} bytes; raise max_bytes to read it"
            )

    def choose(self, images: Sequence[T]) -> T:
        """Pick one of the separate images that the file holds."""
        if self.index is None and len(images) > 1:
            warn(self.path, f"holds {len(images)} separate images; read the first (index= picks another)")
        index = self.index or 0
        if not 0 <= index < len(images):
            raise ValueError(f"index={index} is not among its {len(images)} image(s), counted from 0")
        return images[index]


@dataclass(frozen=True)
class Format:
    """How to recognise a format, and what can be written to it.

    Attributes:
        signature: a regular expression for the start of a file.
        suffixes: how the names of its files end.
        saved_as: for a format that is only read, the suffix of the one that takes its results.
        types: the only types that it holds, if it does not hold all.
        picture: whether it holds just one grey or RGB picture.
        no_data: whether it can declare a value that marks pixels without data.
        package: what to install for its codec, if that is an extra.
        module: its codec, relative to this package, if that does not bear the format's name.
    """

    name: str
    signature: bytes | None
    suffixes: tuple[str, ...] = ()
    saved_as: str | None = None
    types: tuple[str, ...] = ()
    picture: bool = False
    alpha: bool = False
    no_data: bool = False
    package: str | None = None
    module: str | None = None

    def codec(self) -> ModuleType:
        try:
            return import_module(self.module or f".{self.name.lower()}", __package__)
        except ModuleNotFoundError as error:
            package = self.package or error.name
            raise ValueError(f"{self.name} needs {error.name}: pip install {package}") from error


_RAW_SUFFIXES = (".dng", ".arw", ".cr2", ".cr3", ".nef", ".nrw", ".orf", ".pef", ".raf", ".rw2", ".srw")
_FITS_SUFFIXES = (*(name + packed for packed in ("", ".gz") for name in (".fits", ".fit", ".fts")), ".fz")
_MRC_TYPES = ("int8", "uint8", "int16", "uint16", "float32")
ZARR = Format("Zarr", None, (".zarr",), no_data=True, package="zarr", module="..stores.zarr")
TIFF = Format("TIFF", rb"II[*+]\0|MM\0[*+]", (".tif", ".tiff"), alpha=True, no_data=True)
RAW = Format("camera raw", None, _RAW_SUFFIXES, ".tif", package="rawpy", module=".raw")
TEXT = Format("text", None)
FORMATS = (
    Format("PNG", rb"\x89PNG", (".png",), types=("uint8", "uint16"), picture=True, alpha=True),
    Format("JPEG", rb"\xff\xd8\xff", (".jpg", ".jpeg"), types=("uint8",), picture=True),
    TIFF,
    Format("FITS", rb"SIMPLE |\x1f\x8b", _FITS_SUFFIXES, no_data=True, package="astropy"),  # or gzip
    Format("NPY", rb"\x93NUMPY", (".npy",)),
    ZARR,
    Format("GIF", rb"GIF8[79]a", (".gif",), ".tif", module=".pillow"),
    Format("BMP", rb"BM.{13}\0\0\0", (".bmp",), ".tif", module=".pillow"),
    Format("WebP", rb"RIFF....WEBP", (".webp",), ".tif", module=".pillow"),
    Format("AVIF", rb"....ftyp(....){0,8}?avi[fs]", (".avif",), ".tif"),
    Format("HEIC", rb"....ftyp(he[iv][cxms]|m[is]f1)", (".heic", ".heif", ".hif"), ".tif", package="pi-heif"),
    Format("PGM", rb"P[2356](\s+\d|\s*#)", (".pgm", ".ppm", ".pnm"), ".tif", module=".pnm"),
    Format("ND2", rb"\xda\xce\xbe\x0a", (".nd2",), ".ome.tif", package="nd2"),
    Format("LIF", rb"\x70\0\0\0....\x2a", (".lif",), ".ome.tif", package="liffile"),
    Format("CZI", rb"ZISRAWFILE", (".czi",), ".ome.tif", package="pylibCZIrw"),
    Format("MRC", rb".{208}MAP[ \0]", (".mrc", ".mrcs"), types=_MRC_TYPES, package="mrcfile"),
    RAW,
)
SUFFIXES = tuple(suffix for format in FORMATS for suffix in format.suffixes)
"""How the names of image files end."""


def by_content(path: Path) -> Format | None:
    if is_zarr(path):
        return ZARR
    with path.open("rb") as file:
        start = file.read(256)
    if not start:
        raise ValueError("the file is empty")
    matching = (one for one in FORMATS if one.signature and re.match(one.signature, start, re.DOTALL))
    found = next(matching, None)
    # Most raw files pass for a TIFF, whose first image is then only a preview.
    if found in (TIFF, None) and _named(path) is RAW:
        return RAW
    return RAW if found is TIFF and TIFF.codec().is_dng(path) else found


def by_suffix(path: Path) -> Format:
    """The format in which ``path`` is written."""
    if (format := _named(path)) and not format.saved_as:
        return format
    known = ", ".join(format.suffixes[0] for format in FORMATS if not format.saved_as)
    raise ValueError(f"cannot write {path.suffix or 'a file without a suffix'}; use one of {known}")


def dialect(name: str) -> dict[str, str]:
    """The metadata by which a name such as ``a.ome.tif`` asks for OME."""
    if name.lower().endswith((".ome.tif", ".ome.tiff")):
        return {"tiff_kind": "ome"}
    return {"zarr_kind": "ome"} if name.lower().endswith(".ome.zarr") else {}


def result_name(name: str, *, as_float: bool, distinct: bool = False) -> str:
    """The name for a result of the file ``name``: unpacked, and a TIFF if its own format cannot hold it.

    A ``distinct`` name starts with the whole of ``name``.
    """
    path = Path(name)
    format, stem = _named(path), name if distinct else path.stem
    if path.suffix.lower() in (".gz", ".fz"):
        return stem if _named(Path(stem)) else f"{stem}.fits"
    if format is None or (as_float and format.picture):
        return f"{stem}.tif"
    return stem + format.saved_as if format.saved_as else name


def _named(path: Path) -> Format | None:
    return next((format for format in FORMATS if path.name.lower().endswith(format.suffixes)), None)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Turn whatever a codec raises into one line that names the file."""
    try:
        yield
    except (MemoryError, Warning):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise OSError(error.errno, error.strerror, str(path)) from error
        cause = " ".join(str(error).split())
        if not isinstance(error, ValueError | OSError):
            cause = f"damaged or unsupported ({type(error).__name__}: {cause})"
        raise ValueError(f"{path}: {cause}") from error


@contextmanager
def captured_log(name: str) -> Iterator[list[logging.LogRecord]]:
    """Collect what a library logs in this thread, which would otherwise be printed."""
    logger, thread = logging.getLogger(name), threading.get_ident()
    records: list[logging.LogRecord] = []

    def divert(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            records.append(record)
        return record.thread != thread

    logger.addFilter(divert)
    try:
        yield records
    finally:
        logger.removeFilter(divert)


def warn(path: Path, message: str) -> None:
    errors.warn(f"{path}: {message}")
