"""The PSF that turns a sharp reference into a capture."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...backend.fusion import Compile
from ...backend.layout import Layout
from ...backend.precision import has_float64
from ...backend.trees import map_tensors
from ...measure.measurement import Measurement
from ...progress import Report
from ...psf import gaussian, normalize
from ...psf.geometry import reaches_edge
from .. import PSFEstimate
from ..lower_level import TUNING, LowerLevel, area, fused_descent
from .pairs import Pairs, match
from .published import Tracking, bilevel, single_level
from .regression import free_form, parametric


def calibrate(
    layout: Layout,
    capture: Measurement,
    reference: Tensor,
    size: tuple[int, ...],
    given: Mapping[str, Any],
    compile: Compile,
    report: Report | None,
) -> PSFEstimate:
    """One PSF for all the images and channels. ``given`` holds the options of the task that are set.

    The regression needs float64 and looks at many values, so it runs on the host.
    """
    method, register, start = given["method"], given["register"], given.get("start")
    unit = given.get("data_range", float(capture.image.detach().abs().max()) or 1.0)
    fixed = method != "least-squares"
    folded = map_tensors(lambda x: x.detach() if fixed else x, capture.folded())
    sharp = layout.fold_channels(reference.detach() if fixed else reference).cpu().double()
    mask = None if folded.mask is None else folded.mask.cpu()
    pairs = match(folded.image.cpu().double() / unit, sharp, mask, size, register=register)
    psf, shifts, image = pairs.psf, pairs.shifts, None
    params: dict[str, float] = {}
    if given["model"] != "free-form":
        descent, fraction, params = parametric(pairs.sums, psf, given["model"], register=register)
        psf, shifts = descent.parameters, shifts + fraction
    elif method == "least-squares" or start == "fit":
        descent, roughness = free_form(pairs.sums, psf, None if start else given.get("roughness"))
        psf, params = descent.parameters, {} if start or "roughness" in given else {"roughness": roughness}
    gain, psf = psf.sum(), normalize(psf, 2)
    offsets = pairs.offsets(gain)
    if method != "least-squares":
        chosen = {"weight": TUNING.weight * unit, "roughness": TUNING.roughness * area(sharp) * len(sharp)}
        params, values = {k: v for k, v in chosen.items() if k not in given}, {**chosen, **given}
        # Only the hybrid method's test for biactive pixels needs float64.
        dtype = torch.float64 if method == "hybrid" else torch.float32
        home = layout.device if dtype is torch.float32 or has_float64(layout.device) else torch.device("cpu")
        folded = map_tensors(lambda x: x.to(home), replace(folded, image=pairs.capture.to(dtype)))
        limits: dict[str, Any] = {"iterations": given.get("iterations", 200), "report": report}
        fused = fused_descent(compile, capture.image, limits["iterations"])
        lower = LowerLevel(folded, values["weight"] / unit, compile=fused)
        target = (
            (gain * pairs.reference + offsets).to(torch.float64 if home.type == "cpu" else dtype).to(home)
        )
        upper = Tracking(lower, target, pairs.valid.to(home), values["roughness"])
        psf = psf if start == "fit" else gaussian(0.0, size=size).round().to(psf)[None, None]
        if method == "single-level":
            descent, image = single_level(upper, psf, balance=given.get("balance", TUNING.balance), **limits)
        else:
            descent, image = bilevel(upper, psf, hybrid=method == "hybrid", hold_out=start == "fit", **limits)
        psf, image = (
            descent.parameters,
            (unit * image).to(layout.dtype).to(layout.device).reshape(layout.batched),
        )
    facts = {"gain": unit * gain * pairs.gains, "offset": unit * offsets, "reference_noise": pairs.noise}
    found = params | {"shift": shifts.reshape(*layout.leading, 2).tolist()}
    found |= {name: layout.report(value) for name, value in facts.items()}
    psf, (_, status, steps, history) = psf.to(layout.dtype), descent
    course = status, steps, found, history, _faults(psf, pairs)
    return PSFEstimate(psf.to(layout.device), *course, image=image, fixed=fixed)


def _faults(psf: Tensor, pairs: Pairs) -> tuple[str, ...]:
    if pairs.error > 0.8:
        return ("the blurred reference explains little of the image: do they show the same scene, in line?",)
    return ("the PSF reaches the edge of its window; raise `psf_size`",) if reaches_edge(psf) else ()
