"""The parametric task: find a PSF's few parameters, and restore the image with it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ...bilevel.variable_projection import JACOBIANS
from ...core.layout import Array, Device
from ...core.observation import fill
from ...errors import warn
from ...operators.base import spatial_axes
from ...operators.domain import BOUNDARIES
from ..blind.regions import richest
from ..inputs import check_numbers, choose, magnitude, read_image, read_size, refuse
from ..known_psf import deconvolve
from ..progress import Progress, Report, reporting, stage
from ..result import Result
from ..separately import separately
from ..statistics import is_dark
from .criteria import Search
from .family import Family

_WIDEST = 63
# A scene's own oriented edges can make a round Gaussian seem elongated by this ratio.
_ROUND = 1.15
# The side of the part of a large image on which the methods that solve for the image do so.
_SIDE = 256


def deconvolve_parametric(
    image: Array,
    *,
    model: str | nn.Module = "gaussian",
    initial: Mapping[str, float] | None = None,
    psf_size: int | Sequence[int] | None = None,
    method: str = "auto",
    optimizer: str | None = None,
    jacobian: str | None = None,
    weight: float | None = None,
    nonnegative: bool | None = None,
    iterations: int | None = None,
    boundary: str = "unknown",
    mask: Array | None = None,
    channel_axis: int | None = None,
    device: Device = None,
    progress: Progress = False,
) -> Result:
    """Estimate the parameters p of an image's PSF, and restore the image with it by ``deconvolve``.

    With x(p) the minimiser of ½‖psf(p) ∗ x − y‖² + ½ weight · ‖x‖² over x ≥ 0, the methods minimise:

    - ``"likelihood"``: the negative log-likelihood of the spectrum, if the scene's is a power law.
      It needs no solve.
    - ``"gcv"``: the generalised cross-validation of x(p) under a TV prior, from the likelihood's estimate.
    - ``"residual"``: ‖psf(p) ∗ x(p) − y‖², as in "Constrained numerical optimization methods for blind
      deconvolution". It falls towards no blur, so the start and the stopping
      rule decide its answer.

    ``"auto"`` takes GCV for an object on black, where x ≥ 0 says much, and otherwise the likelihood. The
    PSF carries no gradient.

    Args:
        image: ``(..., H, W)``, or ``(..., D, H, W)`` for a 3-D model. Channels share a PSF.
        model: a name in ``psf.MODELS``, or a module that returns one PSF when called, such as a
            ``ParametricPSF``. Its trainable values should be of order 1; it is not changed.
        initial: for a named model, the parameters to fit and where they start: ``{"sigma": 2}`` is a round
            Gaussian. Otherwise all that shape a 2-D PSF are fitted, but a Gaussian whose widths come out
            within 15% of each other is fitted again as a round one.
        psf_size: for a named model, its odd window. By default as needed, up to 63 or half the image.
        optimizer: for ``"residual"``: ``"gauss-newton"``, the default, or ``"implicit-filtering"``.
        jacobian: of Gauss-Newton: ``"exact"``, ``"kaufman"``, ``"unconstrained"`` or ``"finite"``.
        weight: for ``"gcv"`` and ``"residual"``, for an image whose peak is 1; chosen by GCV unless given.
        nonnegative: keep x ≥ 0. By default x(p) does, and the result does if the background is black.
        iterations: the most steps of each outer search.
        boundary, mask, channel_axis, device, progress: as for ``deconvolve``.

    Returns:
        A ``Result`` whose ``params`` hold the fitted parameters by name.
    """
    choose("method", method, ("auto", "likelihood", "gcv", "residual"))
    choose("boundary", boundary, BOUNDARIES)
    choose("optimizer", optimizer or "gauss-newton", ("gauss-newton", "implicit-filtering"))
    choose("jacobian", jacobian or "exact", JACOBIANS)
    check_numbers(iterations, weight=weight)
    if method != "residual":
        refuse(method, optimizer=optimizer, jacobian=jacobian)
    if method in ("auto", "likelihood"):
        refuse(method, weight=weight)
    if optimizer == "implicit-filtering":
        refuse(optimizer, "optimizer", jacobian=jacobian)
    ndim = _axes(model, initial, psf_size)
    layout, y, valid = read_image(image, ndim, mask=mask, channel_axis=channel_axis, device=device)
    widest = [min(_WIDEST, n // 4 * 2 + 1) for n in y.shape[2:]]
    size = read_size(widest if psf_size is None else psf_size, y.shape[2:])

    @torch.no_grad()
    def estimate(image: Tensor, mask: Tensor | None, dark: bool, report: Report | None) -> Result:
        family = Family.named(model, initial, size, image) if isinstance(model, str) else Family(model, image)
        image = image / magnitude(image)
        grey = (image if mask is None else fill(image, mask)).mean(1, keepdim=True)
        mask = None if mask is None else mask.all(1, keepdim=True)
        part, mask = richest(grey, mask, _SIDE) if ndim == 2 else (grey, mask)
        edge = boundary if part.shape == grey.shape else "unknown"
        search = Search(part, mask, family, edge, nonnegative is not False, iterations or 30, weight)
        chosen = ("gcv" if dark else "likelihood") if method == "auto" else method

        start = family.starts[0]
        if chosen != "residual" or (isinstance(model, str) and not initial):
            descent = search.likelihood(grey)
            if model == "gaussian" and not initial and _nearly_round(family.values(descent.parameters)):
                search.family = family = Family.named(model, {"sigma": 1.0}, size, image)
                descent = search.likelihood(grey)
            start = descent.parameters
            if isinstance(model, str) and psf_size is None:
                family.shrink(start)
        if chosen == "gcv":
            descent = search.cross_validation(start, stage(report, 0.2, 1))
        elif chosen == "residual":
            descent = search.residual(start, optimizer or "gauss-newton", jacobian or "exact")

        params = family.values(descent.parameters) | ({"method": chosen} if method == "auto" else {})
        params |= {"weight": search.weight} if weight is None and search.weight else {}
        psf = family(descent.parameters[None])
        return Result(image, psf, descent.status, descent.iterations, params, descent.history)

    def work(item: slice, report: Report | None) -> Result:
        image, mask = y[item], None if valid is None else valid[item]
        dark = nonnegative is not False and is_dark(image, mask)
        found = estimate(image, mask, dark, stage(report, 0, 0.8))
        if image.min() == image.max():
            warn("the image is constant, so the PSF that was found means nothing")
        elif _reaches_edge(torch.as_tensor(found.psf)):
            warn("the PSF reaches the edge of its window: raise `psf_size`, or try another model")
        options: dict[str, Any] = {"boundary": boundary, "mask": mask, "nonnegative": nonnegative or dark}
        final = deconvolve(
            image, found.psf, channel_axis=1, progress=stage(report, 0.8, 1) or False, **options
        )
        return replace(
            found, image=final.image, params=found.params | {"restoration": final.params["method"]}
        )

    with reporting(progress, "parametric") as report:
        return separately(layout, len(y), work, report)


def _axes(model: str | nn.Module, initial: Mapping[str, float] | None, psf_size: object) -> int:
    """The number of spatial axes of the model's PSF."""
    if isinstance(model, str):
        return 3 if initial and "sigma_z" in initial else 2
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a name or a module, such as nn.ParametricPSF; got {model!r}")
    refuse(type(model).__name__, "model", initial=initial, psf_size=psf_size)
    psf = model()
    if not isinstance(psf, Tensor) or psf.ndim not in (2, 3):
        raise ValueError("the model must return one PSF, a tensor (h, w) or (d, h, w)")
    return psf.ndim


def _nearly_round(gaussian: Mapping[str, float]) -> bool:
    return 1 / _ROUND < gaussian["sigma"] / gaussian["sigma_y"] < _ROUND


def _reaches_edge(psf: Tensor) -> bool:
    rims = [psf.narrow(axis, 0, 1).max() for axis in spatial_axes(psf) if psf.shape[axis] > 1]
    return any(rim > 0.1 * psf.max() for rim in rims)
