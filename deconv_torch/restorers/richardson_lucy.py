"""``method="richardson-lucy"``."""

from dataclasses import replace
from typing import ClassVar

from torch import Tensor

from .. import solvers
from ..measure.measurement import Measurement
from ..measure.survey import Survey
from ..operators.base import average
from ..problems import Observation
from ..problems.sensor import Sensor
from ..solvers.base import Stop
from ..terms import NonNegative
from .base import STOPPING, Restorer
from .config import Config, Scaled, Solved
from .statistics import statistics


class RichardsonLucy(Restorer):
    """Steps that raise the Poisson likelihood. By default they stop once the residual is like the noise.

    The ``noise_level`` of its config's sensor is the size of the residual at which it stops.
    """

    name, takes = "richardson-lucy", ("accelerate", *STOPPING)
    noises, nonnegative_values = ("poisson",), (True,)
    limits: ClassVar = {"iterations": 200, "tolerance": 0.0}

    def check(self) -> None:
        super().check()
        if not self.measures_sensor and self.options.noise_level is not None:
            raise ValueError("noise_level only chooses the stopping point: drop iterations and tolerance")

    @property
    def noise(self) -> str:
        return "poisson"

    @property
    def measures_sensor(self) -> bool:
        return self.options.iterations is None and self.options.tolerance is None

    def complete(self, config: Config, y: Measurement, survey: Survey) -> Config:
        if not self.measures_sensor:
            return replace(config, sensor=Sensor())
        found = statistics(y, survey.psf, self.options, self.noise)
        # A good restoration fits some of the noise at the frequencies that it resolves.
        residual = found.unit * found.scene.noise * (1 - found.scene.resolved / 2).sqrt()
        return replace(config, sensor=Sensor(noise_level=residual)).reporting(**found.reported())

    def for_tiles(self, sample: Measurement, psf: Tensor, config: Config) -> Config:
        if not self.measures_sensor:
            return config
        # Tiles that each stopped on their own would leave seams.
        found = self.restore(sample, psf, replace(config, compile=False))
        return replace(config, iterations=found.iterations, sensor=Sensor(), status=found.status)

    def solve(self, scaled: Scaled, config: Config) -> Solved:
        y, psf = scaled.y, scaled.psf
        background = None if config.background is None else config.background / scaled.unit
        observation = y.observation(psf, noise=self.noise, background=background)
        solver = solvers.RichardsonLucy(accelerate=self.options.accelerate is not False)
        if self.measures_sensor:  # longer first steps would leap past the stopping point
            solver.boost = 1.0
        stop = None if y.sensor.noise_level is None else _discrepancy(observation, y.sensor.noise_level)
        problem = observation.problem(constraint=NonNegative())
        solution = self.minimise(solver, problem, config, stop=stop, progress=scaled.report)
        return Solved(solution.image, solution)


def _discrepancy(observation: Observation, noise: Tensor) -> Stop:
    """Morozov's test that the residual is as small as ``noise``, or has levelled off above that."""
    mask, image = observation.mask, observation.image
    valid = 1.0 if mask is None else mask / average(mask.to(image.dtype))

    def misfit(x: Tensor) -> Tensor:
        residual = observation.domain.crop(observation.blur(x)[0] + observation.background) - image
        return average(valid * residual.square())

    def fits(x: Tensor, previous: Tensor, count: int) -> Tensor:
        # Under an inexact PSF the misfit never reaches the noise. It counts as levelled off once it falls
        # more slowly than count^(−1/3), a rate that was set on generated bars.
        now = misfit(x)
        return (((misfit(previous) - now) * count < now / 3) | (now <= noise.square())).flatten()

    return fits
