"""The PSF that turns a reference into a capture."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...bilevel.projected_gradient import Descent
from ...core.fusion import Compile
from ...core.layout import Array, Device, as_tensor
from ...errors import warn
from ...operators.domain import BOUNDARIES
from ...psf import MODELS, normalize
from ..inputs import check_numbers, choose, magnitude, read_image, read_size, refuse
from ..known_psf import deconvolve
from ..lower_level import SIDE, WEIGHT, LowerLevel, area, fused_descent
from ..progress import Progress, reporting, stage
from ..result import Result
from .pairs import Pairs, match
from .published import Tracking, bilevel, single_level
from .regression import free_form, parametric

METHODS = ("least-squares", "projected-gradient", "hybrid", "single-level")
# The paper's β in pixel units, and its best λ.
_ROUGHNESS, _BALANCE = 0.05 * SIDE**2, 0.05


def calibrate_psf(
    image: Array,
    reference: Array,
    *,
    psf_size: int | Sequence[int] = 15,
    model: str = "free-form",
    method: str = "auto",
    register: bool = True,
    roughness: float | None = None,
    weight: float | None = None,
    balance: float | None = None,
    start: str | None = None,
    iterations: int | None = None,
    data_range: float | None = None,
    boundary: str = "unknown",
    mask: Array | None = None,
    compile: Compile = "auto",
    channel_axis: int | None = None,
    device: Device = None,
    progress: Progress = False,
) -> Result:
    """Find the PSF in image = gain · (psf ∗ shifted reference) + offset, and restore the image with it.

    Both may be noisy. ``"least-squares"``, which ``"auto"`` takes, regresses the image on the reference with
    the reference's noise allowed for. ``"projected-gradient"``, ``"hybrid"`` and ``"single-level"`` are
    Algorithms 6.2, 5.5 and 6.3 of Hintermüller and Wu, "Bilevel optimization for calibrating point spread
    functions in blind deconvolution": they bring the TV restoration close to the reference, far more slowly.

    Args:
        image: ``(..., H, W)``. Leading axes are further pairs or channels, which all share the PSF.
        reference: the same scenes without blur, in the same shape.
        psf_size: odd, and a little above the blur.
        model: ``"free-form"``, or for least squares a name from ``psf.MODELS``.
        register: find the shift that centres the PSF. Otherwise any shift stays in the PSF.
        roughness: of a free-form PSF's penalty ‖∇psf‖², the paper's β. Least squares chooses it on held-out
            pixels.
        weight: of the TV, in the image's units; the paper's α.
        balance: for ``"single-level"``, the weight λ of the reference.
        start: for the paper's methods, ``"dirac"`` as published, or ``"fit"``. From the least-squares fit,
            the bilevel methods keep the iterate that best predicts held-out pixels of the reference.
        iterations: the most outer steps of the paper's methods.
        data_range: the value of white, which their constants take as 1; the image's peak unless given.
        boundary: see ``deconvolve``. Least squares assumes none, so there it affects only the restored image.
        mask: true where a pixel is valid, in both images.
        compile, channel_axis, device, progress: see ``deconvolve``.

    Returns:
        ``psf`` is ``(h, w)`` and carries no gradient. ``params`` has each pair's ``shift`` (down, right),
        ``gain`` and ``offset``, and a model's parameters.
    """
    choose("method", method, ("auto", *METHODS))
    choose("model", model, ("free-form", *MODELS))
    choose("boundary", boundary, BOUNDARIES)
    params: dict[str, Any] = {}
    if method == "auto":
        params["method"] = method = "least-squares"
    if method == "least-squares":
        refuse(method, start=start, iterations=iterations)
    else:
        refuse(method, model=None if model == "free-form" else model)
        choose("start", start or "dirac", ("dirac", "fit"))
    if method != "single-level":
        refuse(method, balance=balance)
    if model != "free-form" and roughness is not None:
        raise ValueError(f"roughness does not apply to model={model!r}")
    check_numbers(iterations, roughness=roughness, weight=weight, balance=balance, data_range=data_range)

    layout, y, valid = read_image(image, 2, mask=mask, channel_axis=channel_axis, device=device)
    if (shape := tuple(as_tensor(reference, "reference").shape)) != layout.given:
        raise ValueError(f"the reference has shape {shape}, but the image {layout.given}")
    try:
        sharp = read_image(reference, 2, mask=mask, channel_axis=channel_axis, device=layout.device).image
    except ValueError as error:
        raise ValueError(str(error).replace("the image", "the reference")) from None
    size = read_size(psf_size, y.shape[2:])
    unit = data_range or float(magnitude(y.flatten()[None]))
    capture, sharp = (layout.apart(x.detach().double()) for x in (y, sharp))
    seen = None if valid is None else layout.apart(valid)

    with reporting(progress, "calibrate") as report:
        pairs = match(capture / unit, sharp, seen, size, register=register)
        psf, shifts, descent = pairs.psf, pairs.shifts, None
        if method == "least-squares" or start == "fit":
            descent, fraction, found = _regress(pairs, model, roughness if start is None else None, register)
            psf, shifts = descent.parameters, shifts + fraction
            params |= found if start is None else {}
        gain, psf = psf.sum(), normalize(psf, 2)
        offsets = pairs.offsets(gain)
        if method == "least-squares":
            psf = psf.to(y.dtype)
            restored = torch.as_tensor(
                deconvolve(
                    y,
                    psf,
                    weight=weight,
                    boundary=boundary,
                    mask=valid,
                    compile=compile,
                    channel_axis=1,
                    progress=stage(report, 0.5, 1) or False,
                ).image
            )
        else:
            defaults = {"weight": WEIGHT * unit, "roughness": _ROUGHNESS * area(capture) * len(capture)}
            given = {"weight": weight, "roughness": roughness}
            params |= {name: value for name, value in defaults.items() if given[name] is None}
            # Only the hybrid method's test for biactive pixels needs float64.
            lower = LowerLevel(
                pairs.capture if method == "hybrid" else pairs.capture.float(),
                (weight or params["weight"]) / unit,
                boundary=boundary,
                mask=seen,
                compile=fused_descent(compile, y, iterations or 200),
            )
            upper = Tracking(
                lower, gain * pairs.reference + offsets, pairs.valid, roughness or params["roughness"]
            )
            if start != "fit":
                psf = torch.zeros_like(psf)
                psf[..., size[0] // 2, size[1] // 2] = 1
            shared: dict[str, Any] = {"iterations": iterations or 200, "report": report}
            if method == "single-level":
                descent, restored = single_level(upper, psf, balance=balance or _BALANCE, **shared)
            else:
                descent, restored = bilevel(
                    upper, psf, hybrid=method == "hybrid", hold_out=start == "fit", **shared
                )
            psf, restored = (
                descent.parameters.to(y.dtype),
                (unit * restored).to(y.dtype).reshape(layout.batched),
            )
    assert descent is not None
    _check(psf, pairs)
    params |= {
        "shift": shifts.reshape(*layout.leading, 2).tolist(),
        "gain": layout.report(unit * gain * pairs.gains),
        "offset": layout.report(unit * offsets),
        "reference_noise": layout.report(pairs.noise),
    }
    exported = layout.export(layout.restore(restored)), layout.export(psf[0, 0])
    return Result(*exported, descent.status, descent.iterations, params, descent.history)


def _regress(
    pairs: Pairs, model: str, roughness: float | None, register: bool
) -> tuple[Descent, Tensor, dict[str, float]]:
    """The fit, whose PSF sums to the gain; the shift that it adds; and the values that it chose."""
    if model != "free-form":
        return parametric(pairs.sums, pairs.psf, model, register=register)
    solution, chosen, history = free_form(pairs.sums, pairs.psf, roughness)
    descent = Descent(solution.image, solution.status, solution.iterations, history)
    return descent, torch.zeros_like(pairs.shifts), {} if roughness else {"roughness": chosen}


def _check(psf: Tensor, pairs: Pairs) -> None:
    rim = psf.clone()
    rim[..., 1:-1, 1:-1] = 0
    if pairs.error > 0.8:
        warn("the blurred reference explains little of the image: do they show the same scene, in line?")
    elif min(psf.shape[2:]) > 1 and rim.sum() > 0.1:
        warn(f"{float(rim.sum()):.0%} of the PSF lies on the edge of its window; raise `psf_size`")
