"""Restoring images that fit in memory: choosing the method, and solving in units of the image's own."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core import Observation, Status
from ...core.layout import apart
from ..inputs import magnitude
from ..progress import Report, stage
from ..statistics import average
from .methods import PLANNERS, Request
from .options import Options, part
from .photographs import are_photographs, is_colour_photograph, luma_chroma, mix


class Restored(NamedTuple):
    """Images ``(B, C, *shape)``, and how they came about.

    Attributes:
        params: the automatic choices. A NumPy array holds one for each image and channel, ``(B, C)``.
        settled: for each group of channels, the options that repeat those choices on other pixels.
    """

    image: Tensor
    status: Status
    iterations: int
    params: dict[str, Any]
    history: dict[str, list[float]]
    settled: tuple[Options, ...]


def restore(
    image: Tensor, psf: Tensor, mask: Tensor | None, options: Options, report: Report | None = None
) -> Restored:
    """Restore ``(B, C, *shape)``. Under ``"auto"`` each image gets the method that it would get alone."""
    if options.method != "auto":
        return _solve(image, psf, mask, options.under(options.method), report)
    if options.model is not None:
        return _named(_solve(image, psf, mask, options.under("learned"), report), method="learned")

    if image.ndim == 5 and options.noise == "poisson" and options.admits("richardson-lucy"):
        return _named(
            _solve(image, psf, mask, options.under("richardson-lucy"), report), method="richardson-lucy"
        )

    colour = is_colour_photograph(image)
    suited = colour.new_zeros(image.shape[:2])
    if image.ndim == 4 and options.admits("learned"):
        suited = _suited(image, psf, mask, options.boundary, bool(colour.all()))
    if colour.any() != colour.all() or suited.any() != suited.all():
        axis = 0 if len(image) > 1 else 1
        count, parts = image.shape[axis], []
        for n in range(count):
            index = (slice(None),) * axis + (slice(n, n + 1),)
            inputs = image[index], part(psf, *index), None if mask is None else mask[index]
            parts.append(restore(*inputs, options.part(*index), stage(report, n / count, (n + 1) / count)))
        return joined(parts, axis)
    chosen = {"method": "learned" if suited.all() else "tv"}
    if not suited.all() and options.norm is None:
        chosen["norm"] = "colour" if colour.all() else "isotropic"
        options = replace(options, norm=chosen["norm"])
    return _named(_solve(image, psf, mask, options.under(chosen["method"]), report), **chosen)


def joined(parts: list[Restored], axis: int, image: Tensor | None = None) -> Restored:
    """Results side by side along the batch or channel ``axis``; ``image`` is theirs, if already joined."""
    params = {}
    for name in dict.fromkeys(name for piece in parts for name in piece.params):
        values = [np.broadcast_to(np.array(p.params.get(name), object), p.image.shape[:2]) for p in parts]
        table = np.concatenate(values, axis)
        params[name] = table.flat[0] if len(set(table.flat)) == 1 else table
    slowest = max(parts, key=lambda piece: (piece.status is not Status.CONVERGED, piece.iterations))
    return slowest._replace(
        image=torch.cat([piece.image for piece in parts], axis) if image is None else image,
        params=params,
        settled=tuple(options for piece in parts for options in piece.settled),
    )


def _named(restored: Restored, **chosen: str) -> Restored:
    return restored._replace(params=chosen | restored.params)


def _suited(image: Tensor, psf: Tensor, mask: Tensor | None, boundary: str, colour: bool) -> Tensor:
    """``(B, C)``: where ``auto`` takes the shipped model. The channels of a colour photograph go together."""
    if colour:
        grey, psf = image.mean(1, keepdim=True), psf.mean(1, keepdim=True)
        return are_photographs(grey, psf, None if mask is None else mask[:, 1:2], boundary).expand(-1, 3)
    counts = image.shape[:2]
    mask = None if mask is None else apart(mask, counts)
    return are_photographs(apart(image, counts), apart(psf, counts), mask, boundary).view(counts)


def _solve(
    image: Tensor, psf: Tensor, mask: Tensor | None, options: Options, report: Report | None
) -> Restored:
    shape, poisson, learned = image.shape, options.noise == "poisson", options.method == "learned"
    if options.background is not None and not poisson:
        image = image - options.background
    if options.luma_chroma is None:
        options = _choose_channels(image, psf, mask, options)
    y = mix(luma_chroma(image), image) if options.luma_chroma else image

    # Images are solved one a batch item, in units of their own, about their mean where that changes nothing.
    def arrange(x: Tensor) -> Tensor:
        return x if options.norm == "colour" else apart(x, shape[:2])

    def scaled(x: Tensor | None, by: Tensor) -> Tensor | None:
        return None if x is None else arrange(x) / by

    y, mask = arrange(y), None if mask is None else arrange(mask)
    unit = magnitude(y)
    y, level = y / unit, y.new_zeros(())
    if not (options.nonnegative or poisson or options.boundary == "zero"):
        level = average(y) if mask is None else average(y) / average(mask.to(y.dtype))
    weight_unit = unit if options.method == "tv" and options.noise == "gaussian" else torch.ones_like(unit)
    seen = Observation(
        y - level,
        arrange(psf),
        boundary=options.boundary,
        noise=options.noise,
        mask=mask,
        background=scaled(options.background, unit) if poisson else None,
        voxel_size=options.voxel_size,
    )
    request = Request(seen, options, scaled(options.weight, weight_unit), scaled(options.noise_level, unit))
    recipe = PLANNERS[options.method](request)
    solution = recipe.solver(
        recipe.problem,
        iterations=recipe.iterations if options.iterations is None else options.iterations,
        tolerance=recipe.tolerance if options.tolerance is None else options.tolerance,
        stop=None if options.tolerance == 0 else recipe.stop,
        gradient=options.gradient,
        compile=options.compile,
        progress=report,
    )
    x = (solution.image * unit).add_(level * unit).reshape(shape)

    units = {"weight": weight_unit, "noise_level": unit, "assumed_noise": unit}
    chosen = {
        name: (value * units.get(name, 1))
        .detach()
        .expand(len(y), *value.shape[1:])
        .reshape(shape[0], -1, *unit.shape[2:])
        for name, value in request.chosen.items()
    }
    params: dict[str, Any] = {"channels": "luma and chroma"} if options.luma_chroma else {}
    if not learned:
        params |= {
            name: getattr(recipe, name)
            for name in ("iterations", "tolerance")
            if getattr(options, name) is None
        }
    params |= {name: value.flatten(1).expand(shape[:2]).cpu().numpy() for name, value in chosen.items()}
    if "weight" in chosen:
        options = replace(options, weight=chosen["weight"], noise_level=None)
    elif learned:
        options = replace(options, noise_level=chosen["assumed_noise"])
    elif "assumed_noise" in chosen:  # it chose where to stop
        options = replace(options, iterations=solution.iterations, noise_level=None, stopped_early=True)
    return Restored(
        mix(luma_chroma(x).T, x) if options.luma_chroma else x,
        Status.CONVERGED if learned else solution.status,
        solution.iterations,
        params,
        solution.history,
        (options,),
    )


def _choose_channels(image: Tensor, psf: Tensor, mask: Tensor | None, options: Options) -> Options:
    """A learned model sees a colour photograph as luma and chroma, if blur and mask commute with that."""
    mixed = (
        options.method == "learned"
        and bool(is_colour_photograph(image).all())
        and all(x is None or bool((x == x[:, :1]).all()) for x in (psf, mask))
    )
    level = options.noise_level
    if mixed and level is not None:
        level = mix(luma_chroma(image).square(), level.square()).sqrt()
    return replace(options, luma_chroma=mixed, noise_level=level)
