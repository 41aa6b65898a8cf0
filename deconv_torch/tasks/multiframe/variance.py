"""Section 6.3 of Hintermüller and Wu, "Bilevel optimization for calibrating point spread functions in blind
deconvolution": the PSFs under which the frames' separate restorations agree best."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...bilevel import ProjectedGradient
from ...bilevel.projected_gradient import Descent
from ...psf import gaussian
from ...terms import Box, Constraint, Simplex
from ..lower_level import PROXIMITY, LowerLevel, area
from ..progress import Report
from ..registration import nudged

# The paper's steps for a Gaussian's parameters and, from its calibration, for a free-form PSF.
_STEPS = {"gaussian": 5e-3, "free-form": 2e-5}
# Its widths are for a PSF that this many pixels hold.
_WIDTHS, _WINDOW = (1.0, 2.0, 3.0), 19


class Agreement(NamedTuple):
    """The descent to the PSFs, the restored frames, and for Gaussians ``(F, 3)`` widths and angles."""

    descent: Descent
    frames: Tensor
    values: Tensor | None


def least_variance(
    chunks: Sequence[LowerLevel],
    shifts: Tensor,
    size: Sequence[int],
    *,
    model: str,
    iterations: int,
    report: Report | None,
) -> Agreement:
    """Minimise ½ Σ ‖uᵢ − mean u‖² by Algorithm 6.2. Each PSF acts at its frame's shift ``(F, 2)``."""
    counts, like = [len(chunk.image) for chunk in chunks], shifts
    low, middle, high = (width * max(size) / _WINDOW for width in _WIDTHS)
    start = like.new_tensor([middle, middle, 0]).repeat(sum(counts), 1)
    constraint: Constraint = Box(
        like.new_tensor([low, low, -math.pi / 2]), like.new_tensor([high, high, math.pi / 2])
    )

    def psfs(point: Tensor) -> Tensor:
        if point.ndim > 2:
            return point
        return gaussian(point[:, 0], point[:, 1], point[:, 2].rad2deg(), size=tuple(size))[:, None]

    def restore(point: Tensor, smoothing: float) -> Tensor:
        parts = nudged(psfs(point), shifts).split(counts)
        return torch.cat([chunk(part, smoothing) for chunk, part in zip(chunks, parts, strict=True)])

    def objective(point: Tensor, smoothing: float) -> Tensor:
        restored = restore(point, smoothing)
        return (restored - restored.mean(0)).double().square().sum() / 2

    if model == "free-form":
        start, constraint = psfs(start), Simplex()
    optimizer = ProjectedGradient(
        constraint=constraint, step=_STEPS[model] / area(chunks[0].image), proximity=PROXIMITY
    )
    descent = optimizer.minimize(objective, start, iterations=iterations, progress=report)
    point = descent.parameters
    values = None if point.ndim > 2 else torch.cat([point[:, :2], point[:, 2:].rad2deg()], 1)
    return Agreement(
        descent._replace(parameters=psfs(point)), restore(point, descent.history["smoothing"][-1]), values
    )
