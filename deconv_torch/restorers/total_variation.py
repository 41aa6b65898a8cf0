"""``method="tv"``."""

import math
from dataclasses import replace
from typing import ClassVar

from torch import Tensor

from ..measure.content import is_colour_photograph
from ..measure.measurement import Measurement, magnitude
from ..measure.survey import Survey
from ..operators.base import average
from ..problems.observation import DATA_TERMS
from ..problems.sensor import Sensor
from ..solvers import ADMM
from ..solvers.settings import penalties
from ..terms import NonNegative
from .base import STOPPING, Restorer
from .config import Config, Scaled, Solved
from .statistics import Statistics, statistics

_ANISOTROPIC = 0.8  # the weight of anisotropic TV over that of isotropic; about π/4 by geometry
_LEAST_L1_WEIGHT = 0.03  # below it, a pixel's TV costs less than its misfit, and outliers survive
_LEAST_NOISE = 1e-4  # of the peak: what the robust term assumes in an image without noise


class TV(Restorer):
    """x = argmin misfit(psf ∗ x, y) + weight · Σ|∇x|, by ADMM. A saturated pixel is only a lower bound."""

    name, takes = "tv", ("weight", "norm", "voxel_size", *STOPPING)
    noises, nonnegative_values = tuple(DATA_TERMS), (False, True)
    limits: ClassVar = {"iterations": 300, "tolerance": 3e-4}

    def complete(self, config: Config, y: Measurement, survey: Survey) -> Config:
        sensor, peak = Sensor(saturation=config.sensor.saturation), magnitude(y.image)
        if self.noise == "robust":
            sensor = replace(sensor, noise_level=y.sensor.parts["noise_level"].maximum(_LEAST_NOISE * peak))
        elif self.noise == "poisson-gaussian":
            gain, offset, read = (y.sensor.parts[name] for name in ("gain", "offset", "read_noise"))
            # As the gain vanishes the term becomes the Gaussian one, but its shift would swamp the values.
            gain = gain.maximum(read.square() / (30 * peak) + 1e-12 * peak)
            sensor = replace(sensor, gain=gain, offset=offset, read_noise=read)
        norm = self.options.norm
        if norm is None and self.options.method == "auto":  # one edge then serves all colours of a photograph
            norm = "colour" if is_colour_photograph(y.image).all() else "isotropic"
            config = config.reporting(norm=norm)
        config = replace(config, sensor=sensor, joint=norm == "colour")
        if config.weight is not None:
            return config
        found = statistics(y, survey.psf, self.options, self.noise)
        weight = self._weight(found, config)
        return replace(config, weight=weight).reporting(**found.reported(), weight=weight)

    def _weight(self, found: Statistics, config: Config) -> Tensor:
        scene, sensor = found.scene, config.sensor.parts
        weight = scene.tv_weight * found.unit
        if self.noise in ("poisson", "poisson-gaussian"):  # the likelihood's curvature is 1 / intensity
            light = found.image
            if "gain" in sensor:
                shift = sensor["read_noise"].square() / sensor["gain"] - sensor["offset"]
                light = light + shift / found.unit
            weight = scene.tv_weight / average(light).clamp_min(1e-9)
        elif self.noise == "l1":  # each pixel pulls with a force of 1, whatever its noise
            weight = (scene.tv_weight / scene.noise).clamp_min(_LEAST_L1_WEIGHT)
        if config.joint:
            return weight.mean(1, keepdim=True) * math.sqrt(weight.shape[1])
        return weight * (_ANISOTROPIC if self.options.norm == "anisotropic" else 1)

    def solve(self, scaled: Scaled, config: Config) -> Solved:
        assert config.weight is not None
        y, psf = scaled.y, scaled.psf
        weight = config.weight / scaled.unit if self.noise in ("gaussian", "robust") else config.weight
        background = config.background if self.noise == "poisson" else None
        background = None if background is None else background / scaled.unit
        observation = y.observation(psf, noise=self.noise, background=background, sensor=y.sensor.parts)
        norm = "colour" if config.joint else self.options.norm or "isotropic"
        prior = observation.total_variation(weight, norm=norm)
        problem = observation.problem(prior, constraint=NonNegative() if config.nonnegative else None)
        solution = self.minimise(ADMM(), problem, config, progress=scaled.report)
        penalty = penalties(problem.terms, problem.scale)[1].expand_as(scaled.unit)
        return Solved(solution.image, solution, {"penalty": penalty})
