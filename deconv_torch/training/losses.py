"""What training lowers, and what validation scores."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import grid_sample

from ..metrics import align, psnr
from ..psf import centre_of_mass
from .batch import Batch
from .logs import shown
from .processes import ProcessGroup
from .restorer import Restored, evaluate, named_arguments

# This is added to each crop's squared error, or under the logarithm a patch of sky would outweigh the rest.
_FLOOR = 2e-4
# Scores stop at about the rounding of float32, in dB. An exact result would make their mean infinite.
_BEST_SCORE = 150.0


@dataclass(frozen=True)
class Loss:
    """The user's ``own`` function of the restored and the sharp images, or else ``log_error``."""

    own: Callable[..., Any] | None = None

    def __call__(self, restored: Restored, batch: Batch) -> tuple[Tensor, dict[str, Tensor]]:
        """The loss, and what the logs show in its place: ``log_error`` appears there in decibels."""
        if self.own is None:
            loss = log_error(restored, batch)
            return loss, {"loss": loss * (10 / math.log(10))}
        entries = batch.entries() | {"blurred": batch.blurred}
        if restored.psf is not None:
            entries["estimated_psf"] = restored.psf
        loss = self.own(restored.image, batch.sharp, **named_arguments(self.own, 2, entries, "loss"))
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            got = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
            raise ValueError(f"the loss must return a tensor of one number, the batch's mean; got {got}")
        return loss.reshape(()), {}


def log_error(restored: Restored, batch: Batch) -> Tensor:
    """The mean over the batch of log(squared error + a floor): nearly a multiple of the negative PSNR.

    A blind model may move its PSF one way and its image the other. So the truth is first moved by the
    difference between the centres of mass of the true and the estimated PSF.
    """
    sharp = batch.sharp
    if restored.psf is not None and batch.psf is not None:
        sharp = _shifted(sharp, centre_of_mass(batch.psf, 2) - centre_of_mass(restored.psf.float(), 2))
    return ((restored.image - sharp).square().mean((1, 2, 3)) + _FLOOR).log().mean()


def score(restored: Restored, batch: Batch) -> Tensor:
    """The PSNR of each image. That of a blind model is taken at the best shift within its PSF's radius."""
    image, sharp = restored.image, batch.sharp
    if restored.psf is not None:
        reach = min(max(restored.psf.shape[2:]) // 2, min(sharp.shape[2:]) // 4)
        image, sharp = align(image, sharp, border=reach, search=reach)
    return psnr(image, sharp).clamp(max=_BEST_SCORE)


def validate(
    model: nn.Module, held_out: Sequence[Batch], group: ProcessGroup
) -> tuple[dict[str, Tensor], Tensor | None]:
    """The mean PSNR, and the first example's capture, result and truth side by side."""
    ours = [held_out[index] for index in group.share(len(held_out))]
    total, results = torch.zeros((), device=group.device), evaluate(model, ours)
    for restored, example in zip(results, ours, strict=True):
        total += score(restored, example).sum()
    sample = None
    if ours:
        images = (ours[0].blurred, results[0].image, ours[0].sharp)
        sample = torch.cat([shown(x) for x in images if x.shape == ours[0].sharp.shape], -1)
    return {"psnr": group.total(total) / len(held_out)}, sample


def _shifted(image: Tensor, shift: Tensor) -> Tensor:
    """``image`` moved by ``shift`` ``(B or 1, C or 1, 2)`` pixels, rows first. Its edge pixels repeat."""
    shift = shift.expand(*image.shape[:2], 2).flatten(0, 1)
    rows, columns = (
        (2 * (torch.arange(n, device=image.device) - shift[:, axis, None]) + 1) / n - 1
        for axis, n in enumerate(image.shape[2:])
    )
    grid = torch.stack(torch.broadcast_tensors(columns[:, None], rows[:, :, None]), -1)
    planes = image.flatten(0, 1)[:, None]
    return grid_sample(planes, grid, "bicubic", "border", align_corners=False).view(image.shape)
