"""The task itself: from the user's arrays to one solve, or to tiles, and back."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core import GradientMode, Status
from ...core.fusion import Compile
from ...core.layout import Array, Device, Layout, available
from ...errors import warn
from ...learned import Model
from ...scale import memory
from ...scale.tiles import Window, cut
from ..inputs import positive, read_image, read_psf
from ..progress import Progress, Report, reporting, stage
from ..result import Result
from .options import Options, part
from .solve import Restored, joined, restore
from .tiled import TileSolver, tile_core


def deconvolve(
    image: Array,
    psf: Array,
    *,
    method: str = "auto",
    model: Model | None = None,
    weight: float | Array | None = None,
    noise: str = "gaussian",
    noise_level: float | Array | None = None,
    background: float | Array | None = None,
    boundary: str = "unknown",
    nonnegative: bool | None = None,
    mask: Array | None = None,
    norm: str | None = None,
    voxel_size: Sequence[float] | None = None,
    accelerate: bool | None = None,
    iterations: int | None = None,
    tolerance: float | None = None,
    tile: int | None = None,
    psf_grid: bool = False,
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
    it stops once the residual is as small as the noise, or levels off. ``"learned"`` runs a trained
    ``model`` on 2-D images. Unless an option rules it out, ``"auto"`` takes the shipped model for a
    photograph and Richardson-Lucy for a volume under Poisson noise; otherwise it takes TV.

    Args:
        image: ``(..., H, W)``, or ``(..., D, H, W)`` for a 3-D PSF. Leading axes are separate images, the
            last of them the channels.
        psf: ``(h, w)``, ``(d, h, w)``, or ``(B or 1, C or 1, ...)`` of those. Its centre is ``size // 2``.
        model: from ``load_model``, in place of the shipped one. It implies ``method="learned"``.
        weight: in the image's own units: a number, one for each image, or for ``"tv"`` a per-pixel map.
        noise: the data term: ``"gaussian"``, or for ``"tv"`` also ``"poisson"`` (negative pixels count as
            zero) or ``"l1"`` (outliers).
        noise_level: the noise's standard deviation, from which the weight or the stopping point follows.
        background: a level, or a map, that is added after the blur. The result is without it.
        boundary: ``"unknown"`` treats the image as a crop of a larger scene. ``"circular"``, ``"reflect"``
            and ``"zero"`` assume what lies outside.
        nonnegative: keep x ≥ 0; the default under Poisson noise alone.
        mask: true where a pixel is valid.
        norm: of the TV: ``"isotropic"``, ``"anisotropic"`` or ``"colour"``, which couples the channels.
        voxel_size: the spacing on each spatial axis, in any one unit. ∇ then counts in the finest.
        accelerate: whether Richardson-Lucy extrapolates; it does by default.
        iterations: the most steps.
        tolerance: stop once a step changes the image by this share; 0 runs exactly ``iterations``.
        tile: the side of overlapping tiles. They start by themselves when memory is short; 0 forbids that.
        psf_grid: ``psf`` is ``(rows, columns, h, w)``, the PSFs at the middles of as many equal cells of the
            image, and the blur varies smoothly between them.
        gradient: how tensors are differentiated; see ``Solver``. Automatic choices count as constants.
        compile: fuse the work between FFTs. ``"auto"`` does when that repays compiling.
        channel_axis: the channels' axis, if it is not the one before the spatial axes.
        device: where to compute. The result comes back on the image's device.
        progress: ``True`` for a bar, or a function of the share that is done.
    """
    kernel, ndim = read_psf(psf)
    layout, y, valid = read_image(image, ndim, mask=mask, channel_axis=channel_axis, device=None)
    target = y.device if device is None else available(device)
    options = Options(
        method=method,
        model=model,
        noise=noise,
        boundary=boundary,
        nonnegative=nonnegative,
        norm=norm,
        voxel_size=None if voxel_size is None else tuple(voxel_size),
        accelerate=accelerate,
        iterations=iterations,
        tolerance=tolerance,
        gradient=gradient,
        compile=compile,
        **arranged(layout, weight, noise_level, background),
    )
    if (noise == "poisson" or method == "richardson-lucy") and (count := int((y < 0).sum())):
        warn(f"{count} negative pixel(s) count as zero under Poisson noise")

    kernels = kernel.to(y) if psf_grid else layout.psf(kernel)
    core = tile_core(layout.batched, kernels, psf_grid, tile, target)
    with (
        torch.set_grad_enabled(torch.is_grad_enabled() and not layout.numpy),
        reporting(progress, "deconvolve") as report,
    ):
        if core is None:
            valid = None if valid is None else valid.to(target)
            found = restore(y.to(target), kernels.to(target), valid, options.to(target), report)
        else:
            found = _in_tiles(y, kernels, psf_grid, valid, options.to(target), core, target, report)
    return Result(
        layout.export(layout.restore(found.image)),
        layout.export(kernel),
        found.status,
        found.iterations,
        plain(found.params, layout.leading),
        found.history,
    )


def arranged(layout: Layout, weight: Any, noise_level: Any, background: Any) -> dict[str, Any]:
    """The options that are arrays, checked and arranged like the image."""
    level = None if background is None else layout.alongside(background, "background")
    if level is not None and not (level.isfinite() & (level >= 0)).all():
        raise ValueError("background must be finite and not negative")
    return {
        "weight": None if weight is None else positive(layout, weight, "weight"),
        "noise_level": None if noise_level is None else positive(layout, noise_level, "noise_level"),
        "background": level,
    }


def plain(params: dict[str, Any], leading: tuple[int, ...]) -> dict[str, Any]:
    """``params`` with each array as nested lists in the shape of the images, or as a number for one image."""
    shape = leading if math.prod(leading) > 1 else ()
    return {k: v.reshape(shape).tolist() if isinstance(v, np.ndarray) else v for k, v in params.items()}


def _in_tiles(
    image: Tensor,
    psf: Tensor,
    grid: bool,
    mask: Tensor | None,
    options: Options,
    core: tuple[int, ...],
    device: torch.device,
    report: Report | None,
) -> Restored:
    memory.require(
        image.nbytes, image.device, "the result", "store the image as Zarr and use deconvolve_zarr"
    )
    output, shape, results = torch.empty_like(image), tuple(image.shape[2:]), []
    tiles = cut(shape, core, psf.shape[2:], options.boundary == "circular")
    for index in range(len(image)):
        item, watch = slice(index, index + 1), stage(report, index / len(image), (index + 1) / len(image))

        def read(window: Window, item: slice = item) -> Tensor:
            pixels = image[item, :, *window]
            return pixels if mask is None else pixels.where(mask[item, :, *window], torch.nan)

        kernel = psf if grid else part(psf, item)
        if len(tiles) == 1 and not grid:  # a batch that is too large, of images that are not
            valid = None if mask is None else mask[item].to(device)
            found = restore(image[item].to(device), kernel.to(device), valid, options.part(item), watch)
            output[item] = found.image
            results.append(found._replace(image=output[item]))
            continue
        solver, found = TileSolver.survey(read, shape, kernel, grid, device, options.part(item))
        status, most = Status.CONVERGED, 0
        for number, piece in enumerate(tiles, 1):
            output[item, :, *piece.core], ended, steps = solver(read, piece)
            status, most = status if ended is Status.CONVERGED else ended, max(most, steps)
            if watch:
                watch(number / len(tiles))
        params = found.params | {"tile": max(core)}
        results.append(Restored(output[item], solver.verdict(status), most, params, {}, solver.groups))
    return joined(results, 0, output)
