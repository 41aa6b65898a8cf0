"""``method="counts"``: the Poisson-Gaussian likelihood under Good's roughness, above a background."""

from dataclasses import replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ..checks import given
from ..errors import warn
from ..measure.counts import are_points, background
from ..measure.measurement import Measurement, magnitude
from ..measure.survey import Survey
from ..operators.base import average
from ..problems import Observation, Problem
from ..problems.sensor import Sensor
from ..psf.geometry import margin
from ..solvers import RichardsonLucy
from ..terms import GoodRoughness, NonNegative
from ..terms.base import like
from .base import STOPPING, Restorer
from .config import Config, Scaled, Solved
from .statistics import statistics


class Tuning(NamedTuple):
    """Set on generated stars and stacks; ``docs/results.md`` names them."""

    weight: float = 0.11  # of the prior, over the ratio of the noise to the scene's slope
    points: float = 0.03  # the share of that weight for a field of stars, whose true image is rough
    most_photons: float = 900.0  # in the background. With more, or under white noise, the steps get short
    least_noise: float = 1e-4  # of the peak
    lift: float = 0.4  # noise levels, by which the darkest blocks lie below their sky by chance
    shift: float = 0.5  # of the prior, in photons
    voxel_size: tuple[float, ...] = (2.0, 1.0, 1.0)  # of a stack that does not state it


TUNING = Tuning()


class Counts(Restorer):
    """u = argmin −log p(y | psf ∗ u + background) + weight · Σ|∇u|²/u over u ≥ 0, with its flux restored.

    In its config's sensor, ``offset`` is the background and ``read_noise`` is the noise at that level.
    """

    name, takes = "counts", ("weight", "voxel_size", *STOPPING)
    noises, nonnegative_values = ("poisson", "poisson-gaussian"), (True,)
    limits: ClassVar = {"iterations": 300, "tolerance": 3e-3}

    @property
    def noise(self) -> str:
        return "poisson-gaussian"

    def margin(self, psf: Tensor) -> tuple[int, ...] | None:
        # A microscope's PSF is often larger than the stack, and its whole reach would take most of the work.
        return margin(psf) if psf.ndim == 5 else None

    def complete(self, config: Config, y: Measurement, survey: Survey) -> Config:
        options, psf = self.options, survey.psf
        sensor = replace(self._sensor(y, psf), saturation=config.sensor.saturation)
        config = replace(config, sensor=sensor).reporting(**given(background=sensor.offset))
        if options.nonnegative is None:  # an image whose sky has been subtracted keeps its negative values
            config = replace(config, nonnegative=options.noise == "poisson" or bool((y.image >= 0).all()))
        if y.voxel_size is None and psf.ndim == 5:
            config = config.reporting(plane_spacing=TUNING.voxel_size[0])
        if config.weight is not None:
            return config
        found = statistics(y, psf, options, self.noise)
        weight = TUNING.weight * found.noise.maximum(found.scene.noise / 10) / found.scene.slope
        if psf.ndim == 4:
            weight = weight.where(~are_points(y, psf).view_as(weight), TUNING.points * weight)
        return replace(config, weight=weight).reporting(**found.reported(), weight=weight)

    def _sensor(self, y: Measurement, psf: Tensor) -> Sensor:
        gain, offset, read = (y.sensor.parts[name] for name in ("gain", "offset", "read_noise"))
        if self.options.background is not None:
            level = average(self.options.background.detach()).expand_as(gain)
        else:
            # Where the variance would vanish there is no light at all.
            level = background(y, psf).maximum((offset - read.square() / gain).nan_to_num(-torch.inf))
            level = level.minimum(average(y.filled()))
            level = level.relu() if self.options.noise == "poisson" else level  # the values are then photons
        noise = (gain * (level - offset) + read.square()).relu().sqrt()
        noise = noise.maximum(TUNING.least_noise * magnitude(y.image))
        if y.sensor.saturation is not None and (y.image >= y.sensor.saturation).any():
            warn("some pixels are saturated; the light in them is inferred from the pixels around them")
        gain = gain.maximum(noise / TUNING.most_photons**0.5)
        return Sensor(gain=gain, read_noise=noise, offset=level if self.options.background is None else None)

    def level(self, y: Measurement, psf: Tensor, config: Config) -> Tensor:
        """The bound of the solve: the background, or more where the sky of a 2-D image is brighter."""
        if (level := y.sensor.offset) is None:
            return y.image.new_zeros(())
        if psf.ndim == 4:  # detached, since forward-mode derivatives ignore ``no_grad``
            level = level.maximum(background(y, psf, local=True).detach())
        return level + TUNING.lift * y.sensor.parts["read_noise"]

    def solve(self, scaled: Scaled, config: Config) -> Solved:
        assert config.weight is not None
        y, psf = scaled.y, scaled.psf
        y = replace(y, voxel_size=y.voxel_size or (TUNING.voxel_size if psf.ndim == 5 else None))
        observation = y.observation(psf, noise=self.noise, sensor=y.sensor.parts, margin=self.margin(psf))
        problem = _problem(observation, config.weight, y.sensor.parts["gain"])
        solution = self.minimise(RichardsonLucy(boost=1), problem, config, progress=scaled.report)
        x = observation.domain.crop(_with_flux(observation, solution.x))
        return Solved(x.maximum(-scaled.level) if config.nonnegative else x, solution)


def _problem(observation: Observation, weight: Tensor, gain: Tensor) -> Problem:
    """For an image less its background. It starts from that image blurred again, which has less noise."""
    domain, image = observation.domain, observation.image
    edges = domain.edges(image) if domain.tied else None
    prior = GoodRoughness(weight, shift=TUNING.shift * gain, edges=edges, voxel_size=observation.voxel_size)
    valid = domain.observed(image, observation.mask)
    valid = torch.ones_like(image) if valid is None else valid
    light, share = (observation.blur.adjoint((x,)).relu() for x in (valid * domain.embed(image), valid))
    start = (light + 1e-3 * average(image).relu()) / (share + 1e-3)
    return Problem([observation.data, prior], start.maximum(gain), constraint=NonNegative(), domain=domain)


def _with_flux(observation: Observation, x: Tensor) -> Tensor:
    """``x`` after one plain Richardson-Lucy step on all the light, the background's included.

    The prior takes some flux from every peak, and the bound adds some to the sky. This step puts both right.
    """
    data, blur, domain = observation.data, observation.blur, observation.domain
    photons = getattr(data, "data", data).background
    ascent = -domain.tie(blur.adjoint(data.gradient(blur(x))))
    sensitivity = domain.tie(blur.adjoint((like(data.weights[0], x).expand_as(x),)))
    return torch.addcmul(x, x + photons, ascent / sensitivity.clamp_min(1e-3))
