"""``method="counts"``: the Poisson-Gaussian likelihood under Good's roughness, above a background."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import warn
from ..measure.counts import background
from ..measure.measurement import Measurement, magnitude
from ..operators.base import average
from ..problems import Observation, Problem
from ..problems.sensor import Sensor
from ..psf.geometry import margin
from ..terms import GoodRoughness, NonNegative
from ..terms.base import like
from .options import Options


class Tuning(NamedTuple):
    """Set on generated stars and stacks; ``docs/results.md`` names them."""

    weight: float = 0.11  # of the prior, over the ratio of the noise to the scene's slope
    points: float = 0.03  # the share of that for a field of stars, which rightly are rough
    most_photons: float = 900.0  # in the background. With more, or under white noise, the steps get short
    least_noise: float = 1e-4  # of the peak
    lift: float = 0.4  # noise levels, by which the darkest blocks lie below their sky by chance
    shift: float = 0.5  # of the prior, in photons
    voxel_size: tuple[float, ...] = (2.0, 1.0, 1.0)  # of a stack that does not state it
    tolerance: float = 3e-3


TUNING = Tuning()


def counting_sensor(capture: Measurement, psf: Tensor, sensor: Sensor, options: Options) -> dict[str, Tensor]:
    """The noise model with the background as its ``offset``, and the noise there as its ``read_noise``."""
    gain, offset, read = (sensor.parts[name] for name in ("gain", "offset", "read_noise"))
    if options.background is not None:
        level = average(options.background).expand_as(gain)
    else:
        # Where the variance would vanish there is no light at all.
        level = background(capture, psf).maximum((offset - read.square() / gain).nan_to_num(-torch.inf))
        level = level.minimum(average(capture.filled()))
        level = level.relu() if options.noise == "poisson" else level  # the values are then photons
    noise = (gain * (level - offset) + read.square()).relu().sqrt()
    noise = noise.maximum(TUNING.least_noise * magnitude(capture.image))
    gain = gain.maximum(noise / TUNING.most_photons**0.5)
    if sensor.saturation is not None and (capture.image >= sensor.saturation).any():
        warn("some pixels are saturated; the light in them is inferred from the pixels around them")
    return {"gain": gain, "read_noise": noise} | ({"offset": level} if options.background is None else {})


def floor(capture: Measurement, psf: Tensor, sensor: Sensor) -> Tensor | float:
    """The bound of the solve: the background, or more where the sky of a 2-D image is brighter."""
    if (level := sensor.offset) is None:
        return 0.0
    level = level.maximum(background(capture, psf, local=True)) if psf.ndim == 4 else level
    return level + TUNING.lift * sensor.parts["read_noise"]


def problem(observation: Observation, weight: Tensor, gain: Tensor) -> Problem:
    """For an image less its background. It starts from that image blurred again, which has less noise."""
    domain, image = observation.domain, observation.image
    edges = domain.edges(image) if domain.tied else None
    prior = GoodRoughness(weight, shift=TUNING.shift * gain, edges=edges, voxel_size=observation.voxel_size)
    valid = domain.observed(image, observation.mask)
    valid = torch.ones_like(image) if valid is None else valid
    light, share = (observation.blur.adjoint((x,)).relu() for x in (valid * domain.embed(image), valid))
    start = (light + 1e-3 * average(image).relu()) / (share + 1e-3)
    return Problem([observation.data, prior], start.maximum(gain), constraint=NonNegative(), domain=domain)


def with_flux(observation: Observation, x: Tensor) -> Tensor:
    """``x`` after one plain Richardson-Lucy step on all the light, the background's included.

    The prior takes some flux from every peak, and the bound adds some to the sky. This step puts both right.
    """
    data, blur, domain = observation.data, observation.blur, observation.domain
    photons = getattr(data, "data", data).background
    ascent = -domain.tie(blur.adjoint(data.gradient(blur(x))))
    sensitivity = domain.tie(blur.adjoint((like(data.weights[0], x).expand_as(x),)))
    return torch.addcmul(x, x + photons, ascent / sensitivity.clamp_min(1e-3))


def short_margin(psf: Tensor, options: Options) -> tuple[int, ...] | None:
    """The ``margin`` of an ``Observation`` for a stack whose method is this one, or may become it.

    A microscope's PSF is often larger than the stack, and its whole reach would take most of the work.
    """
    return margin(psf) if psf.ndim == 5 and options.may_count else None
