"""The units in which files state a pixel's size and the time between frames."""

import math
from collections.abc import Mapping
from typing import Any

from ...checks import given

METRES = {"pm": 1e-12, "nm": 1e-9, "um": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0}
METRES |= {"angstrom": 1e-10, "inch": 0.0254}
_DEGREES = {"mas": 1 / 3.6e6, "arcsec": 1 / 3600, "arcmin": 1 / 60, "deg": 1.0, "rad": 180 / math.pi}
_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}

# As OME-NGFF spells them.
LONG_NAMES = {"nm": "nanometer", "um": "micrometer", "mm": "millimeter", "cm": "centimeter", "m": "meter"}
LONG_NAMES |= {"pm": "picometer"}
_SHORT_NAMES = (
    {short: short for short in (*METRES, *_DEGREES, *_SECONDS, "pixel")}
    | {spelt: short for short, long in LONG_NAMES.items() for spelt in (long, long.replace("meter", "metre"))}
    | dict.fromkeys(("micron", "µm", "μm", "\\u00b5m", "\\u03bcm"), "um")
    | dict.fromkeys(("å", "\\u00c5", "\\u212b"), "angstrom")
    | {"in": "inch", "inches": "inch", "px": "pixel"}
    | {"µs": "us", "nanosecond": "ns", "microsecond": "us", "millisecond": "ms", "msec": "ms", "second": "s"}
    | {"minute": "min", "hour": "h", "hr": "h", "day": "d"}
    | {"degree": "deg", "arcminute": "arcmin", "arcsecond": "arcsec", "radian": "rad"}
)


def steps_in(pixel_size: Mapping[str, Any], unit: str) -> dict[str, float] | None:
    """The step along each axis of ``metadata["pixel_size"]`` in ``unit``; None if there is no conversion."""
    factor = convert(1.0, pixel_size.get("unit", "pixel"), unit)
    if factor is None:
        return None
    return {axis: step * factor for axis, step in pixel_size.items() if axis != "unit"}


def in_one_unit(sizes: dict[str, tuple[float, str]]) -> dict[str, Any] | None:
    """Express every step in the unit of the first. Uncalibrated square pixels have no size."""
    if all(step == 1 and _short(unit) == "pixel" for step, unit in sizes.values()):
        return None
    first = _short(next(iter(sizes.values()))[1])
    steps = given(**{axis: convert(step, unit, first) for axis, (step, unit) in sizes.items() if step > 0})
    return {**steps, "unit": first} if steps else None


def seconds(value: str | float | None, unit: str) -> float | None:
    factor = _SECONDS.get(_short(unit))
    return float(value) * factor if value and factor else None


def _short(unit: str) -> str:
    name = str(unit).strip().lower()
    return _SHORT_NAMES.get(name) or _SHORT_NAMES.get(name.removesuffix("s"), unit)


def convert(value: float, source: str, target: str) -> float | None:
    """A length or an angle in another unit; None if there is no conversion."""
    source, target = (str(_short(unit)).lower() for unit in (source, target))
    for table in (METRES, _DEGREES):
        if source in table and target in table:
            return value * (table[source] / table[target])
    return float(value) if source == target else None
