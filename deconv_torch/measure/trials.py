"""Rough restorations of one 2-D image, which settle what its spectrum leaves in doubt about the sensor."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..learned.evidence import Evidence
from ..problems.sensor import SRGB, Sensor
from ..solvers import ADMM
from .capture import Capture
from .noise import noise_level


class Tuning(NamedTuple):
    """Set by hand on captures by ``training.camera``, and on the clipped images of Lai, Cho and others."""

    iterations: int = 25
    side: int = 224  # of the part on which the tone curve is tried
    closer: float = (
        0.4  # the share of the squared residual that a linear sensor may leave, to overrule a curve
    )


TUNING = Tuning()


def declipped(capture: Capture, psf: Tensor, saturation: Tensor) -> Capture:
    """``capture``, with values near 1, as it might be had it not clipped.

    Clipping fills the PSF's zeros, as noise and a tone curve do.
    """
    noise = noise_level(capture.image, capture.mask, lag=2)
    evidence = Evidence(capture.observation(psf), Sensor(noise_level=noise, saturation=saturation))
    predicted = evidence.domain.crop(evidence.observation.blur(_light(evidence))[0])
    return replace(
        capture, image=capture.image.where(capture.image < saturation, predicted.maximum(saturation))
    )


def is_better_linear(capture: Capture, psf: Tensor, sensor: Sensor) -> bool:
    """Whether a restoration of values near 1 fits far better and is smoother without the sRGB curve."""
    capture, scores = capture.richest(TUNING.side), []
    for gamma in 1.0, SRGB:
        evidence = Evidence(
            capture.observation(psf), replace(sensor, gamma=psf.new_full((1, 1, 1, 1), gamma))
        )
        x, crop = evidence.stored(_light(evidence)), evidence.domain.crop
        z = crop(x).relu().minimum(sensor.parts["white"])
        slope = (z.diff(dim=2)[..., 1:].square() + z.diff(dim=3)[:, :, 1:].square()).mean(1).sqrt()
        scores.append(torch.stack([crop(evidence.residual(x)[0]).square().mean(), slope.mean()]))
    residual, variation = scores[0] / scores[1]
    return bool((residual < TUNING.closer) & (variation < 1))


def _light(evidence: Evidence) -> Tensor:
    x: Tensor = ADMM()(evidence.through_sensor(), iterations=TUNING.iterations, compile=False).x
    return x
