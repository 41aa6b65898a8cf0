"""An estimated PSF, and signs that it is no blur at all or is not to be trusted."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from ...psf import gaussian
from ...psf.resampling import island_mass
from ...terms.base import like

# Above the first doubt a PSF is probably wrong, and at the second it is all but given up.
_DOUBTFUL, _HOPELESS = -1.75, -1.15
# A PSF this much less likely than no blur counts as half way between those.
_UNLIKELY = -0.045
# Sharp photographs are steeper than this, and few blurred ones.
_STEEP = 0.265
# Less doubt than this overrules steepness and likelihood, both of which clipped lights mislead.
_CERTAIN = -3.0


class Estimate(NamedTuple):
    """A PSF ``(1, 1, h, w)``, and for a searched one the measures of its worth.

    Attributes:
        size: the ``psf_size`` that was allowed.
        evidence: by how many nats a pixel it beats "no blur"; see ``surprise``.
        doubt: the logarithm of the squared error that the search expects it to cause, over the scene's
            squared slope.
        steepness: of the image; see ``steepness``.
        grid: the PSFs of the image's cells, if the blur varies; see ``local_psfs``.
    """

    psf: Tensor
    size: tuple[int, ...]
    iterations: int
    evidence: float | None = None
    doubt: float | None = None
    steepness: float = 0.0
    grid: Tensor | None = None


def is_sharp(psf: Tensor) -> bool:
    """Whether a PSF ``(1, 1, h, w)`` is no wider than the edges of a sharp photograph make it."""
    return bool(9 * avg_pool2d(psf, 3, 1, 1).max() > 0.8 and psf.max() > 0.21)


def reaches_edge(psf: Tensor, size: tuple[int, ...]) -> bool:
    """Whether a PSF ``(1, 1, h, w)`` spans all of the ``size`` that it was allowed, on either axis."""
    for axis, allowed in zip((3, 2), size, strict=True):
        below = psf.sum(axis).flatten().cumsum(0)
        if allowed > 1 and int(((below > 0.02) & (below < 0.98)).sum()) + 1 >= allowed:
            return True
    return False


def is_unfounded(estimate: Estimate) -> bool:
    """Whether a PSF is more likely read into a sharp or soft scene than found in a blurred one."""
    if estimate.doubt is None or estimate.evidence is None or estimate.grid is not None:
        return False
    least = 0.06 if estimate.doubt > -1.9 else -0.1
    return estimate.doubt > _CERTAIN and (estimate.steepness > _STEEP or estimate.evidence < least)


def doubt_of(estimate: Estimate) -> float:
    """The search's doubt, moved by how much better or worse than no blur the PSF explains the image."""
    if estimate.doubt is None or estimate.evidence is None:
        return -math.inf
    doubt = estimate.doubt - 3 * max(estimate.evidence, 0)
    unlikely = estimate.evidence < _UNLIKELY and estimate.doubt > _CERTAIN
    return max(doubt, (_DOUBTFUL + _HOPELESS) / 2) if unlikely else doubt


def merit(estimate: Estimate) -> float:
    """A score to compare searches in windows of different sizes. Of two equals, the smaller wins."""
    cramped = reaches_edge(estimate.psf, estimate.size)
    return 30 * (estimate.evidence or 0) - doubt_of(estimate) - cramped - 0.01 * max(estimate.size)


def hedged(psf: Tensor, doubt: Tensor | float) -> Tensor:
    """Centred PSFs ``(B, 1, h, w)``, mixed with no blur as far as they are in doubt. That curbs ringing."""
    share = ((like(doubt, psf) - _DOUBTFUL) / (_HOPELESS - _DOUBTFUL)).clamp(0, 0.85)
    return torch.lerp(psf, gaussian(0.0, size=tuple(psf.shape[2:])).to(psf), share)


def doubts(estimate: Estimate) -> Iterator[str]:
    """Reasons to distrust an estimate."""
    psf, (height, width) = estimate.psf.detach(), estimate.size
    if reaches_edge(psf, estimate.size):
        yield f"the PSF reaches the edge of its {height}×{width} window; try a larger psf_size"
    if estimate.grid is not None:
        yield "the blur varies across the image, so its parts got PSFs of their own; only one is returned"
    elif doubt_of(estimate) > _DOUBTFUL:
        yield "the PSF is doubtful, and was applied with caution; the blur may vary, or exceed psf_size"
    elif island_mass(psf, max_pool2d(psf, 7, 1, 3) > 0.01 * psf.max()).max() < 0.85:
        yield "the PSF came out in separate pieces, unlike a camera's path; try another psf_size"
