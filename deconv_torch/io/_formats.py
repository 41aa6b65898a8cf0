"""The table of formats, and what their codec modules have in common."""

import logging
import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Protocol, TypeVar, cast

from .. import errors
from ._image import ImageFile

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


class Codec(Protocol):
    """A module for one format. ``read`` leaves the axes in stored order, and may leave some unnamed."""

    def read(self, request: Request) -> ImageFile: ...

    def write(self, path: Path, image: ImageFile) -> None: ...


@dataclass(frozen=True)
class Format:
    """How to recognise a format, and what can be written to it."""

    name: str
    signatures: tuple[bytes, ...]
    suffixes: tuple[str, ...] = ()  # for writing; a format without any is only read
    picture_types: tuple[str, ...] = ()  # the only types of a format made for one grey or RGB picture
    alpha: bool = False

    def codec(self) -> Codec:
        try:
            return cast(Codec, import_module(f"._{self.name.lower()}", __package__))
        except ModuleNotFoundError as error:
            package = "deconv-torch" + {"FITS": "[fits]", "Zarr": "[scale]"}.get(self.name, "")
            raise ValueError(f"{self.name} needs {error.name}: pip install '{package}'") from error


ZARR = Format("Zarr", (), (".zarr",))
FORMATS = (
    Format("PNG", (b"\x89PNG",), (".png",), ("uint8", "uint16"), alpha=True),
    Format("JPEG", (b"\xff\xd8\xff",), (".jpg", ".jpeg"), ("uint8",)),
    Format("TIFF", (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), (".tif", ".tiff"), alpha=True),
    Format("FITS", (b"SIMPLE ", b"\x1f\x8b"), (".fits", ".fit", ".fts")),  # the second is gzip
    Format("NPY", (b"\x93NUMPY",), (".npy",)),
    Format("GIF", (b"GIF87a", b"GIF89a")),
    ZARR,
)
TEXT = Format("text", ())
SUFFIXES = (*(suffix for format in FORMATS for suffix in format.suffixes), ".gif", ".fits.gz")
"""How the names of image files end."""


def is_zarr(path: Path) -> bool:
    """Whether ``path`` is the folder of a Zarr array or group, whatever its name."""
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def by_content(path: Path) -> Format | None:
    if is_zarr(path):
        return ZARR
    with path.open("rb") as file:
        start = file.read(8)
    if not start:
        raise ValueError("the file is empty")
    return next((format for format in FORMATS if start.startswith(format.signatures)), None)


def by_suffix(path: Path) -> Format:
    for format in FORMATS:
        if path.suffix.lower() in format.suffixes:
            return format
    known = ", ".join(format.suffixes[0] for format in FORMATS if format.suffixes)
    raise ValueError(f"cannot write {path.suffix or 'a file without a suffix'}; use one of {known}")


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
