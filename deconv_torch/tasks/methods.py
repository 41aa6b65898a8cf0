"""The methods of ``deconvolve``: each turns a request into a problem, a solver and their defaults."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core import Problem, Solver
from ..core.observation import Observation
from ..core.solver import Solvable
from ..learned import Model
from ..learned.evidence import Evidence
from ..learned.files import shipped_model
from ..solvers import ADMM, ConjugateGradient, RichardsonLucy, Wiener
from ..solvers.settings import penalties
from ..terms import NonNegative, Term
from .statistics import Scene, average, describe, noise_level


@dataclass
class Request:
    """An observation with values near 1, and the user's options in its units."""

    seen: Observation
    weight: Tensor | None
    noise_level: Tensor | None
    nonnegative: bool
    norm: str
    accelerate: bool
    automatic_stop: bool
    model: Model | None = None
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
            return describe(image, seen.psf, level, exact=self.noise_level is not None)

    def weight_or(self, rule: Callable[[Scene], Tensor]) -> Tensor:
        """The user's weight, or else the one that ``rule`` gives."""
        if self.weight is not None:
            return self.weight
        self.chosen["weight"] = rule(self.scene)
        return self.chosen["weight"]

    def problem(self, *priors: Term) -> Problem:
        """The data term, ``priors`` and the constraint that was asked for."""
        return self.seen.problem(*priors, constraint=NonNegative() if self.nonnegative else None)


class Recipe(NamedTuple):
    """What to run, and the values that were chosen for each image."""

    solver: Solver[Any, Any]
    problem: Solvable
    chosen: dict[str, Tensor]
    iterations: int = 300
    tolerance: float = 3e-4
    stop: Callable[[Tensor], Tensor] | None = None


def _tv(request: Request) -> Recipe:
    seen = request.seen

    def rule(scene: Scene) -> Tensor:
        weight = scene.tv_weight
        if seen.noise == "poisson":  # the likelihood's curvature is 1/intensity
            weight = weight / average(seen.image).clamp_min(1e-9)
        elif seen.noise == "l1":  # the pull of each pixel is 1, not the size of its noise
            weight = (weight / scene.noise).clamp_min(_LEAST_L1_WEIGHT)
        if request.norm == "colour":
            return weight.mean(1, keepdim=True) * math.sqrt(weight.shape[1])
        return weight * (0.8 if request.norm == "anisotropic" else 1)

    problem = request.problem(seen.total_variation(request.weight_or(rule), norm=request.norm))
    with torch.no_grad():
        request.chosen["penalty"] = penalties(problem.terms, problem.scale)[1]
    return Recipe(ADMM(), problem, request.chosen)


def _quadratic(request: Request, prior: Term) -> Recipe:
    if request.weight is not None and request.weight[0, 0].numel() > 1:
        raise ValueError('a per-pixel weight applies only to method="tv"')
    problem = request.problem(prior)
    if request.nonnegative:
        return Recipe(ADMM(), problem, request.chosen, tolerance=1e-4)
    if all(term.quadratic() for term in problem.terms):
        return Recipe(
            Wiener(), problem, request.chosen, 1, 0.0, lambda x: x.new_ones(len(x), dtype=torch.bool)
        )
    return Recipe(ConjugateGradient(), problem, request.chosen, tolerance=1e-4)


def _wiener(request: Request) -> Recipe:
    weight = request.weight_or(lambda scene: scene.wiener_weight)
    return _quadratic(request, request.seen.tikhonov(weight, gradient=True))


def _tikhonov(request: Request) -> Recipe:
    weight = request.weight_or(lambda scene: scene.tikhonov_weight)
    return _quadratic(request, request.seen.tikhonov(weight))


def _richardson_lucy(request: Request) -> Recipe:
    if request.noise_level is not None and not request.automatic_stop:
        raise ValueError(
            "noise_level only serves to choose the stopping point: drop iterations and tolerance"
        )
    recipe = Recipe(
        RichardsonLucy(accelerate=request.accelerate), request.problem(), request.chosen, 100, 0.0
    )
    if not request.automatic_stop:
        return recipe
    seen, scene = request.seen, request.scene
    valid = 1.0 if seen.mask is None else seen.mask / average(seen.mask.to(seen.image.dtype))

    def fits(x: Tensor) -> Tensor:
        residual = seen.domain.crop(seen.blur(x)[0]) - seen.image
        return (
            average(valid * residual.square()) <= scene.noise.square() * (1 - scene.resolved / 2)
        ).flatten()

    return recipe._replace(stop=fits)


def _learned(request: Request) -> Recipe:
    device = request.seen.image.device
    model = shipped_model(device) if request.model is None else request.model
    if (home := next(model.parameters()).device) != device:
        raise ValueError(f"the model is on {home} and the work on {device}; move it with model.to(device)")
    problem = model.problem(Evidence(request.seen, request.scene.noise))
    return Recipe(model.solver, problem, request.chosen, model.iterations, 0.0)


def without_outliers(image: Tensor, level: Tensor) -> Tensor:
    """Replace pixels that are far from the median of their row neighbours by that median."""
    middle = torch.stack([image.roll(shift, -1) for shift in (-2, -1, 0, 1, 2)]).median(0).values
    return image.where((image - middle).abs() < 5 * level, middle)


# Below this, a pixel's TV costs less than its misfit, and outliers come through.
_LEAST_L1_WEIGHT = 0.03


class Method(NamedTuple):
    """A method's planner, and the options, noise models and values of ``nonnegative`` that it takes."""

    plan: Callable[[Request], Recipe]
    options: tuple[str, ...]
    noises: tuple[str, ...] = ("gaussian",)
    signs: tuple[bool, ...] = (False, True)


METHODS = {
    "tv": Method(_tv, ("weight", "norm"), ("gaussian", "poisson", "l1")),
    "learned": Method(_learned, ("model",), signs=(False,)),
    "tikhonov": Method(_tikhonov, ("weight",)),
    "wiener": Method(_wiener, ("weight",), signs=(False,)),
    "richardson-lucy": Method(_richardson_lucy, ("accelerate",), ("poisson",), (True,)),
}
