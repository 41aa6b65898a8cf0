"""The blind task: estimate a PSF, judge it, and restore the image with it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...core import Status
from ...core.fusion import Compile
from ...core.layout import Array, Device
from ...core.observation import fill
from ...core.state import full_precision
from ...errors import warn
from ...operators.domain import BOUNDARIES
from ...psf import gaussian
from ...psf.resampling import centred
from ...solvers import PRIDA, Alternating
from ..inputs import choose, magnitude, positive, read_image, read_size, refuse
from ..progress import Progress, Report, reporting, stage
from ..result import Result
from ..statistics import block_noise, noise_level
from .descent import descend_pyramid
from .finish import finish
from .regions import clipped_highlights
from .search import search_psf
from .trust import Estimate, doubts, is_sharp, is_unfounded, merit
from .varying import local_psfs

_USUAL, _WIDE = 31, 63


def deconvolve_blind(
    image: Array,
    *,
    psf_size: int | Sequence[int] | None = 31,
    method: str = "auto",
    weight: float | None = None,
    norm: str | None = None,
    iterations: int | None = None,
    boundary: str = "unknown",
    mask: Array | None = None,
    compile: Compile = "auto",
    channel_axis: int | None = None,
    device: Device = None,
    progress: Progress = False,
) -> Result:
    """Estimate the blur of a 2-D image, and restore the image with it.

    ``"auto"`` searches coarse to fine with an L0 prior on the gradient and two small networks, on the part
    of the image with the most edges and without clipped highlights. It returns an image that seems sharp
    unchanged, and its PSF carries no gradient.
    ``"prida"`` (Ravi, Mehta and Singh, "Robust Blind Deconvolution via Mirror
    Descent") and its baseline ``"alternating"`` minimise ½‖psf ∗ x − y‖² + weight · Σ|∇x| over a pyramid;
    they are much slower, and differentiable through their iterations. Each ends with ``deconvolve``, and
    warns if the PSF is not to be trusted.

    Args:
        image: ``(..., H, W)``. Channels, on axis −3, share a PSF; axes before them are separate images.
        psf_size: odd, and a little above the extent of the blur; one number or ``(h, w)``. ``None``
            is 31, or less for a tiny image; for a large one ``"auto"`` also tries 63, and keeps the better.
        weight: of the TV, for an image whose peak is 1; 6e-4 by default. Not for ``"auto"``.
        norm: of the TV; see ``deconvolve``. Not for ``"auto"``.
        iterations: at each level of the pyramid; 1000 by default. Not for ``"auto"``.
        boundary, mask, compile, channel_axis, device, progress: as for ``deconvolve``.

    Returns:
        A ``Result`` whose ``psf`` is ``(..., h, w)``, with its centre of mass within half a pixel of the
        middle. That is ``psf_size``, unless so lopsided a PSF needs more room once centred.
    """
    choose("method", method, ("auto", "prida", "alternating"))
    choose("boundary", boundary, BOUNDARIES)
    layout, y, valid = read_image(image, 2, mask=mask, channel_axis=channel_axis, device=device)
    side = min(y.shape[2:])
    size = read_size(min(_USUAL, side // 2 | 1) if psf_size is None else psf_size, y.shape[2:])
    sizes = [size, (_WIDE, _WIDE)] if psf_size is None and side >= 5 * _WIDE else [size]
    with reporting(progress, "blind") as report, full_precision(y):
        share = 0.7 if method == "auto" else 0.95
        if method == "auto":
            refuse(method, weight=weight, norm=norm, iterations=iterations)
            found = _search(y / magnitude(y), valid, sizes, compile is True, stage(report, 0, share))
        else:
            settings: dict[str, Any] = {
                "weight": 6e-4 if weight is None else float(positive(layout, weight, "weight")),
                "norm": "isotropic" if norm is None else norm,
                "iterations": 1000 if iterations is None else iterations,
            }
            solver = PRIDA() if method == "prida" else Alternating()
            shared: dict[str, Any] = {"boundary": boundary, "mask": valid, "compile": compile}
            last = descend_pyramid(
                solver, y / magnitude(y), size, report=stage(report, 0, share), **shared, **settings
            )
            found = [Estimate(psf, size, last.iterations) for psf in last.state.psf.split(1)]

        results = []
        for index, estimate in enumerate(found):
            item, step = slice(index, index + 1), (1 - share) / len(y)
            results.append(
                _restore(
                    y[item],
                    estimate,
                    None if valid is None else valid[item],
                    label="" if len(y) == 1 else f"image {index}: ",
                    boundary=boundary,
                    compile=compile,
                    progress=stage(report, share + index * step, share + (index + 1) * step) or False,
                )
            )

    params = {name: [r.params.get(name) for r in results] for result in results for name in result.params}
    psf = _stacked([torch.as_tensor(result.psf)[0, 0] for result in results])
    return Result(
        layout.export(layout.restore(torch.cat([torch.as_tensor(result.image) for result in results]))),
        layout.export(psf.reshape(*layout.leading[:-1], *psf.shape[1:])),
        Status.CONVERGED if all(result.converged for result in results) else Status.MAX_ITERATIONS,
        max(estimate.iterations for estimate in found),
        (results[0].params if len(y) == 1 else params) | ({} if method == "auto" else {"pyramid": settings}),
        results[0].history if method == "auto" else last.history,
    )


@torch.no_grad()
def _search(
    image: Tensor, valid: Tensor | None, sizes: list[tuple[int, ...]], compile: bool, report: Report | None
) -> list[Estimate]:
    """The PSF of each image, from the mean of its channels where none is masked or clipped.

    Each of ``sizes`` is tried.
    """
    found = []
    for index, item in enumerate(image.split(1)):
        usable = ~clipped_highlights(item) if valid is None else valid[index] & ~clipped_highlights(item)
        grey, mask = item.mean(1, keepdim=True), None if usable.all() else usable.all(1, keepdim=True)
        if valid is not None:
            grey = fill(grey, valid[index].all(0))
        noise = noise_level(grey, mask).hypot(block_noise(grey))
        done, share = index / len(image), 1 / (len(image) * len(sizes))
        tried = [
            search_psf(
                grey, mask, size, noise, compile, stage(report, done + n * share, done + (n + 1) * share)
            )
            for n, size in enumerate(sizes)
        ]
        estimate = max(tried, key=merit)
        if not is_sharp(estimate.psf):
            estimate = estimate._replace(grid=local_psfs(grey, mask, noise, estimate))
        found.append(estimate)
    return found


def _restore(
    image: Tensor,
    estimate: Estimate,
    mask: Tensor | None,
    *,
    label: str,
    **options: Any,
) -> Result:
    """Judge one image's estimate, and apply it unless that is unfounded or the image is sharp."""
    psf, searched = centred(estimate.psf, estimate.size), estimate.evidence is not None
    sharp = searched and is_sharp(psf)
    if sharp or is_unfounded(estimate):
        if not sharp:
            warn(label + "no blur was found to trust, so the image is unchanged; try another psf_size")
        none = gaussian(0.0, size=estimate.size).to(image)[None, None]
        return Result(
            image if mask is None else fill(image, mask), none, Status.CONVERGED, 0, {"sharp": sharp}, {}
        )
    for doubt in doubts(estimate):
        warn(label + doubt)
    result = finish(image, estimate._replace(psf=psf), mask, **options)
    result.params.update(
        {"sharp": False, "evidence": estimate.evidence, "doubt": estimate.doubt} if searched else {}
    )
    return result


def _stacked(psfs: list[Tensor]) -> Tensor:
    """Centred PSFs in one window."""
    height, width = (max(psf.shape[axis] for psf in psfs) for axis in (0, 1))
    return torch.stack(
        [pad(k, ((width - k.shape[1]) // 2,) * 2 + ((height - k.shape[0]) // 2,) * 2) for k in psfs]
    )
