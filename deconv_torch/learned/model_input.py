"""An observation and its sensor, and the two numbers through which a model sees their units."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..operators.base import total
from ..problems import Observation, Problem
from ..problems.sensor import Sensor
from ..terms import ClippedData, GaussianData, TotalVariation
from ..terms.base import Scalar
from ..terms.data import DataTerm


class Tuning(NamedTuple):
    """Set by hand before training. Trained models depend on them."""

    lag: int = 4  # contrast is measured between pixels this far apart, where a blur has left some
    least_noise: float = 0.01  # of the contrast; no model is trained for less
    least_slope: float = 0.25  # added to the tone curve's slope, which bounds the steps in the shadows
    sensor_weight: float = 0.75  # of the TV through the sensor, over ``weight``; tuned on simulated captures


TUNING = Tuning()


class ModelInput:
    """A 2-D observation ``(B, C, H, W)``, whose channels belong together, and its sensor.

    Attributes:
        contrast: the root mean square difference between nearby pixels, never below the noise.
        varies: false for a constant image.
        weight: noise² / contrast, about the best TV weight. Learned weights are multiples of it.
        unit: the geometric mean of noise and contrast, about the size of a restoration's errors.
        valid: one where the grid has data, else zero.
        limits: for each pixel, the least and the greatest prediction that the sensor could tell from a
            clipped one. They are infinite unless the pixel is near the floor or the saturation.
        autocast: the precision that the caller asked of networks, if any. Solvers suspend it.
    """

    def __init__(self, observation: Observation, sensor: Sensor) -> None:
        image, kind, lag = observation.image, observation.image.device.type, TUNING.lag
        if image.ndim != 4:
            raise ValueError('a learned model takes 2-D PSFs only; use method="tv"')
        # Each channel clips at its own level, but they share the rest.
        own = "floor", "saturation"
        shared = {name: x.mean(1, keepdim=True) for name, x in sensor.parts.items() if name not in own}
        sensor, noise = replace(sensor, **shared), shared["noise_level"]
        steps = [image[:, :, lag:] - image[:, :, :-lag], image[..., lag:] - image[..., :-lag]]
        square = total(s.square().sum((2, 3), keepdim=True) / max(2 * s[0, 0].numel(), 1) for s in steps)
        square = square.mean(1, keepdim=True)
        self.contrast = torch.maximum(square, noise.square()).clamp_min(1e-24).sqrt()
        self.noise = torch.maximum(noise, TUNING.least_noise * self.contrast)
        self.varies, self.weight = square > 0, self.noise.square() / self.contrast
        self.unit = (self.noise / self.contrast).sqrt() * self.contrast
        self.observation, self.sensor, self.curve = observation, sensor, sensor.curve
        self.domain, self.initial = observation.domain, observation.domain.extend(image)
        valid, y = self.domain.observed(image, observation.mask), observation.data.observed
        self.valid = (image.new_ones(()) if valid is None else valid).expand_as(self.initial)
        low, high = sensor.floor, sensor.saturation
        self.limits = (
            None if low is None else low.where(y - low < self.noise, -torch.inf),
            None if high is None else high.where(high - y < self.unit, torch.inf),
        )
        mixed = not image.is_meta and torch.is_autocast_enabled(kind)
        self.autocast = torch.get_autocast_dtype(kind) if mixed else None

    def precision(self) -> torch.autocast:
        """The context in which networks run."""
        kind = "cpu" if self.initial.is_meta else self.initial.device.type
        return torch.autocast(kind, self.autocast, bool(self.autocast))

    def total_variation(self, factor: Scalar = 1.0, smoothing: float = 0.0) -> Problem:
        """The TV problem on the stored values. Its weight and smoothing are multiples of ``weight``."""
        rounding = smoothing * self.weight if smoothing else 0.0
        prior = self.observation.total_variation(factor * self.weight, smoothing=rounding)
        return self.observation.problem(prior)

    def through_sensor(self) -> Problem:
        """A TV problem for the light: coupled across the channels, and one-sided at the saturation."""
        observed, initial, weight = self.observation.data.observed, self.initial, self.weight
        mask = self.domain.observed(initial, self.observation.mask)
        if self.curve:  # the noise and the scene's contrast are both about even in stored values
            observed, (initial, slope) = self.curve.decode(observed)[0], self.curve.decode(initial)
            slope = bounded(slope.mean(1, keepdim=True))
            weight, mask = weight / slope, self.valid / slope.square()
        data: DataTerm = GaussianData(self.observation.blur, observed, mask=mask)
        if self.limits[1] is not None:
            data = ClippedData(data, high=self.limits[1].isfinite())
        weight = weight * (TUNING.sensor_weight * initial.shape[1] ** 0.5)
        prior = TotalVariation(weight, norm="colour", edges=self.domain.edges(initial))
        return Problem([data, prior], initial, domain=self.domain)

    def stored(self, light: Tensor) -> Tensor:
        """The stored values, not clipped, of a solution of ``through_sensor``."""
        return self.curve.encode(light.relu())[0] if self.curve else light

    def residual(self, x: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor] | None]:
        """The data less what the sensor would record of ``x``, and the curve's slopes at ``x`` and there."""
        slopes, blur = None, self.observation.blur
        if self.curve:
            light, inner = self.curve.decode(x)
            predicted, outer = self.curve.encode(blur(light)[0])
            slopes = bounded(inner), bounded(outer)
        else:
            predicted = blur(x)[0]
        if any(limit is not None for limit in self.limits):
            predicted = predicted.clamp(*self.limits)
        return (self.observation.data.observed - predicted) * self.valid, slopes


def bounded(slope: Tensor) -> Tensor:
    """The tone curve's slope, kept away from zero."""
    return (slope + TUNING.least_slope) / (1 + TUNING.least_slope)
