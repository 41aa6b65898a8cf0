"""The default estimate of a PSF: a coarse-to-fine search among several hypotheses.

Alternating minimisation lands in a basin that depends on its start and its settings, and coarse levels
are cheap. So several hypotheses run there as one batch, and the least likely drop out as the levels grow.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...core import Observation
from ...operators.base import dot, peak
from ...psf import gaussian, motion
from ...psf.resampling import framed, zoom
from ...solvers.sparse_edges import EdgeProblem, SparseEdges
from ..progress import Report
from .evidence import surprise
from .regions import resize, richest

_RATIO, _COARSEST_PSF = 0.5**0.5, 5
# The image is scaled to this standard deviation, to which the weights below belong.
_CONTRAST = 0.2
# A level may cost so many pixels over all its hypotheses for each pixel of the PSF, or as many as a large
# image has, up to a limit.
_BUDGET, _AMPLE = 70, 390_000

# The angle of a straight first guess (none for a blob), the pruning, the ridge, and a factor on the weight.
_HYPOTHESES = (
    (None, 0.08, 0.2, 1.0),
    (45.0, 0.08, 0.2, 1.0),
    (135.0, 0.08, 0.1, 1.0),
    (None, 0.14, 0.2, 1.0),
    (90.0, 0.11, 0.2, 1.0),
    (0.0, 0.11, 0.1, 1.0),
    (None, 0.11, 0.1, 2.0),
    (None, 0.06, 0.05, 0.7),
)


class Estimate(NamedTuple):
    """A PSF ``(1, 1, h, w)``, and by how many nats a pixel it beats "no blur"; see ``surprise``."""

    psf: Tensor
    evidence: float | None
    iterations: int


def search_psf(
    image: Tensor, mask: Tensor | None, size: tuple[int, ...], noise: float, report: Report | None = None
) -> Estimate:
    """Estimate the PSF of a grey ``image`` ``(1, 1, H, W)`` whose noise has this standard deviation."""
    none = gaussian(0.0, size=tuple(k + 2 for k in size)).to(image)[None, None]
    unit = float(image.std(correction=0)) / _CONTRAST
    if unit < 1e-5:
        return Estimate(none, 0.0, 0)
    image, noise = (image - image.mean()) / unit, noise / unit
    depth = max(0, round(math.log(_COARSEST_PSF / max(size), _RATIO)))
    settings = image.new_tensor([row[1:] for row in _HYPOTHESES]).view(-1, 3, 1, 1, 1)
    psf, ranking, steps = none, torch.arange(len(settings), device=image.device), 0
    budget = max(_BUDGET * max(*size, 31) ** 2, min(image.numel(), _AMPLE))
    for level in range(depth, -1, -1):
        scale = _RATIO**level
        window = tuple((math.ceil(k * scale) + 2) | 1 for k in size)
        shape = [max(round(n * scale), 2) for n in image.shape[2:]]
        side = max(256 if level > 1 else 400, 6 * max(window))
        small, valid = richest(*resize(image, mask, shape), side)

        psf = _guesses(window).to(image) if level == depth else zoom(psf, window, 1 / _RATIO)
        best = ranking[: max(budget // small.numel(), 1) if level else 1]
        psf, settings = psf[best], settings[best]
        problem, iterations = _problem(Observation(small, psf, mask=valid), settings, level, depth, noise)
        psf = framed(SparseEdges()(problem, iterations=iterations, compile=False).state.psf)
        ranking = (
            surprise(small, psf, noise * scale).argsort(stable=True) if len(psf) > 1 else ranking.new_zeros(1)
        )
        steps += iterations
        if report:
            report(1 - level / (depth + 1))
    blurred, sharp = surprise(small, torch.cat([psf, none]), noise).tolist()
    return Estimate(psf, sharp - blurred, steps)


def _guesses(window: tuple[int, ...]) -> Tensor:
    guesses = [
        gaussian(0.7, size=window) if angle is None else motion(min(window) - 2.0, angle, size=window)
        for angle, *_ in _HYPOTHESES
    ]
    return torch.stack(guesses)[:, None]


def _problem(
    seen: Observation, settings: Tensor, level: int, depth: int, noise: float
) -> tuple[EdgeProblem, int]:
    """The problem at ``level``, where 0 is the finest, and its iterations.

    Coarse levels keep few edges and spread the PSF, to find its outline. The finest one admits every edge
    that stands out from the noise, to refine it.
    """
    pruning, ridge, factor = settings.unbind(1)
    finest = max(1.2e-4, 0.07 * noise)
    roughness = 2 * noise + 150 * noise**2
    # A bright spot, where the camera rested, must not cost the faint trail beside it.
    evenness = (2 * dot(seen.psf, seen.psf) / peak(seen.psf)).clamp_max(1)
    if level == 0:
        # Under heavy noise, further steps only fit the PSF to it.
        weight, iterations = torch.full_like(factor, 2.5 * finest), 12 if noise < 0.02 else 4
        decay, least_edge = 2.5 ** (-1 / iterations), min(0.015 + 3 * noise, 0.1)
        return EdgeProblem(
            seen, weight, decay, 0 * ridge, roughness, (0.07 + noise) * evenness, least_edge
        ), iterations

    fall = (max(1e-3, 1.5 * finest) / 8e-3) ** (1 / depth)
    weight, iterations = 8e-3 * fall ** (depth - level) * factor, 8
    if level == 1:
        pruning, ridge, iterations = pruning * evenness, ridge / 4, 6
    return EdgeProblem(
        seen, weight, fall ** (1 / iterations), ridge, max(0.02, roughness / 4**level), pruning, 0.03
    ), iterations
