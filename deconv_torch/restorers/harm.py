"""Judging a restored photograph without the truth.

A PSF that does not fit leaves three signs: the image has energy where the PSF passes none, the residual
exceeds the noise, and the result gains ripples that its input does not have. A logistic model turns them
into the chance that the result is further from the truth than the input was.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from ..errors import warn
from ..learned.model_input import ModelInput


class Tuning(NamedTuple):
    """Fitted by ``scripts/bench check``, on simulated captures of the training photographs."""

    bias: float = 0.08
    weights: tuple[float, ...] = (0.66, 0.4, 0.08, 1.49, -0.13, 0.05, 0.46)  # one for each of the ``signs``
    alarm: float = 0.9  # the chance of harm from which a result is not trusted; right PSFs reached 0.8
    mild: float = 0.3  # the share of its change that such a result keeps
    least_side: int = 32  # of an image that is judged


TUNING = Tuning()


@torch.no_grad()
def signs(inputs: ModelInput, x: Tensor, wrong_psf: Tensor) -> Tensor:
    """``(B, 7)`` for a solution ``x`` on the grid, and the log odds ``(B, 1, 1, 1)`` of a wrong PSF.

    They are those odds; the residual over the noise, in pixels and in blocks; the result's total variation
    over the input's, at two scales; its change over the contrast; and how much of that change overshoots.
    """
    crop, sensor = inputs.domain.crop, inputs.sensor
    valid, y = crop(inputs.valid).amin(1, keepdim=True), inputs.observation.image
    residual = crop(inputs.residual(x)[0]) / inputs.noise
    z = crop(x) if sensor.saturation is None else crop(x).minimum(sensor.saturation)
    misfits = [_mean(avg_pool2d(residual, side).square(), valid, side).sqrt() * side for side in (1, 4)]
    first = torch.stack([wrong_psf.flatten().clamp(-6, 6), *(x.clamp(0.1, 10).log() for x in misfits)], 1)
    return torch.cat([first, ripples(y / inputs.contrast, z / inputs.contrast, valid)], 1)


def ripples(image: Tensor, restored: Tensor, valid: Tensor) -> Tensor:
    """The last four ``signs``, of images ``(B, C, H, W)`` in units of their contrast."""
    y, z = image.mean(1, keepdim=True), restored.mean(1, keepdim=True)

    def variation(image: Tensor, side: int) -> Tensor:
        image = avg_pool2d(image, side)
        return _mean(torch.hypot(image.diff(dim=2)[..., 1:], image.diff(dim=3)[:, :, 1:]), valid, side)

    overshoot = (z - max_pool2d(y, 5, 1, 2)).relu() + (-max_pool2d(-y, 5, 1, 2) - z).relu()
    ratios = [
        *(variation(z, side) / variation(y, side) for side in (2, 8)),
        _mean((z - y).square(), valid).sqrt(),
    ]
    share = _mean(overshoot, valid) / (_mean((z - y).abs(), valid) + 0.01)
    return torch.stack([*(x.clamp(0.1, 10).log() for x in ratios), share], 1)


def _mean(values: Tensor, valid: Tensor, side: int = 1) -> Tensor:
    """Over the valid pixels, of ``values`` for blocks of this ``side``."""
    weights = avg_pool2d(valid, side)[..., : values.shape[2], : values.shape[3]]
    return (weights * values).mean((1, 2, 3)) / weights.mean((1, 2, 3)) + 1e-3


def chance_of_harm(inputs: ModelInput, x: Tensor, wrong_psf: Tensor) -> Tensor:
    """``(B, 1, 1, 1)``, for the arguments of ``signs``."""
    if min(inputs.observation.image.shape[2:]) < TUNING.least_side:
        return torch.zeros_like(wrong_psf)
    odds = (signs(inputs, x, wrong_psf) * x.new_tensor(TUNING.weights)).sum(1) + TUNING.bias
    return odds.detach().sigmoid().view_as(wrong_psf)


def warn_of(chance: NDArray[np.float64]) -> None:
    """Warn if any result is not to be trusted, by its ``chance`` ``(B, C or 1)`` of harm."""
    if count := int((chance > TUNING.alarm).any(1).sum()):
        which = "the image" if len(chance) == 1 else f"{count} of {len(chance)} images"
        warn(
            f"the PSF does not fit {which}, and restoring with it leaves ripples, so the result is a mild "
            "one; check that the PSF is not too wide, mirrored or turned"
        )


def made_safe(restored: Tensor, image: Tensor, chance: Tensor) -> Tensor:
    """``restored``, or where its ``chance`` of harm is high only a part of the way to it from ``image``."""
    return restored.where(chance <= TUNING.alarm, torch.lerp(image, restored, TUNING.mild))
