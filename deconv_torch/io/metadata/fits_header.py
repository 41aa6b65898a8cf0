"""What the cards of a FITS header say about the pixels and the detector."""

import itertools
import math
import re
from typing import Any

from .units import convert, in_one_unit

_ON_SKY = re.compile(r"(RA|DEC|.LON|.LAT|..LN|..LT)(-|$)")
# For a PSF or an image without coordinates, in arcseconds. A 1 or 2 may follow, or replace the last letter.
_SCALES = ("PIXELSCL", "PIXSCALE", "SECPIX")
# Where both stand, DET_SAMP is the sampling of the stored PSF, and OVERSAMP that of the computation.
_OVERSAMPLING = ("DET_SAMP", "OVERSAMP", "OVERSAMPLE", "OVERSAMPLING", "OVERSMPL", "OVSAMP", "OSAMP")


def describe(header: Any, axes: str) -> dict[str, Any]:
    """The metadata of an image whose stored ``axes`` may be unnamed."""
    pattern = str(header.get("BAYERPAT") or header.get("COLORTYP") or "").strip().upper()
    demosaiced = "C" in axes or (axes == "?YX" and header["NAXIS3"] == 3)
    return {
        "pixel_size": _from_coordinates(header, axes) or _from_scale(header),
        "oversampling": _positive(header, *_OVERSAMPLING),
        "sensor": _sensor(header),
        "mosaic": pattern if re.fullmatch("[RGBCMY]{4,}|TRUE", pattern) and not demosaiced else None,
    }


def _number(header: Any, *keywords: str) -> float | None:
    values = (header.get(keyword) for keyword in keywords)
    return next((float(x) for x in values if type(x) in (int, float) and math.isfinite(x)), None)


def _positive(header: Any, *keywords: str) -> float | None:
    return next((x for keyword in keywords if (x := _number(header, keyword)) and x > 0), None)


def _sensor(header: Any) -> dict[str, float]:
    """The sensor's parts in stored values. The cards count in electrons, and FITS values are linear."""
    sensor, noise = {"gamma": 1.0}, _positive(header, "RDNOISE", "READNOIS")
    # Without a read noise beside it, GAIN is often the camera's setting, in a unit of the maker's.
    if electrons := _positive(header, "EGAIN") or (noise and _positive(header, "GAIN")):
        sensor |= {"gain": 1 / electrons} | ({"read_noise": noise / electrons} if noise else {})
    if saturation := _positive(header, "SATURATE", "SATLEVEL"):
        sensor["saturation"] = saturation
    return sensor


def _from_coordinates(header: Any, axes: str) -> dict[str, Any] | None:
    """The length of a step along each pixel axis: of that column of the matrix CD, or CDELT times PC."""
    numbers = range(1, len(axes) + 1)

    def matrix(name: str) -> dict[tuple[int, int], float]:
        places = itertools.product(numbers, numbers)
        cards = {(i, j): _number(header, f"{name}{i}_{j}", f"{name}{i:03}{j:03}") for i, j in places}
        return {place: value for place, value in cards.items() if value is not None}

    def unit(i: int) -> str:
        default = "deg" if _ON_SKY.match(str(header.get(f"CTYPE{i}"))) else ""
        return str(header.get(f"CUNIT{i}") or "").strip() or default

    pc, cd, rows = matrix("PC"), matrix("CD"), {}
    for i in filter(unit, numbers):
        step = _number(header, f"CDELT{i}")
        if any(cd.get((i, j)) for j in numbers) and not (pc and step):
            rows[i] = {j: cd.get((i, j), 0.0) for j in numbers}
        elif step or any((i, j) in pc for j in numbers):
            rows[i] = {j: (step or 1.0) * pc.get((i, j), float(i == j)) for j in numbers}
    sizes = {}
    for j, axis in enumerate(reversed(axes), 1):
        if (axis := "Z" if (j, axis) == (3, "?") else axis) in "XYZ" and j in rows:
            parts = (convert(row[j], unit(i), unit(j)) or 0.0 for i, row in rows.items())
            sizes[axis] = math.hypot(*parts), unit(j)
    return in_one_unit({axis: sizes[axis] for axis in "XYZ" if axis in sizes})


def _from_scale(header: Any) -> dict[str, Any] | None:
    unit = str(header.get("PIXUNIT") or "arcsec")
    steps = {
        axis: _positive(header, *(f"{name[:7]}{number}" for name in _SCALES), *_SCALES)
        for number, axis in enumerate("XY", 1)
    }
    return in_one_unit({axis: (step, unit) for axis, step in steps.items() if step})
