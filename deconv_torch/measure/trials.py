"""Rough restorations of one 2-D image, which settle what its spectrum leaves in doubt about the sensor."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..learned.model_input import ModelInput
from ..problems.sensor import SRGB, Sensor
from ..solvers import ADMM
from .measurement import Measurement
from .noise import noise_level


class Tuning(NamedTuple):
    """Set by hand on captures by ``training.camera``, and on the clipped images of Lai, Cho and others."""

    iterations: int = 25
    side: int = 224  # of the part on which the tone curve is tried
    closer: float = (
        0.4  # the share of the squared residual that a linear sensor may leave, to overrule a curve
    )


TUNING = Tuning()


def declipped(capture: Measurement, psf: Tensor, saturation: Tensor) -> Measurement:
    """``capture``, with values near 1, as it might be had it not clipped.

    Clipping fills the PSF's zeros, as noise and a tone curve do.
    """
    noise = noise_level(capture.image, capture.mask, lag=2)
    inputs = ModelInput(capture.observation(psf), Sensor(noise_level=noise, saturation=saturation))
    predicted = inputs.domain.crop(inputs.observation.blur(_light(inputs))[0])
    image = capture.image.where(capture.image < saturation, predicted.maximum(saturation))
    return replace(capture, image=image)


def is_better_linear(capture: Measurement, psf: Tensor, sensor: Sensor) -> bool:
    """Whether a restoration of values near 1 fits far better and is smoother without the sRGB curve."""
    capture, scores = capture.richest(TUNING.side), []
    for gamma in 1.0, SRGB:
        curved = replace(sensor, gamma=psf.new_full((1, 1, 1, 1), gamma))
        inputs = ModelInput(capture.observation(psf), curved)
        x, crop = inputs.stored(_light(inputs)), inputs.domain.crop
        z = crop(x).relu().minimum(sensor.parts["white"])
        slope = (z.diff(dim=2)[..., 1:].square() + z.diff(dim=3)[:, :, 1:].square()).mean(1).sqrt()
        scores.append(torch.stack([crop(inputs.residual(x)[0]).square().mean(), slope.mean()]))
    residual, variation = scores[0] / scores[1]
    return bool((residual < TUNING.closer) & (variation < 1))


def _light(inputs: ModelInput) -> Tensor:
    x: Tensor = ADMM()(inputs.through_sensor(), iterations=TUNING.iterations, compile=False).x
    return x
