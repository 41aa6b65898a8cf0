"""The pyramid of Ravi, Mehta and Singh, "Robust Blind Deconvolution via Mirror Descent"."""

import math
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from ...backend.fusion import Compile, decide
from ...measure.regions import resize
from ...problems import BlindProblem, Observation
from ...progress import Report, stage
from ...psf import normalize
from ...solvers import PRIDA, Alternating
from ...solvers.base import Solution
from ...solvers.prida import BlindState


class Tuning(NamedTuple):
    """The values of the paper's authors, which its text leaves out."""

    weight: float = 6e-4  # of the TV at the finest level, for an image whose peak is 1
    growth: float = 1.9  # of the weight, from a level to the next coarser one
    largest_weight: float = 0.11
    shrink: float = 1.1  # of the PSF, likewise
    smoothing: float = 1e-3  # of the TV
    iterations: int = 1000  # at each level


TUNING = Tuning()


class _Level(NamedTuple):
    shape: tuple[int, ...]
    size: tuple[int, ...]
    weight: float


def _levels(shape: tuple[int, ...], size: tuple[int, ...], weight: float) -> list[_Level]:
    """From the coarsest up. Going down, the PSF stays odd and loses 2 pixels at least."""
    levels = [_Level(shape, size, weight)]
    while max(levels[0].size) > 3 and levels[0].weight * TUNING.growth < TUNING.largest_weight:
        smaller = tuple(
            max(min((round(k / TUNING.shrink) - 1) | 1, k - 2), min(k, 3)) for k in levels[0].size
        )
        extent = tuple(max(round(n * s / k), s) for n, s, k in zip(shape, smaller, size, strict=True))
        levels.insert(0, _Level(extent, smaller, levels[0].weight * TUNING.growth))
    return levels


def descend_pyramid(
    solver: PRIDA | Alternating,
    image: Tensor,
    size: tuple[int, ...],
    *,
    weight: float = TUNING.weight,
    norm: str = "isotropic",
    boundary: str = "unknown",
    mask: Tensor | None = None,
    iterations: int = TUNING.iterations,
    energies: bool = False,
    compile: Compile = "auto",
    report: Report | None = None,
) -> Solution[BlindState]:
    """Run ``solver`` from a uniform PSF at the coarsest level up to ``image``, ``(B, C, H, W)`` in [0, 1].

    Returns the finest level's solution. With ``energies``, its history has the mean ``energy``.
    """
    levels = _levels(tuple(image.shape[2:]), size, weight)
    areas = [math.prod(level.shape) for level in levels]
    values = image.shape[:2].numel() * sum(areas) / len(areas)
    fused = decide(compile, values, len(areas) * iterations, image.device)
    psf = image.new_full((len(image), 1, *levels[0].size), 1 / math.prod(levels[0].size))
    scene = None
    for index, level in enumerate(levels):
        small, valid = resize(image, mask, level.shape)
        psf = normalize(resize(psf, None, level.size)[0].relu(), 2)
        observation = Observation(small, psf, boundary=boundary, mask=valid)
        domain = observation.domain
        if scene is not None and boundary == "unknown":
            spare = (0, domain.grid[1] - domain.scene[1], 0, domain.grid[0] - domain.scene[0])
            scene = pad(resize(scene, None, domain.scene)[0], spare, mode="replicate")
        elif scene is not None:
            scene = domain.extend(resize(scene, None, domain.shape)[0])
        prior = observation.total_variation(level.weight, norm=norm, smoothing=TUNING.smoothing)
        problem = BlindProblem(observation, prior, scene)

        def monitor(state: BlindState, problem: BlindProblem = problem) -> dict[str, float]:
            return {"energy": float(problem.energy(*state).mean())}

        solution: Solution[BlindState] = solver(
            problem,
            iterations=iterations,
            compile=fused,
            monitor=monitor if energies and level is levels[-1] else None,
            progress=stage(report, sum(areas[:index]) / sum(areas), sum(areas[: index + 1]) / sum(areas)),
        )
        psf, scene = solution.state.psf, domain.visible(solution.x)
    return solution
