"""What happened to the blurred light on its way into the stored values."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from ..terms.base import Scalar, like

SRGB = 2.4
"""The ``gamma`` of the sRGB curve, IEC 61966-2-1."""

MIDDLE_BAND, HIGH_BAND = (0.12, 0.28), (0.35, 1.0)
"""The frequencies, in cycles a pixel, at which a sensor's noise is given."""

# The offset of sRGB's power law. Scaled with gamma − 1, it keeps the end of the straight toe in one place.
_OFFSET = 0.055
_TOE = _OFFSET / (SRGB - 1)


class ToneCurve:
    """Between stored values v and linear light, both with ``white`` at the top::

        light / white = ((v / white + c) / (1 + c))^gamma,    c = 0.055 (gamma − 1) / 1.4

    Below 4% of white it continues as its tangent, which passes through zero. So a gamma of 2.4 is sRGB, a
    gamma of 1 changes nothing, and no value is clipped.
    """

    def __init__(self, gamma: Scalar, white: Scalar, reference: Tensor) -> None:
        self.gamma, self.white = like(gamma, reference), like(white, reference)
        self.shift, self.toe = _TOE * (self.gamma - 1) * self.white, _TOE * self.white
        self.toe_light, self.toe_slope = self.decode(self.toe)

    def decode(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The light, and its slope in the values."""
        upper, span = values.clamp_min(self.toe), self.white + self.shift
        base = (upper + self.shift) / span
        rise = ((self.gamma - 1) * base.log()).exp() * self.white
        slope = rise * (self.gamma / span)
        return torch.addcmul(rise * base, slope, values - upper), slope

    def encode(self, light: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and the slope of the light in them."""
        upper = light.clamp_min(self.toe_light)
        shifted = ((upper / self.white).log() / self.gamma).exp() * (self.white + self.shift)
        return shifted - self.shift + (light - upper) / self.toe_slope, self.gamma * upper / shifted


@dataclass(frozen=True, kw_only=True)
class Sensor:
    """The model stored = clip(encode(psf ∗ light) + noise), with a few outliers.

    Each field is a tensor that broadcasts against ``(B, C, 1, ...)``, or ``None`` for a part that the sensor
    does not have. Levels are in the units of the stored values.

    Attributes:
        noise_level: the standard deviation of white noise that is as strong at middle frequencies.
        high_band: the noise's amplitude at the highest frequencies, over that. Demosaicing and JPEG lower it.
        chroma_noise: of a colour image, the noise in the differences of its channels over that in their mean.
        gain, offset, read_noise: the noise's variance at a value v is gain · (v − offset) + read_noise².
        gamma, white: of the ``ToneCurve``. A gamma of 1 says that the blur acted on the stored values.
        floor, saturation: the values at which the sensor clips.
        outliers: the share of pixels that are hot, dead or struck by cosmic rays. 0 turns their search off.
    """

    noise_level: Tensor | None = None
    high_band: Tensor | None = None
    chroma_noise: Tensor | None = None
    gain: Tensor | None = None
    offset: Tensor | None = None
    read_noise: Tensor | None = None
    gamma: Tensor | None = None
    white: Tensor | None = None
    floor: Tensor | None = None
    saturation: Tensor | None = None
    outliers: Tensor | None = None

    @property
    def parts(self) -> dict[str, Tensor]:
        """The fields that are not ``None``."""
        return {name: value for name, value in vars(self).items() if value is not None}

    @property
    def curve(self) -> ToneCurve | None:
        """The tone curve, if there is one."""
        if self.gamma is None or self.white is None:
            return None
        return ToneCurve(self.gamma, self.white, self.white)

    def deviation(self, values: Tensor) -> Tensor:
        """The noise's standard deviation at ``values``, but never less than ``noise_level``."""
        assert self.noise_level is not None
        if self.gain is None or self.offset is None or self.read_noise is None:
            return self.noise_level
        photons = self.gain * (values - self.offset).relu()
        return (photons + self.read_noise.square()).sqrt().maximum(self.noise_level)

    def rescaled(self, unit: Scalar, level: Scalar = 0.0) -> "Sensor":
        """The sensor of the image / ``unit`` − ``level``. A tone curve allows no level."""
        parts = {name: x / unit if name in _SIZES + _LEVELS else x for name, x in self.parts.items()}
        return Sensor(**{name: x - level if name in _LEVELS else x for name, x in parts.items()})


_NAMES = tuple(field.name for field in fields(Sensor))
_SIZES, _LEVELS = ("noise_level", "gain", "read_noise", "white"), ("offset", "floor", "saturation")


def check_sensor(parts: Mapping[str, Any]) -> None:
    """Refuse a description of a sensor, unless it names fields of ``Sensor`` and its numbers suit them."""
    if not isinstance(parts, Mapping):
        raise TypeError(f'sensor must be a dict, such as {{"gamma": 2.4}}; got {parts!r}')
    for name, value in parts.items():
        if name not in _NAMES:
            raise ValueError(f"a sensor has no {name!r}; it has {', '.join(_NAMES)}")
        if isinstance(value, (int, float)):
            least = -math.inf if name in _LEVELS else 1 if name == "gamma" else 0
            zero_is_bad = name in ("noise_level", "high_band", "chroma_noise", "white")
            unbounded = name in ("floor", "saturation")
            if not (value >= least and (unbounded or math.isfinite(value))) or (zero_is_bad and value == 0):
                bound = "a number" if name in _LEVELS else "positive" if zero_is_bad else f"at least {least}"
                raise ValueError(f"the sensor's {name} must be {bound}; got {value}")
