"""``method="wiener"`` and ``method="tikhonov"``."""

from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from .. import solvers
from ..measure.measurement import Measurement
from ..measure.survey import Survey
from ..problems.sensor import Sensor
from ..solvers.base import Solver
from ..terms import NonNegative
from .base import STOPPING, Restorer
from .config import Config, Scaled, Solved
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

    def solve(self, scaled: Scaled, config: Config) -> Solved:
        assert config.weight is not None
        observation = scaled.y.observation(scaled.psf)
        prior = observation.tikhonov(config.weight, gradient=self.of_gradient)
        problem = observation.problem(prior, constraint=NonNegative() if config.nonnegative else None)
        solver: Solver[Any, Any] = solvers.ADMM() if config.nonnegative else solvers.ConjugateGradient()
        options: dict[str, Any] = {}
        if not config.nonnegative and all(term.quadratic() for term in problem.terms):
            # The data are periodic and unmasked, so one step is exact.
            solver, options = solvers.Wiener(), {"iterations": 1, "stop": _at_once}
        solution = self.minimise(solver, problem, config, progress=scaled.report, **options)
        return Solved(solution.image, solution)


class Tikhonov(Wiener):
    """x = argmin ½‖psf ∗ x − y‖² + ½ weight · ‖x − mean y‖², or ‖x‖² if x is non-negative or zero outside."""

    name, takes, nonnegative_values, of_gradient = "tikhonov", ("weight", *STOPPING), (False, True), False


def _at_once(x: Tensor, previous: Tensor, count: int) -> Tensor:
    return x.new_ones(len(x), dtype=torch.bool)
