"""The ways to find a PSF, one a folder. Each is a ``PSFEstimator``."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from ..backend.trees import map_tensors
from ..measure.measurement import Measurement
from ..problems import Status
from ..progress import Report


@dataclass(frozen=True)
class PSFEstimate:
    """A ``psf`` ``(1 or frames, 1, *size)`` with sum 1. The next four fields are those of a ``Result``.

    Attributes:
        warnings: reasons to distrust it.
        error: if it is known, the share of the scene's slope that the PSF's error adds to the noise.
        applied: what to restore with in its place: a PSF that is cropped, or shifted by part of a pixel.
        grid: if the blur varies, the PSFs ``(rows, columns, h, w)`` of equal cells of the image.
        nonnegative: whether the scene is an object on black, which is best restored with x ≥ 0.
        image: the restoration, if the estimator has made it.
        fixed: whether the PSF carries no gradient, though the estimator's input may.
        signs: the estimator's own signs of failure, for ``confidence``.
        registered: frames, moved by whole pixels so that their PSFs apply.
    """

    psf: Tensor
    status: Status
    iterations: int
    params: dict[str, Any] = field(default_factory=dict)
    history: dict[str, list[float]] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    error: float | None = None
    applied: Tensor | None = None
    grid: Tensor | None = None
    nonnegative: bool = False
    image: Tensor | None = None
    fixed: bool = False
    signs: dict[str, float] = field(default_factory=dict)
    registered: Measurement | None = None


class PSFEstimator(nn.Module):
    """A way to find PSFs. A subclass is a dataclass of its options, and writes ``estimate``.

    An option that is ``None`` is chosen from the data. The task of the same name describes each.
    ``fused`` is the task's ``compile``, renamed because every module has a method of that name.
    """

    needs_guess: ClassVar[bool] = False

    def __new__(cls, *args: Any, **options: Any) -> Self:
        nn.Module.__init__(estimator := super().__new__(cls))  # a dataclass does not call it
        return estimator

    def forward(
        self, y: Measurement, guess: Tensor | None = None, report: Report | None = None
    ) -> list[PSFEstimate]:
        """An estimate for each image of ``y``, or one for all of them if they share it.

        Args:
            guess: ``(B or 1, 1, *size)``, for an estimator that refines a given PSF.
            report: called with the share of the work that is done.
        """
        if self.needs_guess == (guess is None):
            raise ValueError(f"{type(self).__name__} {'needs a' if guess is None else 'takes no'} guess")
        # The optimisers inside use autograd, which inference mode and its tensors forbid.
        taped = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(taped):
            y, guess = map_tensors(lambda x: x.clone() if x.is_inference() else x, (y, guess))
            return self.estimate(y, guess, report)

    def estimate(self, y: Measurement, guess: Tensor | None, report: Report | None) -> list[PSFEstimate]:
        """The work of ``forward``."""
        raise NotImplementedError
