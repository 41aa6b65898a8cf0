"""The ways to find a PSF, one a folder. Each returns a ``PSFEstimate``."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ..problems import Status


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
        marks: the estimator's own signs of failure, for ``confidence``.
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
    marks: dict[str, float] = field(default_factory=dict)
