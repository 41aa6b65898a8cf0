"""One sharp image, and a PSF for each frame, from frames of one scene."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...core.fusion import Compile
from ...core.layout import Array, Device, as_tensor
from ...core.observation import fill
from ...operators.domain import BOUNDARIES
from ...psf import normalize
from ..inputs import check_numbers, choose, magnitude, read_image, read_size
from ..known_psf import deconvolve
from ..lower_level import WEIGHT, LowerLevel, fused_descent
from ..progress import Progress, Report, reporting, stage
from ..registration import displacement, nudged, translated
from ..result import Result
from .fusion import coadd
from .spectra import Gaussians, Spectra, fit_free_form, fit_gaussians
from .variance import least_variance

METHODS = ("likelihood", "prediction", "variance")
_CHUNK_PIXELS = 2**22
# Of the variance's solves. A tenth of it takes twice as long, and moves the objective by under 1%.
_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class MultiframeResult(Result):
    """A ``Result`` whose ``image`` is fused from all frames and whose ``psf`` is ``(F, h, w)``.

    Attributes:
        frames: each frame restored on its own and registered to the first, in the input's shape.
    """

    frames: Array = field(repr=False)


def deconvolve_multiframe(
    frames: Array,
    *,
    psf_size: int | Sequence[int] = 19,
    model: str = "gaussian",
    method: str = "auto",
    register: bool = True,
    weight: float | None = None,
    iterations: int | None = None,
    data_range: float | None = None,
    chunk_size: int | None = None,
    boundary: str = "unknown",
    mask: Array | None = None,
    compile: Compile = "auto",
    channel_axis: int | None = None,
    device: Device = None,
    progress: Progress = False,
) -> MultiframeResult:
    """Restore one scene from frames = psfᵢ ∗ shifted scene + noise, with every PSF unknown.

    The methods differ in what the PSFs minimise:

    - ``"likelihood"``: the frames' negative log-likelihood under a Gaussian prior.
    - ``"prediction"``: from there, the error of predicting each frame from a joint restoration of the others.
    - ``"variance"``: the variance of the frames' separate TV restorations, as in Hintermüller and Wu,
      "Bilevel optimization for calibrating point spread functions in blind deconvolution".
      It is slow, and favours narrow PSFs.

    ``"auto"`` takes prediction for Gaussians, and the likelihood for free-form PSFs.

    Args:
        frames: ``(F, H, W)`` or ``(F, C, H, W)``, at least two, of equal exposure. Channels share a PSF.
        psf_size: odd, and a little above the widest blur.
        model: ``"gaussian"``, with two widths and an angle, or ``"free-form"``.
        register: find each frame's shift from the first. A free-form PSF keeps the fraction of a pixel.
        weight: of the TV that restores a single frame, in its units; the paper's α. The fused image
            minimises the sum of all frames' misfits plus that TV.
        iterations: the most outer steps.
        data_range: the value of white, which the paper's constants take as 1; the frames' peak unless given.
        chunk_size: the frames that are restored at once; about four million pixels' worth unless given.
        boundary, mask, compile, channel_axis, device, progress: see ``deconvolve``.

    Returns:
        The PSFs carry no gradient. ``params`` has each frame's ``shift`` (down, right), and for Gaussians its
        ``sigma``, ``sigma_y`` and ``angle``.
    """
    choose("method", method, ("auto", *METHODS))
    choose("model", model, ("gaussian", "free-form"))
    choose("boundary", boundary, BOUNDARIES)
    check_numbers(iterations, weight=weight, data_range=data_range)
    if chunk_size is not None and not (isinstance(chunk_size, int) and chunk_size > 0):
        raise ValueError(f"chunk_size must be a whole number from 1 up; got {chunk_size!r}")
    shape = tuple(as_tensor(frames, "frames").shape)
    if len(shape) not in (3, 4) or shape[0] < 2:
        raise ValueError(
            f"frames must be (F, H, W) or (F, C, H, W) with at least two frames; got {shape}. "
            "For one image, use deconvolve_blind"
        )
    if channel_axis is not None and (len(shape) == 3 or channel_axis in (0, -4)):
        raise ValueError(
            f"channel_axis={channel_axis} does not fit frames of shape {shape}, which come first"
        )
    layout, y, valid = read_image(frames, 2, mask=mask, channel_axis=channel_axis, device=device)
    size, unit = read_size(psf_size, y.shape[2:]), data_range or float(magnitude(y.flatten()[None]))
    if min(y.shape[2:]) < 16:
        raise ValueError(f"frames need 16 pixels on each side; got {tuple(y.shape[2:])}")
    y = (y if valid is None else fill(y, valid)).reshape(shape[0], -1, *y.shape[2:]) / unit
    seen = torch.ones_like(y, dtype=torch.bool) if valid is None else valid.reshape(y.shape)
    chunk = chunk_size or max(1, _CHUNK_PIXELS // y[0].numel())
    params: dict[str, Any] = {}
    if method == "auto":
        params["method"] = method = "prediction" if model == "gaussian" else "likelihood"

    with reporting(progress, "multiframe") as report:
        grey = y.detach().mean(1, keepdim=True)
        whole = y.new_zeros(len(y), 2, dtype=torch.int64)
        fraction, limit = whole.double(), iterations or 200
        if method != "variance" or register:
            objective, steps = ("likelihood", 200) if method == "variance" else (method, limit)
            score, whole, (descent, values, fraction) = _locate(
                grey, size, objective, register, steps, stage(report, 0, 0.2)
            )
        y, inside = translated(y, -whole)
        seen = inside & translated(seen, -whole)[0]
        chunks = list(zip(y.split(chunk), seen.split(chunk), strict=True))
        shapes: Tensor | None = None
        if method == "variance":
            alpha = WEIGHT if weight is None else weight / unit
            params |= {} if weight else {"weight": alpha * unit}
            level = partial(
                LowerLevel, boundary=boundary, tolerance=_TOLERANCE, compile=fused_descent(compile, y, limit)
            )
            lower = [level(x.detach().float(), alpha, mask=m) for x, m in chunks]
            descent, restored, shapes = least_variance(
                lower, fraction, size, model=model, iterations=limit, report=stage(report, 0.2, 0.9)
            )
        elif model == "free-form":
            start = nudged(descent.parameters, fraction)
            descent = fit_free_form(score, start, iterations=limit, report=stage(report, 0.2, 0.5))
            fraction = torch.zeros_like(fraction)
        else:
            shapes = values
        psfs = descent.parameters.to(y.dtype)
        acting = normalize(nudged(psfs, fraction.to(y.dtype)).relu(), 2)

        def restore(x: Tensor, psf: Tensor, mask: Tensor | None, weight: float | None) -> Tensor:
            options: dict[str, Any] = {
                "boundary": boundary,
                "compile": compile,
                "mask": None if mask is None or mask.all() else mask,
            }
            return torch.as_tensor(deconvolve(unit * x, psf, weight=weight, channel_axis=1, **options).image)

        if method == "variance":
            restored = unit * restored.to(y.dtype)
        else:
            parts = []
            for (x, m), psf in zip(chunks, acting.split(chunk), strict=True):
                parts.append(restore(x, psf, m, weight))
                if report:
                    report(0.5 + 0.4 * len(parts) / len(chunks))
            restored = torch.cat(parts)
        summed = coadd(y, acting, seen, boundary=boundary, chunk_size=chunk)
        fused = restore(*summed, None, None if weight is None else weight / len(y))
        if report:
            report(1.0)

    params["shift"] = (whole + fraction).tolist()
    if shapes is not None:
        params |= dict(zip(("sigma", "sigma_y", "angle"), shapes.T.tolist(), strict=True))
    return MultiframeResult(
        layout.export(layout.restore(fused.expand_as(restored))[0].clone()),
        layout.export(psfs[:, 0]),
        descent.status,
        descent.iterations,
        params,
        descent.history,
        layout.export(layout.restore(restored)),
    )


def _locate(
    frames: Tensor,
    size: Sequence[int],
    objective: str,
    register: bool,
    iterations: int,
    report: Report | None,
) -> tuple[Spectra, Tensor, Gaussians]:
    """Align the frames to whole pixels ``(F, 2)``, and fit a Gaussian and the rest of the shift to each."""
    whole = frames.new_zeros(len(frames), 2, dtype=torch.int64)
    if register:
        whole = displacement(frames, translated(frames, -displacement(frames, frames[:1]))[0].mean(0, True))
        whole = whole - whole[0]
    for last in False, True:
        (top, left), (bottom, right) = (-whole.amin(0)).tolist(), whole.amax(0).tolist()
        height, width = frames.shape[2:]
        overlap = translated(frames, -whole)[0][..., top : height - bottom, left : width - right]
        if min(overlap.shape[2:]) < 8 or min(height - bottom, width - right) < 8:
            raise ValueError(
                "the frames barely overlap once registered; if they are in line, pass register=False"
            )
        score = Spectra(overlap, size, objective)
        found = fit_gaussians(score, register=register, iterations=iterations, report=report)
        if last or found.shifts.abs().max() < 1.5:
            break
        whole = whole + found.shifts.round().long()
    return score, whole, found
