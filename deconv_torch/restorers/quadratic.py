"""``method="wiener"`` and ``method="tikhonov"``."""

from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor

from .. import solvers
from ..measure.measurement import Measurement
from ..measure.survey import Survey
from ..problems.sensor import Sensor
from ..progress import Report
from ..terms import NonNegative
from .base import STOPPING, Config, Restorer, Solved, Units
from .statistics import statistics


class Wiener(Restorer):
    """x = argmin ½‖psf ∗ x − y‖² + ½ weight · ‖∇x‖², the Wiener filter for a spectrum like 1/frequency²."""

    name = "wiener"
    takes: ClassVar[tuple[str, ...]] = ("weight", "voxel_size", *STOPPING)
    limits: ClassVar = {"iterations": 300, "tolerance": 1e-4}
    of_gradient = True

    def complete(self, config: Config, y: Measurement, survey: Survey) -> Config:
        config = replace(config, sensor=Sensor())
        if config.weight is not None:
            return config
        found = statistics(y, survey.psf, self.options, self.noise)
        weight = found.scene.wiener_weight if self.of_gradient else found.scene.tikhonov_weight
        return replace(config, weight=weight).reporting(**found.reported(), weight=weight)

    def solve(
        self, y: Measurement, psf: Tensor, config: Config, units: Units, report: Report | None
    ) -> Solved:
        assert config.weight is not None
        observation = y.observation(psf)
        prior = observation.tikhonov(config.weight, gradient=self.of_gradient)
        problem = observation.problem(prior, constraint=NonNegative() if config.nonnegative else None)
        if config.nonnegative:
            solution = self.minimise(solvers.ADMM(), problem, config, report)
        elif all(term.quadratic() for term in problem.terms):  # periodic and unmasked, so one step is exact
            solution = self.minimise(
                solvers.Wiener(), problem, replace(config, iterations=1), report, _at_once
            )
        else:
            solution = self.minimise(solvers.ConjugateGradient(), problem, config, report)
        return Solved(solution.image, solution)


class Tikhonov(Wiener):
    """x = argmin ½‖psf ∗ x − y‖² + ½ weight · ‖x − mean y‖², or ‖x‖² if x is non-negative or zero outside."""

    name, takes, signs, of_gradient = "tikhonov", ("weight", *STOPPING), (False, True), False


def _at_once(x: Tensor, previous: Tensor, count: int) -> Tensor:
    return x.new_ones(len(x), dtype=torch.bool)
