"""Section 6.3 of Hintermüller and Wu, "Bilevel optimization for calibrating point spread functions in blind
deconvolution": the PSFs under which the frames' separate restorations agree best."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...bilevel import ProjectedGradient
from ...bilevel.projected_gradient import Descent
from ...measure.registration import nudged
from ...operators.base import precise
from ...progress import Report
from ...psf import gaussian
from ...terms import Box, Constraint, Simplex
from ..lower_level import TUNING, LowerLevel, area

# The paper's least, first and greatest width, and the window that they are for.
_WIDTHS, _WINDOW = (1.0, 2.0, 3.0), 19


def least_variance(
    chunks: Sequence[LowerLevel],
    shifts: Tensor,
    size: Sequence[int],
    model: str,
    iterations: int,
    report: Report | None,
) -> tuple[Descent, Tensor, Tensor | None]:
    """Minimise ½ Σ ‖uᵢ − mean u‖² by Algorithm 6.2. Each PSF acts at its frame's shift ``(F, 2)``.

    Returns the descent to the PSFs, the restored frames, and for Gaussians ``(F, 3)`` widths and angles.
    """
    counts, like = [len(chunk.image) for chunk in chunks], shifts
    low, middle, high = (width * max(size) / _WINDOW for width in _WIDTHS)
    start = like.new_tensor([middle, middle, 0]).repeat(sum(counts), 1)
    constraint: Constraint = Box(*like.new_tensor([[low, low, -math.pi / 2], [high, high, math.pi / 2]]))

    def psfs(point: Tensor) -> Tensor:
        if point.ndim > 2:
            return point
        return gaussian(point[:, 0], point[:, 1], point[:, 2].rad2deg(), size=tuple(size))[:, None]

    def restore(point: Tensor, smoothing: float) -> Tensor:
        parts = nudged(psfs(point), shifts).split(counts)
        return torch.cat([chunk(part, smoothing) for chunk, part in zip(chunks, parts, strict=True)])

    def objective(point: Tensor, smoothing: float) -> Tensor:
        restored = restore(point, smoothing)
        return precise(restored - restored.mean(0)).square().sum().cpu() / 2

    if model == "free-form":
        start, constraint = psfs(start), Simplex()
    step = (TUNING.psf_step if model == "free-form" else TUNING.gaussian_step) / area(chunks[0].image)
    optimizer = ProjectedGradient(constraint=constraint, step=step, proximity=TUNING.proximity)
    descent = optimizer.minimize(objective, start, iterations=iterations, progress=report)
    point = descent.parameters
    values = None if point.ndim > 2 else torch.cat([point[:, :2], point[:, 2:].rad2deg()], 1)
    return descent._replace(parameters=psfs(point)), restore(point, descent.history["smoothing"][-1]), values
