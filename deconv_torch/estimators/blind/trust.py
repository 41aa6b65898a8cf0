"""Signs that a searched PSF is no blur at all, does not fit its window, or is wrong."""

import math
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import avg_pool2d

from ...psf.geometry import extent, reaches_edge
from .scores import steepness
from .search import Candidate


class Tuning(NamedTuple):
    """Set by hand; ``docs/results.md`` names the data."""

    sharp: tuple[float, float] = (0.8, 0.21)  # no blur: a PSF with this much in 3×3 pixels, and this in one
    soft: float = 0.22  # the ``steepness`` below which an image is unlikely to be sharp
    as_noise: tuple[float, float] = (0.035, 0.15)  # the least ``PSFEstimate.error``, and its growth


TUNING = Tuning()


def is_sharp(psf: Tensor) -> bool:
    """Whether a PSF ``(1, 1, h, w)`` is no wider than the edges of a sharp photograph make it."""
    return bool(9 * avg_pool2d(psf, 3, 1, 1).max() > TUNING.sharp[0] and psf.max() > TUNING.sharp[1])


def softness(found: Candidate) -> tuple[str, ...]:
    """The warning for an image whose PSF ``is_sharp``, though its edges are not."""
    soft = 0 < steepness(found.part.image[:, :1], found.noise) < TUNING.soft
    warning = (
        "no blur was found, so the image is unchanged, though its edges are soft; "
        f"if it is blurred, try a psf_size above {max(found.pyramid.size)}"
    )
    return (warning,) if soft else ()


def error_as_noise(predicted_error: float) -> float:
    """The ``error`` of a ``PSFEstimate``."""
    return max(TUNING.as_noise[0], TUNING.as_noise[1] * math.exp(predicted_error / 2))


def signs_of(found: Candidate, evidence: float) -> dict[str, float]:
    """What ``confidence`` needs to know of a search."""
    image, noise = found.part.image[:, :1], found.noise
    side = math.sqrt(found.pyramid.planes[0, 0].numel())
    return {
        "predicted_error": max(found.predicted_error, -4.5),
        "evidence": math.asinh(evidence / 0.03),
        "steepness": steepness(image, noise),
        "noise": math.log(float(noise) + 0.01),
        "spread": -math.log(float(found.psf.square().sum())),
        "room": math.log(min(side / extent(found.psf), 12)),
        "pixels": math.log(min(side, 1000)),
    }


def faults(psf: Tensor, size: tuple[int, ...]) -> tuple[str, ...]:
    """The warning for a PSF that does not fit the window of ``size`` that the user gave."""
    warning = f"the PSF reaches the edge of its {size[0]}×{size[1]} window; try a larger psf_size"
    return (warning,) if reaches_edge(psf, size) else ()
