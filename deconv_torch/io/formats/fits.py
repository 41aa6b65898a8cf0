"""FITS, through astropy. Rows stay in stored order, so the header's coordinates remain true."""

import gzip
import re
import warnings
from contextlib import nullcontext
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyUserWarning

from ..atomic import open_checked
from ..blank import no_data_pixels, no_data_value
from ..image import ORDER, UNNAMED, Array, ImageFile, transpose
from ..metadata import fits_header
from .table import Request

# Cards about the old bytes. `Header.strip` removes those about their layout and scaling.
_STALE = ("BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX", "INHERIT", "NEXTEND")
# FITS has one integer type of each width, and stores its twin of the other signedness shifted by BZERO.
_TWINS = {(8, -(2**7)): "i1", (16, 2**15): "u2", (32, 2**31): "u4", (64, 2**63): "u8"}
# The cards of a coordinate system, and the extensions in which one keeps its tables of distortion.
_COORDINATES = re.compile(
    r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA|CD|PC|PV|CPDIS|D2IMDIS|DP|D2IM|[AB]P?_)\d|[AB]P?_ORDER"
)
_DISTORTIONS = ("WCSDVARR", "D2IMARR")


def read(request: Request) -> ImageFile:
    with warnings.catch_warnings(), request.path.open("rb") as file:
        warnings.simplefilter("ignore", AstropyUserWarning)  # about untidy cards and missing padding
        with fits.open(file, memmap=False, do_not_scale_image_data=True) as units:
            images = [unit for unit in units if unit.is_image and len(unit.shape) >= 2 and all(unit.shape)]
            images = [unit for unit in images if unit.name not in _DISTORTIONS] or images
            if not images:
                tabular = any(isinstance(unit, fits.TableHDU | fits.BinTableHDU) for unit in units)
                raise ValueError("holds a table and no image" if tabular else "holds no image")
            unit = request.choose(images)
            request.check_size(unit.shape, abs(unit.header["BITPIX"]) // 8)
            header = unit.header.copy()
            try:
                stored = unit.data
            except (TypeError, ValueError) as error:
                raise ValueError("the data is truncated or damaged") from error
            data = _physical(stored, header)
            no_data = _no_data(stored, data, header)
            if unit is not units[0]:
                _inherit(header, units[0].header)
            axes, tables = _axes(header, data.ndim), _coordinate_tables(units, unit, header)
            others = sum(other is not unit and other.size > 0 for other in units)
            metadata = fits_header.describe(header, axes) | {
                "no_data": no_data,
                "fits_header": header.tostring(),
                "fits_extensions": _encoded(tables) if tables else None,
                "unread_parts": others - len(tables) or None,
            }
    return ImageFile(data, axes, None, metadata)


def write(path: Path, image: ImageFile) -> None:
    header = fits.Header.fromstring(image.metadata.get("fits_header", ""))
    header.strip()
    for keyword in _STALE:
        header.remove(keyword, ignore_missing=True, remove_all=True)
    if "fits_header" in image.metadata:
        image = transpose(image, image.metadata["stored_axes"])
    elif size := image.metadata.get("pixel_size"):
        for number, axis in enumerate(reversed(image.axes), 1):
            if axis in size:
                header[f"CDELT{number}"], header[f"CUNIT{number}"] = size[axis], size["unit"]
    header.remove("AXISORDR", ignore_missing=True)
    if image.axes != "YX" and not image.metadata["axes_guessed"]:
        header["AXISORDR"] = image.axes, "axes, slowest first"
    data = np.ascontiguousarray(image.data)
    if (no_data := image.metadata.get("no_data")) is not None:
        if data.dtype.kind == "f":  # only integers may have a BLANK
            data = np.where(no_data_pixels(image), np.nan, data)
        else:
            header["BLANK"] = no_data - sum(zero for (_, zero), twin in _TWINS.items() if data.dtype == twin)
    if path.suffix.lower() == ".fz":  # without quantising, so that no value changes
        packed = fits.CompImageHDU(data, header, compression_type="GZIP_2", quantize_level=0)
        units = [fits.PrimaryHDU(), packed]
    else:
        units = [fits.PrimaryHDU(data, header)]
    if tables := image.metadata.get("fits_extensions"):
        units += fits.HDUList.fromstring(tables)[1:]
    zipped = path.suffix.lower() == ".gz"
    with open_checked(path) as file, gzip.open(file, "wb") if zipped else nullcontext(file) as stream:
        fits.HDUList(units).writeto(stream, output_verify="silentfix+ignore")


def _inherit(header: Any, primary: Any) -> None:
    """Add the primary cards to an extension's, without mixing two coordinate systems."""
    placed = any(map(_COORDINATES.match, header))
    cards = [card for card in primary.cards if not (placed and _COORDINATES.match(card.keyword))]
    header.extend(cards, unique=True)


def _coordinate_tables(units: Any, image: Any, header: Any) -> list[Any]:
    """The extensions without which the header's coordinates do not load: distortions, and -TAB tables."""
    named = {str(header[keyword]).upper() for keyword in header if re.fullmatch(r"PS\d+_0[A-Z]?", keyword)}
    return [unit for unit in units[1:] if unit is not image and unit.name.upper() in (*_DISTORTIONS, *named)]


def _encoded(extensions: list[Any]) -> bytes:
    encoded = BytesIO()
    units = fits.HDUList([fits.PrimaryHDU(), *(unit.copy() for unit in extensions)])
    units.writeto(encoded, output_verify="ignore")
    return encoded.getvalue()


def _physical(stored: Array, header: Any) -> Array:
    """BZERO + BSCALE · stored, with NaN for BLANK. (astropy misses a BLANK of 0, or in unsigned data.)"""
    scale, zero = header.get("BSCALE", 1), header.get("BZERO", 0)
    blank = stored == header["BLANK"] if "BLANK" in header and stored.dtype.kind != "f" else np.False_
    if scale == 1 and not blank.any():
        if zero == 0:
            return stored
        if twin := _TWINS.get((header["BITPIX"], zero)):
            return np.asarray(stored.astype(twin) ^ np.array(int(zero), twin))
    values = (zero + scale * stored.astype(np.float64)).astype(np.promote_types(stored.dtype, np.float32))
    values[blank] = np.nan
    return np.asarray(values)


def _no_data(stored: Array, physical: Array, header: Any) -> float | None:
    """What a BLANK pixel is among the ``physical`` values."""
    if stored.dtype.kind == "f" or (blank := no_data_value(header.get("BLANK"), stored.dtype)) is None:
        return None
    return np.nan if physical.dtype.kind == "f" else blank + int(header.get("BZERO", 0))


def _axes(header: Any, count: int) -> str:
    named = str(header.get("AXISORDR", ""))
    return named if len(named) == count and set(named) <= set(ORDER) else "YX".rjust(count, UNNAMED)
