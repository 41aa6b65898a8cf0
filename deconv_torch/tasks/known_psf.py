"""Deconvolution with a known PSF."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..core import FixedPoint, GradientMode, Implicit, Status
from ..core.fusion import Compile
from ..core.layout import Array, Device, Layout
from ..core.observation import DATA_TERMS, Observation
from ..core.solver import gradient_mode
from ..errors import warn
from ..learned import Model
from ..operators.domain import BOUNDARIES
from .inputs import choose, magnitude, positive, read_image, read_psf, refuse
from .methods import METHODS, Request
from .photographs import are_photographs, luma_chroma, mix
from .progress import Progress, reporting
from .result import Result
from .statistics import average


def deconvolve(
    image: Array,
    psf: Array,
    *,
    method: str = "auto",
    model: Model | None = None,
    weight: float | Array | None = None,
    noise: str = "gaussian",
    noise_level: float | Array | None = None,
    boundary: str = "unknown",
    nonnegative: bool | None = None,
    mask: Array | None = None,
    norm: str | None = None,
    accelerate: bool | None = None,
    iterations: int | None = None,
    tolerance: float | None = None,
    gradient: str | GradientMode = "unrolled",
    compile: Compile = "auto",
    channel_axis: int | None = None,
    device: Device = None,
    progress: Progress = False,
) -> Result:
    """Restore an image that a known PSF has blurred. Whatever is left at ``None`` is chosen from the data.

    With y the image and Gaussian noise, the methods minimise ½‖psf ∗ x − y‖² plus:

    - ``"tv"``: weight · Σ|∇x|, which keeps edges sharp.
    - ``"wiener"``: ½ weight · ‖∇x‖², the Wiener filter for a spectrum that falls like 1/frequency².
    - ``"tikhonov"``: ½ weight · ‖x − mean y‖², or ‖x‖² if x is non-negative or zero outside.

    ``"richardson-lucy"`` maximises the Poisson likelihood. Unless ``iterations`` or ``tolerance`` is given,
    it stops once the residual is as small as the noise. ``"learned"`` runs a trained ``model`` on 2-D images.
    ``"auto"`` takes the shipped model for photographs, unless an option rules it out, and otherwise TV.

    Args:
        image: ``(..., H, W)``, or ``(..., D, H, W)`` for a 3-D PSF. Leading axes are separate images, the
            last of them the channels.
        psf: ``(h, w)``, ``(d, h, w)``, or ``(B or 1, C or 1, ...)`` of those. Its centre is ``size // 2``.
        model: from ``load_model``, in place of the shipped one. It implies ``method="learned"``.
        weight: in the image's own units: a number, one for each image, or for ``"tv"`` a per-pixel map.
        noise: the data term: ``"gaussian"``, or for ``"tv"`` also ``"poisson"`` (negative pixels count as
            zero) or ``"l1"`` (outliers).
        noise_level: the noise's standard deviation, from which the weight or the stopping point follows.
        boundary: ``"unknown"`` treats the image as a crop of a larger scene. ``"circular"``, ``"reflect"``
            and ``"zero"`` assume what lies outside.
        nonnegative: keep x ≥ 0; the default under Poisson noise alone.
        mask: true where a pixel is valid.
        norm: of the TV: ``"isotropic"``, ``"anisotropic"`` or ``"colour"``, which couples the channels.
        accelerate: whether Richardson-Lucy extrapolates; it does by default.
        iterations: the most steps.
        tolerance: stop once a step changes the image by this share; 0 runs exactly ``iterations``.
        gradient: how tensors are differentiated; see ``Solver``. Automatic choices count as constants.
        compile: fuse the work between FFTs. ``"auto"`` does when that repays compiling.
        channel_axis: the channels' axis, if it is not the one before the spatial axes.
        device: where to compute. The result comes back on the image's device.
        progress: ``True`` for a bar, or a function of the share that is done.
    """
    choose("method", method, ("auto", *METHODS))
    choose("noise", noise, DATA_TERMS)
    choose("boundary", boundary, BOUNDARIES)
    kernel, ndim = read_psf(psf)
    layout, y, valid = read_image(image, ndim, mask=mask, channel_axis=channel_axis, device=device)
    if weight is not None and noise_level is not None:
        raise ValueError("noise_level only serves to choose the weight: give one of the two")

    if not isinstance(model, Model | None):
        raise TypeError(f"model must come from load_model(RUN); got a {type(model).__name__}")

    params: dict[str, object] = {}
    if method == "auto" and model is not None:
        params["method"] = method = "learned"
    for_tv = any(option is not None for option in (weight, norm, iterations, tolerance, accelerate))
    for_tv = for_tv or bool(nonnegative) or isinstance(gradient_mode(gradient), FixedPoint | Implicit)
    if method == "auto" and ndim == 2 and noise == "gaussian" and not for_tv:
        suited = _suited(layout, y, layout.psf(kernel), valid, boundary)
        if suited.all():
            params["method"] = method = "learned"
        elif suited.any():  # each image gets what it would get alone
            run = partial(deconvolve, image, psf, noise_level=noise_level, boundary=boundary, mask=mask)
            run = partial(run, gradient=gradient, compile=compile, channel_axis=channel_axis, device=device)
            tv = run(
                method="tv", norm="colour" if _is_colour_photograph(y) else "isotropic", progress=progress
            )
            return _either(layout, suited, run(method="learned", progress=progress), tv)
    if method == "auto":
        params["method"] = method = "tv"
        if norm is None:
            params["norm"] = norm = "colour" if ndim == 2 and _is_colour_photograph(y) else "isotropic"
    chosen = METHODS[method]
    options = {"weight": weight, "norm": norm, "accelerate": accelerate, "model": model}
    if method == "learned":  # it takes the steps that it was trained with
        refuse(method, iterations=iterations, tolerance=tolerance)
    refuse(method, **{name: value for name, value in options.items() if name not in chosen.options})
    if noise not in chosen.noises and noise != "gaussian":
        refuse(method, **{f"noise={noise!r}": noise})
    noise = noise if noise in chosen.noises else chosen.noises[0]
    if nonnegative is not None and nonnegative not in chosen.signs:
        refuse(method, **{f"nonnegative={nonnegative}": nonnegative})
    nonnegative = noise == "poisson" if nonnegative is None else nonnegative
    if noise == "poisson" and (count := int((y < 0).sum())):
        warn(f"{count} negative pixel(s) count as zero under Poisson noise")

    basis = None
    if method == "learned" and ndim == 2 and _is_colour_photograph(y) and _alike(layout.psf(kernel), valid):
        params["channels"], basis = "luma and chroma", luma_chroma(y)
        y = mix(basis, y)
    sigma = None if noise_level is None else positive(layout, noise_level, "noise_level")
    if basis is not None and sigma is not None:
        sigma = mix(basis.square(), sigma.square()).sqrt()

    # Images are solved one a batch item, in units of their own, about their mean where that changes nothing.
    def arrange(x: Tensor) -> Tensor:
        return x if norm == "colour" else layout.apart(x)

    y, valid = arrange(y), None if valid is None else arrange(valid)
    unit = magnitude(y)
    y = y / unit
    level = y.new_zeros(())
    if not (nonnegative or noise == "poisson" or boundary == "zero"):
        level = average(y) if valid is None else average(y) / average(valid.to(y.dtype))
    weight_unit = unit if method == "tv" and noise == "gaussian" else torch.ones_like(unit)

    with (
        torch.set_grad_enabled(torch.is_grad_enabled() and not layout.numpy),
        reporting(progress, method) as report,
    ):
        request = Request(
            Observation(y - level, arrange(layout.psf(kernel)), boundary=boundary, noise=noise, mask=valid),
            weight=None if weight is None else arrange(positive(layout, weight, "weight")) / weight_unit,
            noise_level=None if sigma is None else arrange(sigma) / unit,
            nonnegative=nonnegative,
            norm=norm or "isotropic",
            accelerate=accelerate is not False,
            automatic_stop=iterations is None and tolerance is None,
            model=model,
        )
        recipe = chosen.plan(request)
        limits = {} if method == "learned" else {"iterations": iterations, "tolerance": tolerance}
        params |= {name: getattr(recipe, name) for name, value in limits.items() if value is None}
        solution = recipe.solver(
            recipe.problem,
            iterations=recipe.iterations if iterations is None else iterations,
            tolerance=recipe.tolerance if tolerance is None else tolerance,
            stop=None if tolerance == 0 else recipe.stop,
            gradient=gradient,
            compile=compile,
            progress=report,
        )
    units = {"weight": weight_unit, "noise_level": unit}
    params |= {name: layout.report(value * units.get(name, 1)) for name, value in recipe.chosen.items()}
    restored = ((solution.image + level) * unit).reshape(layout.batched)
    restored = layout.restore(restored if basis is None else mix(basis.T, restored))
    return Result(
        layout.export(restored),
        layout.export(kernel),
        Status.CONVERGED if method == "learned" else solution.status,
        solution.iterations,
        params,
        solution.history,
    )


def _suited(layout: Layout, image: Tensor, psf: Tensor, mask: Tensor | None, boundary: str) -> Tensor:
    """``(B, C)``: where ``auto`` takes the shipped model. The channels of a colour photograph go together."""
    if _is_colour_photograph(image):
        grey, psf = image.mean(1, keepdim=True), psf.mean(1, keepdim=True)
        return are_photographs(grey, psf, None if mask is None else mask[:, 1:2], boundary).expand(-1, 3)
    mask = None if mask is None else layout.apart(mask)
    return are_photographs(layout.apart(image), layout.apart(psf), mask, boundary).view(image.shape[:2])


def _either(layout: Layout, suited: Tensor, learned: Result, tv: Result) -> Result:
    """The images of ``learned`` where ``suited``, else those of ``tv``."""
    choice = layout.restore(suited[..., None, None].expand(layout.batched)).to(layout.home)
    image = torch.where(choice, torch.as_tensor(learned.image), torch.as_tensor(tv.image))
    methods = np.where(layout.report(suited), "learned", "tv").tolist()
    return replace(tv, image=layout.export(image), params={"method": methods, **tv.params})


def _alike(*arrays: Tensor | None) -> bool:
    """Whether the channels of each array are equal, so that it commutes with mixing them."""
    return all(x is None or bool((x == x[:, :1]).all()) for x in arrays)


@torch.no_grad()
def _is_colour_photograph(image: Tensor) -> bool:
    """Whether every image has three channels of like contrast whose edges coincide."""
    if image.shape[1] != 3 or min(image.shape[2:]) < 16:
        return False
    coarse = torch.nn.functional.avg_pool2d(image / magnitude(image), 4)
    edges = torch.cat([coarse.diff(dim=axis).flatten(2) for axis in (2, 3)], 2)
    products = edges @ edges.mT
    contrast = products.diagonal(dim1=1, dim2=2).sqrt()
    correlation = products / (contrast[:, None] * contrast[..., None])
    return bool((correlation > 0.5).all() and (contrast.amax(1) < 3 * contrast.amin(1)).all())
