"""The calibration methods of Hintermüller and Wu, "Bilevel optimization for calibrating point spread
functions in blind deconvolution", sections 6.2 and 6.2.1."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...bilevel import HybridProjectedGradient, ProjectedGradient
from ...bilevel.projected_gradient import Descent, Move, follow
from ...operators import Gradient
from ...operators.base import total
from ...progress import Report
from ...terms import Simplex
from ..lower_level import TUNING, LowerLevel, area
from .moments import moments
from .regression import roughness_matrix, solve

# Set by hand: the gain at which the single-level method stops, and the share of pixels that is held out.
_LEAST_GAIN, _HELD_OUT = 1e-6, 0.2


@dataclass(frozen=True)
class Tracking:
    """The upper objective J = ½ Σ valid · (u − reference)² + ½ roughness · ‖∇h‖² over a lower level."""

    lower: LowerLevel
    reference: Tensor
    valid: Tensor
    roughness: float

    def error(self, image: Tensor, pixels: Tensor) -> Tensor:
        """½ Σ (image − reference)² over ``pixels``, on the host like the PSF."""
        return ((image - self.reference) * pixels).square().sum().cpu() / 2

    def penalty(self, psf: Tensor) -> Tensor:
        """The second term of J, for a PSF that is zero outside its window."""
        return self.roughness / 2 * total(c.square().sum() for c in Gradient()(pad(psf, (1, 1, 1, 1))))


def bilevel(
    upper: Tracking, start: Tensor, *, hybrid: bool, hold_out: bool, iterations: int, report: Report | None
) -> tuple[Descent, Tensor]:
    """Algorithm 6.2 or 5.5. Returns the descent and the lower level's image at its end.

    With ``hold_out``, a fifth of the reference takes no part, and the PSF that predicts it best is kept.
    """
    draws = torch.rand(upper.valid.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float32)
    held_out = upper.valid & (draws < _HELD_OUT * hold_out).to(upper.valid.device)
    visited: list[tuple[float, Tensor, Tensor]] = []
    last: dict[str, Tensor] = {}

    def objective(psf: Tensor, smoothing: float) -> Tensor:
        image = upper.lower(psf, smoothing)
        if psf.requires_grad:  # an iterate, not a trial of the line search
            last["image"] = image.detach()
        return upper.error(image, upper.valid & ~held_out) + upper.penalty(psf)

    def monitor(psf: Tensor) -> dict[str, float]:
        error = float(upper.error(last["image"], held_out))
        visited[:] = [min([*visited, (error, psf, last["image"])], key=lambda entry: entry[0])]
        return {"held_out": error}

    step = TUNING.psf_step / (area(upper.reference) * len(upper.reference))
    settings: dict[str, Any] = {"constraint": Simplex(), "step": step, "proximity": TUNING.proximity}
    optimizer = ProjectedGradient(**settings)
    if hybrid:
        optimizer = HybridProjectedGradient(**settings, biactive=upper.lower.biactive)
    watch = monitor if hold_out else None
    descent = optimizer.minimize(objective, start, iterations=iterations, monitor=watch, progress=report)
    if hold_out:
        return descent._replace(parameters=visited[0][1]), visited[0][2]
    return descent, upper.lower(descent.parameters, descent.history["smoothing"][-1])


def single_level(
    upper: Tracking, psf: Tensor, *, balance: float, iterations: int, report: Report | None
) -> tuple[Descent, Tensor]:
    """Algorithm 6.3: minimise the lower energy plus ``balance`` · J, in the image and the PSF by turns."""
    lower, smoothing = upper.lower, ProjectedGradient.final_smoothing
    pull, capture = (upper.reference, balance * upper.valid.to(upper.reference)), lower.image.cpu().to(psf)
    valid = torch.ones_like(capture) if lower.capture.mask is None else lower.capture.mask.cpu().to(psf)
    penalty = balance * upper.roughness * roughness_matrix(psf)

    def moves(psf: Tensor) -> Iterator[Move]:
        problem, before = lower.problem(psf, smoothing, pull), math.inf
        while True:
            x, domain = lower.solve(problem), problem.domain
            scene = x[..., : domain.scene[0], : domain.scene[1]]
            if domain.periodic:
                scene = pad(x, [k // 2 for k in psf.shape[:1:-1] for _ in range(2)], mode="circular")
            sums = moments(capture, scene.cpu().to(psf), valid, variance=0.0, centre=False).whole()
            psf = solve(sums, penalty, psf, Simplex()).image
            problem = lower.problem(psf, smoothing, pull)
            value = float(problem.energy(x).sum().cpu() + balance * upper.penalty(psf))
            yield Move(psf, smoothing, {"objective": value}, abs(before - value) < _LEAST_GAIN * value)
            before = value

    descent = follow(moves(psf), psf, iterations, progress=report)
    problem = lower.problem(descent.parameters, smoothing, pull)
    return descent, problem.domain.crop(lower.solve(problem))
