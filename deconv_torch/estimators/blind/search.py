"""The default estimate of a PSF: a coarse-to-fine search among several hypotheses.

Alternating minimisation lands in a basin that depends on its start, and coarse levels are cheap. So
several starts run there as one batch, and the least likely drop out as the levels grow.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ...backend.batch import alike
from ...learned.files import shipped_search
from ...measure.measurement import Measurement, joined
from ...measure.regions import richest
from ...progress import Report, shared
from ...psf import gaussian
from ...psf.resampling import pruned
from ...solvers.sparse_edges import SparseEdges
from .pyramid import RATIO, Pyramid, guesses
from .scores import negative_log_likelihood


class Effort(NamedTuple):
    """How much work a search may do.

    Attributes:
        sides: of the part of a level that it works on: at the two finest levels, and at the others.
        pixels: of a level, over all its hypotheses.
        steps: of the networks at the finest level, the next, and all others.
    """

    sides: tuple[int, int]
    pixels: int
    hypotheses: int
    steps: tuple[int, int, int]


class Tuning(NamedTuple):
    """Set by hand; ``docs/results.md`` names the data."""

    effort: Effort = Effort(sides=(400, 256), pixels=200_000, hypotheses=6, steps=(2, 4, 6))
    windows: int = 6  # a part spans at least so many of the PSF's windows
    # Plain steps then add the detail that the networks smooth over: so many, if the noise is below so much.
    refining: tuple[tuple[int, float], ...] = ((10, 0.005), (3, 0.02))


TUNING = Tuning()


class Candidate(NamedTuple):
    """A PSF ``(1, 1, h, w)`` at a ``level`` of one image's pyramid, and the ``part`` that it came from.

    Attributes:
        predicted_error: the logarithm of the squared error that the search expects it to cause, over the
            scene's squared slope.
        pyramid: with the window of this search.
    """

    psf: Tensor
    predicted_error: float
    pyramid: Pyramid
    level: int
    part: Measurement
    iterations: int

    @property
    def noise(self) -> Tensor:
        """The noise level at this level."""
        return self.pyramid.noise * RATIO**self.level

    def cost(self, psfs: Tensor) -> Tensor:
        """The negative log-likelihood of this level's image under each of ``psfs``."""
        return negative_log_likelihood(self.part.image[:, :1], psfs, self.noise)

    def evidence(self) -> float:
        """By how many nats a pixel the PSF is more likely than no blur."""
        none = gaussian(0.0, size=self.psf.shape[2:]).to(self.psf)[None, None]
        return float(self.cost(torch.cat([self.psf, none])).diff())


def descend(pyramid: Pyramid, effort: Effort, compile: bool) -> Iterator[list[Candidate]]:
    """The best PSF of each image at each level of ``pyramid``, from the coarsest."""
    search, steps, count = shipped_search(pyramid.planes.device), 0, len(pyramid.planes)
    psfs = guesses(pyramid.window(pyramid.depth)).to(pyramid.planes)[:, 0].expand(count, -1, -1, -1)
    plain = leader = psfs[:, :1]  # here, the second axis holds an image's hypotheses
    for index in range(pyramid.depth, -1, -1):
        part = richest_part(pyramid, index, effort)
        affordable = min(max(effort.pixels // part.image[0, 0].numel(), 2), effort.hypotheses)
        psfs = psfs[:, : affordable if index else 1]
        if psfs.shape[1] > 2 and index < pyramid.depth:  # thin lines barely tell a PSF from its mirror image
            psfs = torch.cat([psfs[:, :-1], leader.flip(2, 3)], 1)
        level = pyramid.level(index, part, pyramid.finer(index, psfs.flatten(0, 1)[:, None]))
        solution = search(level, iterations=effort.steps[min(index, 2)], compile=compile)
        psfs, errors = (
            x.unflatten(0, (count, -1)) for x in (solution.state.psf[:, 0], solution.state.auxiliary[0])
        )
        if (
            index > 1
        ):  # the networks can take a soft scene for a longer blur, so one hypothesis goes without them
            plain_level = pyramid.level(index, part, pyramid.finer(index, plain))
            plain = SparseEdges()(plain_level, iterations=8, compile=compile).state.psf
            psfs = torch.cat([psfs, plain], 1)
        noise, steps = pyramid.noise * RATIO**index, steps + solution.iterations
        scores = negative_log_likelihood(part.image[:, :1], psfs.flatten(0, 1)[:, None], noise)
        scores = scores.view(count, -1)
        best, order = scores[:, : errors.shape[1]].argmin(1, True), scores.argsort(dim=1, stable=True)
        leader, psfs = (psfs.take_along_dim(chosen[..., None, None], 1) for chosen in (best, order))
        yield [
            Candidate(psfs[n : n + 1, :1], error, pyramid.only([n]), index, part[n : n + 1], steps)
            for n, error in enumerate(errors.gather(1, best).flatten().tolist())
        ]


def richest_part(pyramid: Pyramid, index: int, effort: Effort) -> Measurement:
    """The part of each image at a level that has the most edges."""
    side = max(effort.sides[index > 1], TUNING.windows * max(pyramid.window(index)))
    items = pyramid.resized(index).items()
    return joined([item[richest(item.image[:, :1], item.mask, side)] for item in items])


def search_psfs(
    pyramid: Pyramid,
    sizes: Mapping[int, tuple[int, ...]],
    compile: bool,
    report: Report | None = None,
    *,
    until: float = math.inf,
) -> dict[int, Candidate]:
    """The free-form PSFs of some images, by their places in the batch, in windows of these ``sizes``.

    A search ends early at a level whose window is ``until`` pixels wide.
    """
    items, results = list(sizes), dict[int, Candidate]()
    for (size, some), watch in shared(list(alike(sizes.values()).items()), report):
        chosen = pyramid.only(places := [items[n] for n in some], size)
        for found in descend(chosen, TUNING.effort, compile):
            if watch:
                watch(1 - (found[0].level + 1) / (chosen.depth + 2))
            if max(found[0].psf.shape) >= until:
                break
        results |= zip(places, found, strict=True)
    return results


def refined(found: Mapping[int, Candidate], compile: bool) -> dict[int, Candidate]:
    """At low noise, the candidates with their fine detail. Otherwise without their faint entries."""

    def steps_for(noise: float) -> int:
        return next((n for n, most in TUNING.refining if noise < most), 0)

    items, results = list(found), dict[int, Candidate]()
    for (steps, _), some in alike((steps_for(float(x.noise)), x.psf.shape) for x in found.values()).items():
        group = [found[items[n]] for n in some]
        psfs, noise = torch.cat([x.psf for x in group]), torch.cat([x.noise for x in group])
        if steps:
            level = group[0].pyramid._replace(noise=noise).level(0, joined([x.part for x in group]), psfs)
            psfs = SparseEdges()(level, iterations=steps, compile=compile).state.psf
        else:
            psfs = pruned(psfs, 0.03 + 2 * noise.clamp_max(0.05))
        for n, one, psf in zip(some, group, psfs.split(1), strict=True):
            results[items[n]] = one._replace(psf=psf, iterations=one.iterations + steps)
    return results
