"""Running settings on images that fit in memory, and gathering the results of parts."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..backend.batch import fold_channels, part
from ..backend.trees import map_tensors
from ..learned.files import on_device, shipped_model
from ..learned.model_input import ModelInput
from ..measure.measurement import Measurement, magnitude
from ..measure.outliers import without_outliers
from ..operators.base import average
from ..problems import Observation, Problem, Status
from ..problems.sensor import Sensor
from ..progress import Report, shared
from ..solvers import ADMM, ConjugateGradient, RichardsonLucy, Wiener
from ..solvers.base import Solvable, Solver, Stop
from ..solvers.settings import penalties
from ..terms import NonNegative
from . import counts
from .check import chance_of_harm, made_safe, warn_of
from .settings import EVERYWHERE, Settings, Where, luma_chroma


class Restored(NamedTuple):
    """Images ``(B, C, *shape)`` and how they came about. An array in ``params`` is ``(B, C)``."""

    image: Tensor
    status: Status
    iterations: int
    params: dict[str, Any]
    history: dict[str, list[float]]


def run(
    capture: Measurement, psf: Tensor, groups: Sequence[Settings], report: Report | None = None
) -> Restored:
    """Restore each group of images and channels by its settings."""
    parts = (
        (s.where, _solve(capture[s.where], part(psf, *s.where), s, r)) for s, r in shared(groups, report)
    )
    return gather(parts, capture.image)


def gather(parts: Iterable[tuple[Where, Restored]], like: Tensor) -> Restored:
    """One result for the images ``like``, from those for their parts. It has the slowest one's history."""
    output, done = None, []
    for where, piece in parts:
        if piece.image.shape == like.shape:
            return piece
        output = torch.empty_like(like) if output is None else output
        output[where] = piece.image
        done.append((where, piece._replace(image=output)))
    return max((piece for _, piece in done), key=lambda piece: piece.iterations)._replace(
        status=Status.worst(piece.status for _, piece in done),
        params=tabulate([(where, piece.params) for where, piece in done], like.shape[:2]),
    )


def tabulate(entries: Iterable[tuple[Where, dict[str, Any]]], shape: Sequence[int]) -> dict[str, Any]:
    """The parts' values by name, for the ``shape`` ``(B, C)``. A plain value that all share stays."""
    tables: dict[str, Any] = {}
    arrays = set()
    for where, values in entries:
        for name, value in (values | _on_host(values)).items():
            tables.setdefault(name, np.full(shape, None, object))[where[:2]] = value
            arrays |= {name} if isinstance(value, np.ndarray) else set()
    return {name: x if name in arrays or (x != x.flat[0]).any() else x.flat[0] for name, x in tables.items()}


def share(params: dict[str, Any], items: slice) -> dict[str, Any]:
    """The part of what ``tabulate`` made that belongs to these batch ``items``."""
    found = {}
    for name, value in params.items():
        if isinstance(value, np.ndarray):
            value = value[items]
            if (value == value.flat[0]).all() and not isinstance(value.flat[0], float):
                value = value.flat[0]
        if value is not None:
            found[name] = value
    return found


def _on_host(values: dict[str, Any]) -> dict[str, np.ndarray]:
    """The tensors among ``values`` as arrays of two axes, fetched in one wait."""
    tensors = {name: x.detach().flatten(1) for name, x in values.items() if isinstance(x, Tensor)}
    if not tensors:
        return {}
    parts = (
        torch.cat([x.flatten() for x in tensors.values()]).cpu().split([x.numel() for x in tensors.values()])
    )
    return {
        name: flat.view(x.shape).numpy(force=True)
        for (name, x), flat in zip(tensors.items(), parts, strict=True)
    }


