"""The PSF that turns a sharp reference into a capture."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...backend.batch import fold_channels
from ...backend.fusion import Compile
from ...backend.internals import as_numpy
from ...backend.precision import has_float64
from ...backend.trees import map_tensors
from ...bilevel.projected_gradient import Descent
from ...checks import check_numbers, one_of, refuse
from ...measure.measurement import Measurement, magnitude
from ...progress import Report
from ...psf import MODELS, gaussian, normalize
from ...psf.geometry import reaches_edge
from .. import PSFEstimate, PSFEstimator
from ..lower_level import TUNING, LowerLevel, area, fused_descent
from .pairs import Pairs, match
from .published import Tracking, bilevel, single_level
from .regression import free_form, parametric

METHODS = ("least-squares", "projected-gradient", "hybrid", "single-level")


@dataclass(eq=False, kw_only=True)
class Calibration(PSFEstimator):
    """The one PSF that turns a ``reference``, in the shape of the images, into all images and channels.

    The regression needs float64 and looks at many values, so it runs on the host. The arrays among the
    estimate's ``params`` have a row for each channel of each image.
    """

    reference: Tensor
    size: tuple[int, ...]
    model: str = "free-form"
    method: str = "least-squares"
    register: bool = True
    roughness: float | None = None
    weight: float | None = None
    balance: float | None = None
    start: str | None = None
    iterations: int | None = None
    data_range: float | None = None
    fused: Compile = "auto"

    def __post_init__(self) -> None:
        one_of("method", self.method, ("auto", *METHODS))
        one_of("model", self.model, ("free-form", *MODELS))
        one_of("start", self.start or "dirac", ("dirac", "fit"))
        family = None if self.model == "free-form" else self.model
        if self.method == "least-squares":
            refuse(self.method, start=self.start, iterations=self.iterations)
        else:
            refuse(self.method, model=family)
        refuse(self.method, balance=None if self.method == "single-level" else self.balance)
        refuse(self.model, "model", roughness=None if family is None else self.roughness)
        positive = "roughness", "weight", "balance", "data_range"
        check_numbers(self.iterations, **{name: getattr(self, name) for name in positive})

    def estimate(self, y: Measurement, guess: Tensor | None, report: Report | None) -> list[PSFEstimate]:
        unit, fixed = self.data_range or float(magnitude(y.image).max()), self.method != "least-squares"
        folded, sharp = y.folded(), fold_channels(self.reference, y.image.shape[:2])
        if fixed:
            folded, sharp = map_tensors(Tensor.detach, (folded, sharp))
        mask = None if folded.mask is None else folded.mask.cpu()
        blurred = folded.image.cpu().double() / unit
        pairs = match(blurred, sharp.cpu().double(), mask, self.size, register=self.register)
        psf, shifts, image, params = pairs.psf, pairs.shifts, None, dict[str, Any]()
        if self.model != "free-form":
            descent, fraction, params = parametric(pairs.sums, psf, self.model, register=self.register)
            psf, shifts = descent.parameters, shifts + fraction
        elif not fixed or self.start == "fit":
            descent, roughness = free_form(pairs.sums, psf, None if self.start else self.roughness)
            psf, params = descent.parameters, {} if self.start or self.roughness else {"roughness": roughness}
        gain, psf = psf.sum(), normalize(psf, 2)
        offsets = pairs.offsets(gain)
        if fixed:
            usual = {"weight": TUNING.weight * unit, "roughness": TUNING.roughness * area(sharp) * len(sharp)}
            params = {name: value for name, value in usual.items() if getattr(self, name) is None}
            weight, roughness = (self.weight or usual["weight"]) / unit, self.roughness or usual["roughness"]
            pairs = pairs._replace(reference=gain * pairs.reference + offsets)
            descent, image = self._published(folded, pairs, psf, weight, roughness, report)
            psf, image = (
                descent.parameters,
                (unit * image).to(y.image.dtype).to(y.image.device).reshape_as(y.image),
            )
        found = {"shift": shifts, "gain": unit * gain * pairs.gains, "offset": unit * offsets}
        found["reference_noise"] = pairs.noise
        params |= {name: as_numpy(value) for name, value in found.items()}
        psf = psf.to(y.image.dtype)
        outcome = descent.status, descent.iterations, params, descent.history, _faults(psf, pairs)
        return [PSFEstimate(psf.to(y.image.device), *outcome, image=image, fixed=fixed)]

    def _published(
        self,
        y: Measurement,
        pairs: Pairs,
        fit: Tensor,
        weight: float,
        roughness: float,
        report: Report | None,
    ) -> tuple[Descent, Tensor]:
        """Run a method of the paper on ``pairs`` whose references have their captures' gain and offset."""
        # Only the hybrid method's test for biactive pixels needs float64.
        dtype, device = torch.float64 if self.method == "hybrid" else torch.float32, y.image.device
        home = device if dtype is torch.float32 or has_float64(device) else torch.device("cpu")
        y = map_tensors(lambda x: x.to(home), replace(y, image=pairs.capture.to(dtype)))
        limits: dict[str, Any] = {"iterations": self.iterations or 200, "report": report}
        lower = LowerLevel(y, weight, compile=fused_descent(self.fused, y.image, limits["iterations"]))
        target = pairs.reference.to(torch.float64 if home.type == "cpu" else dtype).to(home)
        upper = Tracking(lower, target, pairs.valid.to(home), roughness)
        start = fit if self.start == "fit" else gaussian(0.0, size=self.size).round().to(fit)[None, None]
        if self.method == "single-level":
            return single_level(upper, start, balance=self.balance or TUNING.balance, **limits)
        return bilevel(upper, start, hybrid=self.method == "hybrid", hold_out=self.start == "fit", **limits)


def _faults(psf: Tensor, pairs: Pairs) -> tuple[str, ...]:
    if pairs.error > 0.8:
        return ("the blurred reference explains little of the image: do they show the same scene, in line?",)
    return ("the PSF reaches the edge of its window; raise `psf_size`",) if reaches_edge(psf) else ()
