"""The pyramid of Ravi, Mehta and Singh, "Robust Blind Deconvolution via Mirror Descent"."""

import math
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from ...core import BlindProblem, Observation, Solution
from ...core.fusion import Compile, decide
from ...psf import normalize
from ...solvers import PRIDA, Alternating
from ...solvers.prida import BlindState
from ..progress import Report, stage
from .regions import resize

_WEIGHT_GROWTH, _LARGEST_WEIGHT, _SHRINK, _SMOOTHING = 1.9, 0.11, 1.1, 1e-3


class _Level(NamedTuple):
    shape: tuple[int, ...]
    size: tuple[int, ...]
    weight: float


def _levels(shape: tuple[int, ...], size: tuple[int, ...], weight: float) -> list[_Level]:
    """From the coarsest up. Going down, the PSF stays odd and loses 2 pixels at least."""
    levels = [_Level(shape, size, weight)]
    while max(levels[0].size) > 3 and levels[0].weight * _WEIGHT_GROWTH < _LARGEST_WEIGHT:
        smaller = tuple(max(min((round(k / _SHRINK) - 1) | 1, k - 2), min(k, 3)) for k in levels[0].size)
        extent = tuple(max(round(n * s / k), s) for n, s, k in zip(shape, smaller, size, strict=True))
        levels.insert(0, _Level(extent, smaller, levels[0].weight * _WEIGHT_GROWTH))
    return levels


def descend_pyramid(
    solver: PRIDA | Alternating,
    image: Tensor,
    size: tuple[int, ...],
    *,
    weight: float = 6e-4,
    norm: str = "isotropic",
    boundary: str = "unknown",
    mask: Tensor | None = None,
    iterations: int = 1000,
    energies: bool = False,
    compile: Compile = "auto",
    report: Report | None = None,
) -> Solution[BlindState]:
    """Run ``solver`` from a uniform PSF at the coarsest level up to ``image``, ``(B, C, H, W)`` in [0, 1].

    Returns the finest level's solution. With ``energies``, its history has the mean ``energy``.
    """
    levels = _levels(tuple(image.shape[2:]), size, weight)
    areas = [math.prod(level.shape) for level in levels]
    fused = decide(compile, sum(areas) * image.shape[0] * image.shape[1] * iterations)
    psf = image.new_full((len(image), 1, *levels[0].size), 1 / math.prod(levels[0].size))
    scene = None
    for index, level in enumerate(levels):
        small, valid = resize(image, mask, level.shape)
        psf = normalize(resize(psf, None, level.size)[0].relu(), 2)
        seen = Observation(small, psf, boundary=boundary, mask=valid)
        domain = seen.domain
        if scene is not None and boundary == "unknown":
            spare = (0, domain.grid[1] - domain.scene[1], 0, domain.grid[0] - domain.scene[0])
            scene = pad(resize(scene, None, domain.scene)[0], spare, mode="replicate")
        elif scene is not None:
            scene = domain.extend(resize(scene, None, domain.shape)[0])
        problem = BlindProblem(
            seen, seen.total_variation(level.weight, norm=norm, smoothing=_SMOOTHING), scene
        )

        def monitor(state: BlindState, problem: BlindProblem = problem) -> dict[str, float]:
            return {"energy": float(problem.energy(*state).mean())}

        solution: Solution[BlindState] = solver(
            problem,
            iterations=iterations,
            compile=fused,
            monitor=monitor if energies and level is levels[-1] else None,
            progress=stage(report, sum(areas[:index]) / sum(areas), sum(areas[: index + 1]) / sum(areas)),
        )
        psf = solution.state.psf
        scene = domain.visible(solution.x)
    return solution