def _solve(capture: Measurement, psf: Tensor, settings: Settings, report: Report | None) -> Restored:
    """Solve one image a batch item, in units of its own, about its mean where that changes nothing."""
    if settings.outliers is not None:
        capture = without_outliers(capture, psf, settings.outliers)[0]
    image, poisson, chosen = capture.image, settings.noise == "poisson", settings.chosen
    if settings.background is not None and not poisson:
        image = image - settings.background
        settings = replace(settings, sensor=settings.sensor.rescaled(1.0, settings.background))
    capture = replace(capture, image=luma_chroma(image) if settings.luma_chroma else image)
    if not settings.joint:
        capture, psf = capture.folded(), fold_channels(psf, image.shape[:2])
        settings = map_tensors(lambda x: fold_channels(x, image.shape[:2]), settings)
    unit, mask = magnitude(capture.image), capture.mask
    y, level = capture.image / unit, image.new_zeros(())
    if settings.method == "counts":
        level = counts.floor(capture, psf, settings.sensor) / unit
    elif not (settings.nonnegative or poisson or capture.boundary == "zero" or settings.sensor.curve):
        level = average(y) if mask is None else average(y) / average(mask.to(y.dtype))
    background = settings.background / unit if poisson and settings.background is not None else None
    sensor, learned = settings.sensor.rescaled(unit, level), settings.method == "learned"
    observation = replace(capture, image=y - level).observation(
        psf,
        noise=settings.noise,
        background=background,
        voxel_size=settings.voxel_size,
        sensor=None if learned else sensor.parts,
        margin=settings.margin,
    )
    solver, problem, iterations, stop = _method(observation, sensor, settings, unit)
    solution = solver(
        problem,
        iterations=iterations,
        tolerance=settings.tolerance,
        stop=stop,
        gradient=settings.gradient,
        compile=settings.compile,
        progress=report,
    )
    x = solution.image
    if settings.method == "counts":
        x = observation.domain.crop(counts.with_flux(observation, solution.x))
        x = x.maximum(-level) if settings.nonnegative else x
    if learned and (sensor.floor is not None or sensor.saturation is not None):
        x = x.clamp(sensor.floor, sensor.saturation)  # the networks learned no values beyond them
    harm = settings.harm
    if settings.misfit is not None and isinstance(problem, ModelInput):
        harm = chance_of_harm(problem, solution.x, settings.misfit.mean(1, keepdim=True))
        harm = harm[::3].repeat_interleave(3, 0) if settings.luma_chroma else harm  # the luma decides
        warn_of(harm.view(len(image), -1))
        chosen = chosen | {"chance_of_harm": harm.reshape(len(image), -1)}
    if harm is not None:
        x = made_safe(x, observation.image, harm)
    x = (x * unit).add_(level * unit).reshape(image.shape)
    if settings.method == "tv" and isinstance(problem, Problem):
        penalty = penalties(problem.terms, problem.scale)[1].expand_as(unit)
        chosen = chosen | {"penalty": penalty.reshape(len(x), -1)}
    return Restored(
        luma_chroma(x, back=True) if settings.luma_chroma else x,
        Status.COMPLETED if learned else solution.status,
        solution.iterations,
        tabulate([(EVERYWHERE, chosen)], x.shape[:2]),
        solution.history,
    )


def _method(
    observation: Observation, sensor: Sensor, settings: Settings, unit: Tensor
) -> tuple[Solver[Any, Any], Solvable, int, Stop | None]:
    """The solver, its problem, its most steps and any stopping test, for an image divided by ``unit``."""
    weight, iterations, device = settings.weight, settings.iterations, unit.device
    constraint = NonNegative() if settings.nonnegative else None
    if settings.method == "learned":
        model = shipped_model(device) if settings.model is None else on_device(settings.model, device)
        model = model.for_channels(observation.image.shape[1])
        return model.solver, model.problem(ModelInput(observation, sensor)), model.iterations, None
    if weight is None:
        lucy = RichardsonLucy(accelerate=settings.accelerate)
        lucy.boost = lucy.boost if settings.boost else 1.0
        stop = None if sensor.noise_level is None else _discrepancy(observation, sensor.noise_level)
        return lucy, observation.problem(constraint=constraint), iterations, stop
    if settings.method == "counts":
        return (
            RichardsonLucy(boost=1),
            counts.problem(observation, weight, sensor.parts["gain"]),
            iterations,
            None,
        )
    if settings.method == "tv":
        weight = weight / unit if settings.noise in ("gaussian", "robust") else weight
        prior = observation.total_variation(weight, norm=settings.norm)
    else:
        prior = observation.tikhonov(weight, gradient=settings.method == "wiener")
    problem = observation.problem(prior, constraint=constraint)
    if settings.method == "tv" or constraint:
        return ADMM(), problem, iterations, None
    if all(term.quadratic() for term in problem.terms):  # one step is exact
        return Wiener(), problem, 1, lambda x, *_: x.new_ones(len(x), dtype=torch.bool)
    return ConjugateGradient(), problem, iterations, None


def _discrepancy(observation: Observation, noise: Tensor) -> Stop:
    """Morozov's test that the residual is as small as ``noise``, or has levelled off above that."""
    mask, image = observation.mask, observation.image
    valid = 1.0 if mask is None else mask / average(mask.to(image.dtype))

    def misfit(x: Tensor) -> Tensor:
        residual = observation.domain.crop(observation.blur(x)[0] + observation.background) - image
        return average(valid * residual.square())

    def fits(x: Tensor, previous: Tensor, count: int) -> Tensor:
        # Under an inexact PSF it comes to fall slower than count^(−1/3), a rate set on generated bars.
        now = misfit(x)
        return (((misfit(previous) - now) * count < now / 3) | (now <= noise.square())).flatten()

    return fits
