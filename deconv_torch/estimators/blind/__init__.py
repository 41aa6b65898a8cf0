"""The PSF of a photograph, from that photograph alone."""

import math
from typing import Any

import torch

from ...measure.measurement import Measurement
from ...problems import Status
from ...problems.sensor import Sensor
from ...progress import Report, stage
from ...psf import gaussian
from ...psf.resampling import centred
from ...solvers import PRIDA, Alternating
from .. import PSFEstimate
from .descent import TUNING, descend_pyramid
from .families import likeliest
from .light import in_linear_light
from .pyramid import Pyramid
from .search import Candidate, refined, search_psfs
from .size import better_window, choose_windows, is_better, is_cut_off, largest_window, wider_windows
from .trust import error_as_noise, faults, is_sharp, marks_of, softness
from .varying import local_psfs

Size = tuple[int, ...]


@torch.no_grad()
def search(
    capture: Measurement, size: Size | None, sensor: Sensor, compile: bool, report: Report | None
) -> list[PSFEstimate]:
    """Search each image, in a window of ``size`` or of its own choice. ``sensor`` has the stated parts."""
    widest = (largest_window(capture.image.shape[2:]),) * 2
    pyramid = Pyramid.of(in_linear_light(capture, sensor), size or widest)
    contrasts = pyramid.planes[:, 0].flatten(1).std(1, correction=0).tolist()
    sizes = {n: pyramid.size for n, contrast in enumerate(contrasts) if contrast >= 1e-3}
    if size is None:
        found = _in_own_windows(pyramid, list(sizes), compile, report) if sizes else {}
    else:
        found = search_psfs(pyramid, sizes, compile, report)
    blurs, estimates = refined({n: one for n, one in found.items() if not is_sharp(one.psf)}, compile), []
    for n, item in enumerate(capture.items()):
        chosen = {"psf_size": found[n].pyramid.size[0]} if size is None and n in found else {}
        if n in blurs:
            estimates.append(_estimate(item, blurs[n], size, chosen))
        else:
            estimates.append(_unchanged(item, found.get(n), pyramid.size, chosen))
    return estimates


def _in_own_windows(
    pyramid: Pyramid, items: list[int], compile: bool, report: Report | None
) -> dict[int, Candidate]:
    """Choose a window for each of the ``items``, search it, and try another if the PSF asks for that."""
    chosen = dict(zip(items, choose_windows(pyramid.only(items)), strict=True))
    found = search_psfs(
        pyramid, {n: (k, k) for n, (k, _) in chosen.items()}, compile, stage(report, 0.3, 0.9)
    )
    blurs = {n: one for n, one in found.items() if not is_sharp(one.psf)}
    wider = wider_windows(pyramid, {n: one for n, one in blurs.items() if not chosen[n][1]})
    others = {n: (k, k) for n, one in blurs.items() if n not in wider and (k := better_window(one))}
    again = search_psfs(pyramid, wider | others, compile)
    taken = {n: one for n, one in again.items() if n in wider or is_better(one, found[n])}
    others = {n: (k, k) for n, one in taken.items() if is_cut_off(one) and (k := better_window(one))}
    last = {n: one for n, one in search_psfs(pyramid, others, compile).items() if is_better(one, taken[n])}
    return found | taken | last


def _estimate(
    capture: Measurement, found: Candidate, size: Size | None, params: dict[str, Any]
) -> PSFEstimate:
    found, family = likeliest(found)
    grid, psf = local_psfs(found), centred(found.psf, found.pyramid.size).to(capture.image)
    error, evidence = found.predicted_error, found.evidence()
    # "doubt" is the released name of the predicted error.
    params |= {"sharp": False, **family, "predicted_error": error, "doubt": error, "evidence": evidence}
    return PSFEstimate(
        psf,
        Status.COMPLETED,
        found.iterations,
        params | ({} if grid is None else {"psf_grid": list(grid.shape[:2])}),
        warnings=() if size is None else faults(found.psf, size),
        error=error_as_noise(error),
        grid=None if grid is None else grid.to(psf),
        fixed=True,
        marks=marks_of(found, evidence),
    )


def _unchanged(
    capture: Measurement, found: Candidate | None, size: Size, params: dict[str, Any]
) -> PSFEstimate:
    """For an image in which no blur was ``found``, or a flat one that was not searched."""
    none = gaussian(0.0, size=found.pyramid.size if found else size).to(capture.image)[None, None]
    params |= {"sharp": True, "confidence": 0.0}
    steps, warnings = (found.iterations, softness(found)) if found else (0, ())
    return PSFEstimate(none, Status.COMPLETED, steps, params, warnings=warnings, image=capture.filled())


def descend(
    capture: Measurement, size: Size, method: str, given: dict[str, Any], **kw: Any
) -> list[PSFEstimate]:
    """Run PRIDA or its baseline on a batch. ``given`` and ``kw`` are options of ``descend_pyramid``."""
    settings = {"weight": TUNING.weight, "norm": "isotropic", "iterations": TUNING.iterations} | given
    kw |= settings | {"boundary": capture.boundary, "mask": capture.mask}
    solver = PRIDA() if method == "prida" else Alternating()
    last = descend_pyramid(solver, capture.divided().image, size, **kw)
    course = last.status, last.iterations, {"pyramid": settings}, last.history
    return [
        PSFEstimate(
            centred(psf, size),
            *course,
            faults(psf, size),
            error_as_noise(-math.inf),
        )
        for psf in last.state.psf.split(1)
    ]
