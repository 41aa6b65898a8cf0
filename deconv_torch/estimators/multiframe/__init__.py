"""A PSF and a shift for each of several frames of one scene."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...backend.fusion import Compile
from ...backend.trees import map_tensors
from ...checks import check_numbers, one_of
from ...measure.measurement import Measurement, magnitude
from ...measure.registration import nudged, translated
from ...progress import Report, stage
from ...psf import normalize
from .. import PSFEstimate, PSFEstimator
from ..lower_level import TUNING, LowerLevel, fused_descent
from .spectra import fit_free_form, locate
from .variance import least_variance

# Of the variance's solves. A tenth of it takes twice as long, and moves the objective by under 1%.
_TOLERANCE = 1e-3
_CHUNK_PIXELS = 2**22


@dataclass(eq=False, kw_only=True)
class Multiframe(PSFEstimator):
    """A PSF and a shift for each of the frames ``(F, C, H, W)``, whose gaps must be filled.

    The spectra are those of a small crop, and are fitted on the host.
    """

    size: tuple[int, ...]
    model: str = "gaussian"
    method: str = "prediction"
    register: bool = True
    weight: float | None = None
    iterations: int = 200
    data_range: float | None = None
    chunk_size: int | None = None
    fused: Compile = "auto"

    def __post_init__(self) -> None:
        one_of("method", self.method, ("auto", "likelihood", "prediction", "variance"))
        one_of("model", self.model, ("gaussian", "free-form"))
        check_numbers(self.iterations, weight=self.weight, data_range=self.data_range)
        if self.chunk_size is not None and not (isinstance(self.chunk_size, int) and self.chunk_size > 0):
            raise ValueError(f"chunk_size must be a whole number from 1 up; got {self.chunk_size!r}")

    def chunk(self, y: Measurement) -> int:
        """The number of frames that are restored at once."""
        return self.chunk_size or max(1, _CHUNK_PIXELS // y.image[0].numel())

    def estimate(self, y: Measurement, guess: Tensor | None, report: Report | None) -> list[PSFEstimate]:
        size, limit, variance = self.size, self.iterations, self.method == "variance"
        unit, fixed = self.data_range or float(magnitude(y.image).max()), variance or self.model != "gaussian"
        grey = ((y.image.detach() if fixed else y.image) / unit).mean(1, keepdim=True).cpu()
        whole = torch.zeros(len(grey), 2, dtype=torch.int64)
        params, image, shapes = dict[str, Any](), None, None
        fraction = whole.double()
        if not variance or self.register:
            objective, steps = ("likelihood", 200) if variance else (self.method, limit)
            score, whole, fits = locate(grey, size, objective, self.register, steps, stage(report, 0, 0.4))
            descent, shapes, fraction = fits
        back = -whole.to(y.image.device)
        inside, y = translated(y.image, back)[1], map_tensors(lambda x: translated(x, back)[0], y)
        frames, y = y.image, replace(y, mask=inside if y.mask is None else inside & y.mask)
        if variance:
            weight = self.weight or params.setdefault("weight", TUNING.weight * unit)
            chunks = replace(y, image=(frames.detach() / unit).float()).items(self.chunk(y))
            fused = fused_descent(self.fused, frames, limit)
            alpha, watch = weight / unit, stage(report, 0.4, 1)
            lower = [LowerLevel(chunk, alpha, tolerance=_TOLERANCE, compile=fused) for chunk in chunks]
            descent, image, shapes = least_variance(lower, fraction, size, self.model, limit, watch)
            image = unit * image.to(frames.dtype)
        elif self.model == "free-form":
            start, shapes, fraction = nudged(descent.parameters, fraction), None, torch.zeros_like(fraction)
            descent = fit_free_form(score, start, iterations=limit, report=stage(report, 0.4, 1))
        params["shift"] = (whole + fraction).tolist()
        psfs = descent.parameters.to(frames.dtype).to(frames.device)
        if shapes is not None:
            params |= zip(("sigma", "sigma_y", "angle"), shapes.T.tolist(), strict=True)
        applied = normalize(nudged(psfs, fraction.to(psfs.dtype).to(psfs.device)).relu(), 2)
        outcome = descent.status, descent.iterations, params, descent.history
        return [PSFEstimate(psfs, *outcome, applied=applied, image=image, fixed=fixed, registered=y)]
