"""What training lowers, and what validation scores."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from ..metrics import align, psnr
from ..psf import centre_of_mass
from .batch import Batch
from .restorer import Restored, named_arguments

# Added to each crop's squared error under the logarithm, or a patch of sky would outweigh the rest.
_FLOOR = 2e-4
# In dB, about the rounding of float32. An exact result, as on a black patch, would make the mean infinite.
_BEST_SCORE = 150.0


@dataclass(frozen=True)
class Loss:
    """The user's ``own`` function of the restored and the sharp images, or else ``log_error``."""

    own: Callable[..., Any] | None = None

    @property
    def logged_scale(self) -> float:
        """The factor on the loss in the logs, which show ``log_error`` in dB."""
        return 10 / math.log(10) if self.own is None else 1.0

    def __call__(self, restored: Restored, batch: Batch) -> Tensor:
        if self.own is None:
            return log_error(restored, batch)
        entries = batch.entries() | {"blurred": batch.blurred}
        if restored.psf is not None:
            entries["estimated_psf"] = restored.psf
        loss = self.own(restored.image, batch.sharp, **named_arguments(self.own, 2, entries, "loss"))
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            got = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
            raise ValueError(f"the loss must return a tensor of one number, the batch's mean; got {got}")
        return loss.reshape(())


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
