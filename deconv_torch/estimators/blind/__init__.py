"""The PSF of a photograph, from that photograph alone."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...backend.fusion import Compile
from ...measure.measurement import Measurement
from ...measure.sensor import white_level
from ...problems import Status
from ...progress import Report, shared, stage
from ...psf import gaussian
from ...psf.resampling import centred
from ...solvers import PRIDA, Alternating
from .. import PSFEstimate, PSFEstimator
from .descent import TUNING, descend_pyramid
from .families import likeliest
from .pyramid import Pyramid
from .search import Candidate, refined, search_psfs
from .size import better_window, choose_windows, is_better, is_cut_off, largest_window, wider_windows
from .trust import error_as_noise, faults, is_sharp, signs_of, softness
from .varying import local_psfs

Size = tuple[int, ...]


@dataclass(eq=False, kw_only=True)
class BlindSearch(PSFEstimator):
    """Searches coarse to fine, in a window of ``size`` or of its own choice. It undoes a known tone curve."""

    size: Size | None = None
    fused: bool = False

    @torch.no_grad()
    def estimate(self, y: Measurement, guess: Tensor | None, report: Report | None) -> list[PSFEstimate]:
        parts = shared(y.batches(), report)
        return [one for part, watch in parts for one in _search(part, self.size, self.fused, watch)]


@dataclass(eq=False, kw_only=True)
class BlindDescent(PSFEstimator):
    """PRIDA, or its ``"alternating"`` baseline, on a pyramid."""

    size: Size
    method: str = "prida"
    weight: float = TUNING.weight
    norm: str = "isotropic"
    iterations: int = TUNING.iterations
    fused: Compile = "auto"

    def estimate(self, y: Measurement, guess: Tensor | None, report: Report | None) -> list[PSFEstimate]:
        settings: dict[str, Any] = {"weight": self.weight, "norm": self.norm, "iterations": self.iterations}
        solver, size = PRIDA() if self.method == "prida" else Alternating(), self.size
        others = {"boundary": y.boundary, "mask": y.mask, "compile": self.fused, "report": report}
        last = descend_pyramid(solver, y.divided().image, size, **{**settings, **others})
        outcome = last.status, last.iterations, {"pyramid": settings}, last.history
        psfs, error = last.state.psf.split(1), error_as_noise(-math.inf)
        return [PSFEstimate(centred(psf, size), *outcome, faults(psf, size), error) for psf in psfs]


def _search(
    capture: Measurement, size: Size | None, compile: bool, report: Report | None
) -> list[PSFEstimate]:
    white = white_level(capture.image)[0] if capture.sensor.white is None else capture.sensor.white
    curve = replace(capture.sensor, white=white).curve
    light = capture if curve is None else replace(capture, image=curve.decode(capture.image)[0])
    pyramid = Pyramid.of(light, size or (largest_window(capture.image.shape[2:]),) * 2)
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
    sizes = {n: (k, k) for n, (k, _) in chosen.items()}
    found = search_psfs(pyramid, sizes, compile, stage(report, 0.3, 0.9))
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
        signs=signs_of(found, evidence),
    )


def _unchanged(
    capture: Measurement, found: Candidate | None, size: Size, params: dict[str, Any]
) -> PSFEstimate:
    """For an image in which no blur was ``found``, or a flat one that was not searched."""
    none = gaussian(0.0, size=found.pyramid.size if found else size).to(capture.image)[None, None]
    params |= {"sharp": True, "confidence": 0.0}
    steps, warnings = (found.iterations, softness(found)) if found else (0, ())
    return PSFEstimate(none, Status.COMPLETED, steps, params, warnings=warnings, image=capture.filled())
