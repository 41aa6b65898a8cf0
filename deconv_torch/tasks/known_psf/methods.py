"""The methods of ``deconvolve``: each turns a request into a problem, a solver and their defaults."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...core import Problem, Solver
from ...core.observation import Observation
from ...core.solver import Solvable, Stop
from ...learned.evidence import Evidence
from ...learned.files import shipped_model
from ...solvers import ADMM, ConjugateGradient, RichardsonLucy, Wiener
from ...solvers.settings import penalties
from ...terms import NonNegative, Term
from ..statistics import Scene, average, describe, noise_level
from .options import Options


@dataclass
class Request:
    """An observation with values near 1, and the user's weight and noise level in its units."""

    seen: Observation
    options: Options
    weight: Tensor | None
    noise_level: Tensor | None
    chosen: dict[str, Tensor] = field(default_factory=dict)

    @cached_property
    def scene(self) -> Scene:
        """The statistics behind automatic choices, computed only if one is made."""
        seen, level = self.seen, self.noise_level
        with torch.no_grad():
            if level is None:
                level = noise_level(seen.image, seen.mask, uniform=seen.noise != "poisson")
                self.chosen["noise_level"] = level
            image = without_outliers(seen.image, level) if seen.noise == "l1" else seen.image
            scene = describe(image, seen.psf, level, seen.mask, exact=self.noise_level is not None)
        self.chosen["assumed_noise"] = scene.noise
        return scene

    def weight_or(self, rule: Callable[[Scene], Tensor]) -> Tensor:
        """The user's weight, or else the one that ``rule`` gives."""
        if self.weight is not None:
            return self.weight
        self.chosen["weight"] = rule(self.scene)
        return self.chosen["weight"]

    def problem(self, *priors: Term) -> Problem:
        """The data term, ``priors`` and the constraint that was asked for."""
        return self.seen.problem(*priors, constraint=NonNegative() if self.options.nonnegative else None)


class Recipe(NamedTuple):
    """What to run, and when to stop unless the user says."""

    solver: Solver[Any, Any]
    problem: Solvable
    iterations: int = 300
    tolerance: float = 3e-4
    stop: Stop | None = None


def _tv(request: Request) -> Recipe:
    seen, norm = request.seen, request.options.norm or "isotropic"

    def rule(scene: Scene) -> Tensor:
        weight = scene.tv_weight
        if seen.noise == "poisson":  # the likelihood's curvature is 1/intensity
            weight = weight / average(seen.image).clamp_min(1e-9)
        elif seen.noise == "l1":  # the pull of each pixel is 1, not the size of its noise
            weight = (weight / scene.noise).clamp_min(_LEAST_L1_WEIGHT)
        if norm == "colour":
            return weight.mean(1, keepdim=True) * math.sqrt(weight.shape[1])
        return weight * (0.8 if norm == "anisotropic" else 1)

    problem = request.problem(seen.total_variation(request.weight_or(rule), norm=norm))
    with torch.no_grad():
        request.chosen["penalty"] = penalties(problem.terms, problem.scale)[1]
    return Recipe(ADMM(), problem)


def _quadratic(request: Request, prior: Term) -> Recipe:
    if request.weight is not None and request.weight[0, 0].numel() > 1:
        raise ValueError('a per-pixel weight applies only to method="tv"')
    problem = request.problem(prior)
    if request.options.nonnegative:
        return Recipe(ADMM(), problem, tolerance=1e-4)
    if all(term.quadratic() for term in problem.terms):
        return Recipe(Wiener(), problem, 1, 0.0, lambda x, *_: x.new_ones(len(x), dtype=torch.bool))
    return Recipe(ConjugateGradient(), problem, tolerance=1e-4)


def _wiener(request: Request) -> Recipe:
    weight = request.weight_or(lambda scene: scene.wiener_weight)
    return _quadratic(request, request.seen.tikhonov(weight, gradient=True))


def _tikhonov(request: Request) -> Recipe:
    weight = request.weight_or(lambda scene: scene.tikhonov_weight)
    return _quadratic(request, request.seen.tikhonov(weight))


def _richardson_lucy(request: Request) -> Recipe:
    automatic = request.options.iterations is None and request.options.tolerance is None
    if request.noise_level is not None and not automatic:
        raise ValueError(
            "noise_level only serves to choose the stopping point: drop iterations and tolerance"
        )
    solver = RichardsonLucy(accelerate=request.options.accelerate is not False)
    if automatic or request.options.stopped_early:  # boosted steps would leap past the stopping point
        solver.boost = 1.0
    recipe = Recipe(solver, request.problem(), 200, 0.0)
    if not automatic:
        return recipe
    seen, scene = request.seen, request.scene
    valid = 1.0 if seen.mask is None else seen.mask / average(seen.mask.to(seen.image.dtype))

    def misfit(x: Tensor) -> Tensor:
        residual = seen.domain.crop(seen.blur(x)[0] + seen.background) - seen.image
        return average(valid * residual.square())

    def fits(x: Tensor, previous: Tensor, count: int) -> Tensor:
        # Under an inexact PSF the misfit never comes down to the noise. It levels off, on a log-log plot.
        now = misfit(x)
        level = (misfit(previous) - now) * count < now / 3
        return (level | (now <= scene.noise.square() * (1 - scene.resolved / 2))).flatten()

    return recipe._replace(stop=fits)


def _learned(request: Request) -> Recipe:
    device = request.seen.image.device
    model = shipped_model(device) if request.options.model is None else request.options.model
    if (home := next(model.parameters()).device) != device:
        raise ValueError(f"the model is on {home} and the work on {device}; move it with model.to(device)")
    # The shipped model has met wrong PSFs in training, so it needs half of TV's allowance for them.
    allowed = request.scene.noise
    noise = torch.maximum(request.chosen.get("noise_level", allowed), allowed / 2)
    request.chosen["assumed_noise"] = noise
    problem = model.problem(Evidence(request.seen, noise))
    return Recipe(model.solver, problem, model.iterations, 0.0)


def without_outliers(image: Tensor, level: Tensor) -> Tensor:
    """Replace pixels that are far from the median of their row neighbours by that median."""
    middle = torch.stack([image.roll(shift, -1) for shift in (-2, -1, 0, 1, 2)]).median(0).values
    return image.where((image - middle).abs() < 5 * level, middle)


# Below this, a pixel's TV costs less than its misfit, and outliers come through.
_LEAST_L1_WEIGHT = 0.03


PLANNERS = {
    "tv": _tv,
    "learned": _learned,
    "tikhonov": _tikhonov,
    "wiener": _wiener,
    "richardson-lucy": _richardson_lucy,
}
