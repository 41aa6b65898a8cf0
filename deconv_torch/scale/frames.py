"""Restoring frames of one scene with known PSFs: each on its own, and all as one image."""

from dataclasses import replace

import torch
from torch import Tensor

from ..measure.measurement import Measurement, magnitude
from ..measure.noise import noise_level
from ..measure.scene import describe
from ..operators import Domain, Gradient
from ..operators.base import ratio, total
from ..operators.convolution import FrameConvolution
from ..operators.fourier import irfft, taps
from ..problems import Problem
from ..progress import Report, shared
from ..psf import normalize
from ..restorers import Restored, Restorer
from ..solvers import ConjugateGradient
from ..terms import GaussianData, Tikhonov
from . import restore


def restore_frames(
    restorer: Restorer, capture: Measurement, psfs: Tensor, chunk_size: int, report: Report | None
) -> Tensor:
    """Restore each of the frames ``(F, C, H, W)`` on its own, ``chunk_size`` at a time."""
    parts = []
    for start, watch in shared(range(0, len(psfs), chunk_size), report):
        chunk = capture[where := (slice(start, start + chunk_size),)]
        chunk = replace(chunk, mask=None) if chunk.mask is not None and chunk.mask.all() else chunk
        parts.append(restore(restorer.only(where), chunk, psfs[where], watch).image)
    return torch.cat(parts)


def fuse(restorer: Restorer, capture: Measurement, psfs: Tensor, chunk_size: int) -> Restored:
    """Restore one scene from all frames. A weight or a noise level among the options is that of one frame."""
    unit, count = magnitude(capture.image).max(), len(psfs)
    image, psf = coadd(capture.divided(unit), psfs, chunk_size)
    restorer = restorer.mapped(lambda x: x.mean(0, keepdim=True))
    weight, noise = restorer.options.weight, restorer.options.noise_level
    weight, noise = None if weight is None else weight / count, None if noise is None else noise / count**0.5
    restorer = restorer.with_options(weight=weight, noise_level=noise)
    return restore(restorer, Measurement(unit * image, None, capture.boundary, origin=capture.origin), psf)


def coadd(capture: Measurement, psfs: Tensor, chunk_size: int) -> tuple[Tensor, Tensor]:
    """Return Σ conj(Hᵢ) Zᵢ / (F H) as ``(1, C, H, W)``, and the PSF of H = √(mean |Hᵢ|²).

    Restoring that image is the same least-squares problem as restoring all frames jointly, and its noise is
    white. What a frame lacks, beyond its border or where it is not valid, a joint Wiener solve supplies.

    Args:
        capture: ``(F, C, H, W)``, with values near 1 that are plausible even where not valid.
        psfs: ``(F, 1, h, w)``.
    """
    frames = capture.image
    valid = torch.ones_like(frames) if capture.mask is None else capture.mask
    domain = Domain(frames.shape[2:], psfs.shape[2:], capture.boundary)
    views = [FrameConvolution(part.transpose(0, 1), domain.grid) for part in psfs.split(chunk_size)]
    data, masks = (
        [domain.embed(part.transpose(0, 1).to(frames.dtype)) for part in x.split(chunk_size)]
        for x in (frames, valid)
    )
    first = frames[:1].detach().transpose(0, 1)
    weight = describe(first, psfs[:1].detach(), noise_level(first)).wiener_weight
    terms = [GaussianData(view, y, mask=mask) for view, y, mask in zip(views, data, masks, strict=True)]
    start = domain.extend(frames.mean(0)[:, None])
    problem = Problem([*terms, Tikhonov(weight, Gradient(), mask=domain.edges(first))], start, domain=domain)
    scene = ConjugateGradient()(problem, iterations=40, tolerance=1e-4).x

    parts = zip(views, data, masks, strict=True)
    gathered = total(view.adjoint_spectrum(torch.lerp(view(scene)[0], y, mask)) for view, y, mask in parts)
    response = (total(view.gram(scene) for view in views) / len(frames)).sqrt()
    image = irfft(gathered * ratio(torch.ones_like(response), len(frames) * response), domain.grid)
    psf = taps(response.to(gathered.dtype), domain.grid, psfs.shape[2:])
    return domain.crop(image).transpose(0, 1), normalize(psf.relu(), 2)
