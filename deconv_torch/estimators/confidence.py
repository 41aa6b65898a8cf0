"""Whether restoring with a PSF from the blind search did good, judged without the truth.

A logistic model weighs the signs of failure: those that the search left, and the ripples in the result. The
check in ``restorers.harm`` asks whether a PSF fits the image, which one that was searched for always does.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..measure.measurement import Measurement
from ..restorers.harm import ripples

RIPPLES = ("fine_variation", "coarse_variation", "change", "overshoot")


BIAS = 1.22
WEIGHTS = {
    "predicted_error": (-0.54, -2.9),
    "evidence": (0.11, 0.84),
    "steepness": (-2.28, 0.21),
    "noise": (-0.36, -3.94),
    "spread": (0.24, 3.78),
    "room": (2.01, 2.34),
    "pixels": (0.15, 5.46),
    "fine_variation": (-1.63, 0.41),
    "coarse_variation": (0.71, 0.25),
    "change": (0.13, -1.02),
    "overshoot": (0.97, 0.35),
}
"""The log odds of doing no harm are ``BIAS`` + Σ weight · (sign − usual), with both under each name.

``scripts/bench confidence`` fits them, on generated captures of the training photographs and on Lai et al.'s.
"""

# Set by hand on the same captures. A result keeps all its change from a confidence of ``TRUSTED``, the share
# ``MILD`` of it from ``DOUBTFUL``, and none below that.
TRUSTED, DOUBTFUL, MILD = 0.75, 0.57, 0.4
# Over so much confidence below ``TRUSTED`` the share falls gradually, so that rounding cannot flip a result.
RAMP = 0.03
# Edges this steep are mostly those of a sharp photograph, which even a mild change would spoil.
STEEP = 0.265

_LEAST_SIDE = 32
_CAUSES = {
    "predicted_error": "the search did not settle on one PSF, as when the blur varies or is very long",
    "evidence": "the image fits the PSF little better than it fits no blur",
    "steepness": "its edges are as steep as those of a sharp image",
    "noise": "there is too much noise to tell the blur",
    "room": "the image is too small for its blur",
    "pixels": "the image is too small to tell its blur",
    "spread": "the blur is too slight to tell from the scene",
}
_RIPPLING = "restoring with the PSF that was found leaves ripples"


class Verdict(NamedTuple):
    """The confidence of no harm, the share of its change that the result keeps, and why not all."""

    confidence: float
    share: float
    warning: str | None


@torch.no_grad()
def signs_of(capture: Measurement, restored: Tensor) -> dict[str, float]:
    """The ``ripples`` of 2-D images ``(B, C, H, W)``, on average."""
    grey = capture.grey()
    valid = torch.ones_like(grey.image) if grey.mask is None else grey.mask.to(grey.image)
    contrast = grey.image.std((2, 3), correction=0, keepdim=True).clamp_min(1e-30)
    found = ripples(grey.image / contrast, restored.clamp_max(capture.image.max()) / contrast, valid)
    return dict(zip(RIPPLES, found.mean(0).tolist(), strict=True))


def judge(capture: Measurement, restored: Tensor, signs: Mapping[str, float]) -> Verdict:
    """The verdict on the restoration of one image, given the ``signs`` of its search."""
    signs = {**signs, **(signs_of(capture, restored) if min(capture.image.shape[2:]) >= _LEAST_SIDE else {})}
    odds = {name: weight * (signs.get(name, usual) - usual) for name, (weight, usual) in WEIGHTS.items()}
    confidence = (1 + math.tanh((BIAS + sum(odds.values())) / 2)) / 2
    if confidence >= TRUSTED:
        return Verdict(confidence, 1.0, None)
    cause = _CAUSES.get(min(odds, key=odds.__getitem__), _RIPPLING)
    least = MILD if confidence >= DOUBTFUL and signs["steepness"] < STEEP else 0.0
    if share := least + (1 - least) * max(1 - (TRUSTED - confidence) / RAMP, 0):
        return Verdict(confidence, share, f"the PSF is doubtful, so it was only partly undone: {cause}")
    return Verdict(confidence, 0.0, f"no blur was found with confidence, so the image is unchanged: {cause}")
