"""The few parameters of a PSF from a known family."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from ...backend.internals import tracked
from ...backend.trees import map_tensors
from ...bilevel.variable_projection import JACOBIANS
from ...checks import check_numbers, one_of, refuse
from ...measure.measurement import Measurement
from ...measure.scene import is_dark
from ...progress import Report, shared
from ...psf.geometry import reaches_edge
from .. import PSFEstimate, PSFEstimator
from .criteria import TUNING, Search
from .family import Family

_WIDEST = 63  # the side of the largest window that is chosen automatically


@dataclass(eq=False, kw_only=True)
class Parametric(PSFEstimator):
    """Fits ``model`` to each image. The likelihood's PSF is a minimiser, and carries its derivative."""

    model: str | nn.Module
    initial: Mapping[str, float] | None = None
    size: tuple[int, ...] | None = None
    method: str = "auto"
    optimizer: str | None = None
    jacobian: str | None = None
    weight: float | None = None
    nonnegative: bool = True
    iterations: int = TUNING.iterations

    def __post_init__(self) -> None:
        one_of("method", self.method, ("auto", "likelihood", "gcv", "residual"))
        one_of("optimizer", self.optimizer or "gauss-newton", ("gauss-newton", "implicit-filtering"))
        one_of("jacobian", self.jacobian or "exact", JACOBIANS)
        check_numbers(self.iterations, weight=self.weight)
        if self.method != "residual":
            refuse(self.method, optimizer=self.optimizer, jacobian=self.jacobian)
        if self.method in ("auto", "likelihood"):
            refuse(self.method, weight=self.weight)
        if self.optimizer == "implicit-filtering":
            refuse(self.optimizer, "optimizer", jacobian=self.jacobian)

    def estimate(self, y: Measurement, guess: Tensor | None, report: Report | None) -> list[PSFEstimate]:
        estimates = []
        for item, watch in shared(y.items(), report):
            with torch.no_grad():
                estimate, search, vector = self._fit(map_tensors(Tensor.detach, item), watch)
            if not estimate.fixed and tracked(item.image):
                vector = search.likeliest(item.divided().grey().image, vector)
                estimate = replace(estimate, psf=search.family(vector[None]).to(item.image))
            estimates.append(estimate)
        return estimates

    def _fit(self, capture: Measurement, report: Report | None) -> tuple[PSFEstimate, Search, Tensor]:
        model, initial, method = self.model, self.initial, self.method
        size = self.size or tuple(min(_WIDEST, n // 4 * 2 + 1) for n in capture.image.shape[2:])
        home, capture = capture.image, map_tensors(Tensor.cpu, capture)  # only solves are worth a device
        grey, dark = capture.divided().grey(), self.nonnegative and bool(is_dark(capture))
        like = grey.image.new_empty(0)
        family = Family.named(model, initial, size, like) if isinstance(model, str) else Family(model, like)
        chosen, start = ("gcv" if dark else "likelihood") if method == "auto" else method, family.starts[0]
        device = "cpu" if chosen == "likelihood" else home.device
        part = map_tensors(lambda x: x.to(device), grey.richest(TUNING.side))
        search = Search(part, family, self.nonnegative, self.iterations, self.weight)
        if chosen != "residual" or (isinstance(model, str) and not initial):
            descent = search.likelihood(grey.image)
            if model == "gaussian" and not initial:
                values = family.values(descent.parameters)
                if 1 / TUNING.round < values["sigma"] / values["sigma_y"] < TUNING.round:
                    search.family = family = Family.named(model, {"sigma": 1.0}, size, like)
                    descent = search.likelihood(grey.image)
            start = descent.parameters
            if isinstance(model, str) and self.size is None:
                family.shrink(start)
        if chosen == "gcv":
            descent = search.cross_validation(start, report)
        elif chosen == "residual":
            descent = search.residual(start, self.optimizer, self.jacobian or "exact")

        params = family.values(descent.parameters) | ({"method": chosen} if method == "auto" else {})
        params |= {"weight": search.weight} if self.weight is None and search.weight else {}
        psf, warnings = family(descent.parameters[None]), []
        if capture.image.min() == capture.image.max():
            warnings.append("the image is constant, so the PSF that was found means nothing")
        elif reaches_edge(psf):
            warnings.append("the PSF reaches the edge of its window: raise `psf_size`, or try another model")
        outcome = descent.status, descent.iterations, params, descent.history, tuple(warnings)
        estimate = PSFEstimate(psf.to(home), *outcome, nonnegative=dark, fixed=chosen != "likelihood")
        return estimate, search, descent.parameters
