"""``metadata["optics"]``, from what microscopes' files state in their different ways."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from ...checks import given

PER_CHANNEL = ("emission", "excitation", "pinhole")
# The acquisition modes of OME, which CZI shares. The first of each kind is the one that is written.
MODES = {
    "WideField": "widefield",
    "LaserScanningConfocalMicroscopy": "confocal",
    "SpinningDiskConfocal": "confocal",
}
_IMMERSIONS = {"air": 1.0, "water": 1.333, "waterdipping": 1.333, "oil": 1.518}


class Channel(NamedTuple):
    """Lengths are in µm, and the pinhole is its diameter as projected back onto the sample."""

    modality: str | None = None
    emission: float | None = None
    excitation: float | None = None
    pinhole: float | None = None


def optics(
    channels: Iterable[Channel], na: Any, refractive_index: Any, immersion: str | None = None
) -> dict[str, Any] | None:
    """The parts that are known. The name of the ``immersion`` stands in for a missing index."""
    channels = list(channels)
    modalities = {channel.modality for channel in channels} - {None}
    parts: dict[str, Any] = {
        "na": positive(na),
        "refractive_index": positive(refractive_index) or _IMMERSIONS.get(str(immersion).lower()),
        "modality": modalities.pop() if len(modalities) == 1 else None,
    }
    for name in PER_CHANNEL:
        lengths = (getattr(channel, name) for channel in channels)
        values = [x and round(x, 9) for x in lengths]  # without the residue of changing units
        parts[name] = values if any(values) else None
    return given(**parts) or None


def positive(value: Any, divisor: Any = 1) -> float | None:
    """``value / divisor``, or None unless both are positive. Files mark the unknown by 0, −1 or text."""
    try:
        value, divisor = float(value), float(divisor)
    except (TypeError, ValueError):
        return None
    return value / divisor if 0 < value < math.inf and 0 < divisor < math.inf else None


def pinhole_from_airy(units: Any, wavelength: float | None, na: Any) -> float | None:
    """The diameter at the sample of a pinhole of so many Airy ``units``, each 1.22 λ / NA."""
    ratio = positive(units, na)
    return 1.22 * wavelength * ratio if ratio and wavelength else None
