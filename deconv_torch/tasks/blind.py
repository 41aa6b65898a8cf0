"""Deconvolution with an unknown PSF."""

from collections.abc import Sequence

import torch

from ..core.fusion import Compile
from ..core.layout import Array, Device
from ..operators.domain import BOUNDARIES
from ..solvers import PRIDA, Alternating
from .descent import descend_pyramid
from .inputs import choose, magnitude, read_image, read_size
from .known_psf import deconvolve
from .progress import Progress, reporting, stage
from .pyramid import centred
from .result import Result


def deconvolve_blind(
    image: Array,
    *,
    psf_size: int | Sequence[int] = 31,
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
    """Estimate the PSF of a blurred image, and restore the image with it."""
    choose("method", method, ("auto", "prida", "alternating"))
    choose("boundary", boundary, BOUNDARIES)
    layout, y, valid = read_image(image, 2, mask=mask, channel_axis=channel_axis, device=device)
    size = read_size(psf_size, y.shape[2:])
    with reporting(progress, "blind") as report:
        found = descend_pyramid(
            Alternating() if method == "alternating" else PRIDA(),
            y / magnitude(y),
            size,
            weight=weight or 6e-4,
            norm=norm or "isotropic",
            boundary=boundary,
            mask=valid,
            iterations=iterations or 1000,
            compile=compile,
            report=stage(report, 0, 0.95),
        )
        psf = centred(found.state.psf)
        final = deconvolve(y, psf, boundary=boundary, mask=valid, channel_axis=1)
    return Result(
        layout.export(layout.restore(torch.as_tensor(final.image))),
        layout.export(psf.reshape(*layout.leading[:-1], *size)),
        final.status,
        found.iterations,
        final.params,
        found.history,
    )
