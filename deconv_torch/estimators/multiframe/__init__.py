"""A PSF and a shift for each of several frames of one scene."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from ...backend.fusion import Compile
from ...measure.measurement import Measurement
from ...measure.registration import nudged, translated
from ...progress import Report, stage
from ...psf import normalize
from .. import PSFEstimate
from ..lower_level import TUNING, LowerLevel, fused_descent
from .spectra import fit_free_form, locate
from .variance import least_variance

# Of the variance's solves. A tenth of it takes twice as long, and moves the objective by under 1%.
_TOLERANCE = 1e-3


def fit_frames(
    capture: Measurement,
    size: tuple[int, ...],
    given: Mapping[str, Any],
    compile: Compile,
    report: Report | None,
) -> tuple[PSFEstimate, Measurement]:
    """The PSFs of filled frames ``(F, C, H, W)``, and those frames registered to whole pixels.

    ``given`` holds the options of the task that are set. The spectra are those of a small crop, and are
    fitted on the host.
    """
    method, model, limit = given["method"], given["model"], given.get("iterations", 200)
    frames, params, image, shapes = capture.image, {}, None, None
    unit = given.get("data_range", float(frames.detach().abs().max()) or 1.0)
    whole, fixed = torch.zeros(len(frames), 2, dtype=torch.int64), method == "variance" or model != "gaussian"
    fraction, grey = (
        whole.double(),
        ((frames.detach() if fixed else frames) / unit).mean(1, keepdim=True).cpu(),
    )
    if method != "variance" or given["register"]:
        objective, steps = ("likelihood", 200) if method == "variance" else (method, limit)
        score, whole, fits = locate(grey, size, objective, given["register"], steps, stage(report, 0, 0.4))
        descent, shapes, fraction = fits
    frames, inside = translated(frames, back := -whole.to(frames.device))
    valid = inside if capture.mask is None else inside & translated(capture.mask, back)[0]
    fill = None if capture.fill is None else translated(capture.fill, back)[0]
    capture = replace(capture, image=frames, mask=valid, fill=fill)
    if method == "variance":
        params = {} if "weight" in given else {"weight": TUNING.weight * unit}
        alpha, fused = {**params, **given}["weight"] / unit, fused_descent(compile, frames, limit)
        chunks = replace(capture, image=(frames.detach() / unit).float()).items(given["chunk_size"])
        lower = [LowerLevel(chunk, alpha, tolerance=_TOLERANCE, compile=fused) for chunk in chunks]
        descent, image, shapes = least_variance(lower, fraction, size, model, limit, stage(report, 0.4, 1))
        image = unit * image.to(frames.dtype)
    elif model == "free-form":
        start, shapes, fraction = nudged(descent.parameters, fraction), None, torch.zeros_like(fraction)
        descent = fit_free_form(score, start, iterations=limit, report=stage(report, 0.4, 1))
    params["shift"], psfs = (whole + fraction).tolist(), descent.parameters.to(frames.dtype).to(frames.device)
    params |= (
        {} if shapes is None else dict(zip(("sigma", "sigma_y", "angle"), shapes.T.tolist(), strict=True))
    )
    applied = normalize(nudged(psfs, fraction.to(psfs.dtype).to(psfs.device)).relu(), 2)
    course = *descent[1:3], params, descent.history
    return PSFEstimate(psfs, *course, applied=applied, image=image, fixed=fixed), capture
