"""The few parameters of a PSF from a known family."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ...backend.internals import tracked
from ...backend.trees import map_tensors
from ...measure.measurement import Measurement
from ...measure.scene import is_dark
from ...progress import Report
from ...psf.geometry import reaches_edge
from .. import PSFEstimate
from .criteria import TUNING, Search
from .family import Family


def fit(
    capture: Measurement,
    model: str | nn.Module,
    size: tuple[int, ...],
    method: str,
    given: Mapping[str, Any],
    report: Report | None,
) -> PSFEstimate:
    """Fit ``model`` to one image. ``given`` holds the options of the task that the user set.

    The likelihood's PSF is a minimiser, and carries its derivative in the image.
    """
    with torch.no_grad():
        estimate, search, vector = _fit(
            map_tensors(Tensor.detach, capture), model, size, method, given, report
        )
    if estimate.fixed or not tracked(capture.image):
        return estimate
    vector = search.likeliest(capture.divided().grey().image, vector)
    return replace(estimate, psf=search.family(vector[None]).to(capture.image))


def _fit(
    capture: Measurement,
    model: str | nn.Module,
    size: tuple[int, ...],
    method: str,
    given: Mapping[str, Any],
    report: Report | None,
) -> tuple[PSFEstimate, Search, Tensor]:
    home, capture = capture.image, map_tensors(Tensor.cpu, capture)  # only solves are worth a device
    grey, initial = capture.divided().grey(), given.get("initial")
    like, nonnegative = torch.empty(0, dtype=grey.image.dtype, device="cpu"), given.get("nonnegative", True)
    family = Family.named(model, initial, size, like) if isinstance(model, str) else Family(model, like)
    iterations, dark = given.get("iterations", TUNING.iterations), nonnegative and bool(is_dark(capture))
    chosen, start = ("gcv" if dark else "likelihood") if method == "auto" else method, family.starts[0]
    part = map_tensors(
        lambda x: x if chosen == "likelihood" else x.to(home.device), grey.richest(TUNING.side)
    )
    search = Search(part, family, nonnegative, iterations, given.get("weight"))
    if chosen != "residual" or (isinstance(model, str) and not initial):
        descent = search.likelihood(grey.image)
        if model == "gaussian" and not initial:
            values = family.values(descent.parameters)
            if 1 / TUNING.round < values["sigma"] / values["sigma_y"] < TUNING.round:
                search.family = family = Family.named(model, {"sigma": 1.0}, size, like)
                descent = search.likelihood(grey.image)
        start = descent.parameters
        if isinstance(model, str) and "psf_size" not in given:
            family.shrink(start)
    if chosen == "gcv":
        descent = search.cross_validation(start, report)
    elif chosen == "residual":
        descent = search.residual(start, given.get("optimizer"), given.get("jacobian", "exact"))

    params = family.values(descent.parameters) | ({"method": chosen} if method == "auto" else {})
    params |= {"weight": search.weight} if "weight" not in given and search.weight else {}
    psf, warnings = family(descent.parameters[None]), []
    if capture.image.min() == capture.image.max():
        warnings.append("the image is constant, so the PSF that was found means nothing")
    elif reaches_edge(psf):
        warnings.append("the PSF reaches the edge of its window: raise `psf_size`, or try another model")
    course = *descent[1:3], params, descent.history, tuple(warnings)
    estimate = PSFEstimate(psf.to(home), *course, nonnegative=dark, fixed=chosen != "likelihood")
    return estimate, search, descent.parameters
