"""Moving, enlarging and trimming estimated PSFs ``(B, 1, h, w)``, as a coarse-to-fine search does."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from ..operators.base import peak
from .geometry import centre_of_mass, normalize
from .interpolation import area, linear, resampled


def rescaled(psf: Tensor, size: Sequence[int], zoom: float) -> Tensor:
    """Magnify about the centre into a window of ``size``, and restore the sum of 1."""
    return normalize(resampled(psf, size, linear if zoom > 1 else area, zoom=zoom), 2)


def shifted(psf: Tensor, offsets: Tensor) -> Tensor:
    """Move each PSF by whole pixels ``(B, 2)``, and restore the sum that left the window."""
    return normalize(resampled(psf, psf.shape[2:], linear, centre=-offsets[:, None].to(psf.dtype)), 2)


def framed(psf: Tensor) -> Tensor:
    """Move each PSF so that the box which holds 98% of it is in the middle of the window."""
    offsets = []
    for axis in 3, 2:
        below = psf.detach().sum(axis)[:, 0].cumsum(1)
        offsets.append(below.shape[1] // 2 - ((below < 0.01).sum(1) + (below < 0.99).sum(1)) // 2)
    return shifted(psf, torch.stack(offsets, 1))


def centred(psf: Tensor, size: Sequence[int]) -> Tensor:
    """Put each centre of mass within half a pixel of the middle of a window of ``size``.

    A lopsided PSF may not fit there. The window then grows until it loses under 1%.
    """
    wide = _on_centre(pad(psf, [k // 2 for k in psf.shape[:1:-1] for _ in range(2)]))
    host, more = wide.detach().cpu(), 0

    def window(whole: Tensor) -> Tensor:
        sides = ((n // 2, k // 2 + more) for n, k in zip(whole.shape[2:], size, strict=True))
        return whole[:, :, *(slice(max(middle - reach, 0), middle + reach + 1) for middle, reach in sides)]

    while window(host).sum((2, 3)).min() < 0.99:
        more += 4  # The steps are coarse so that similar PSFs get one window, and can share a batch.
    return _on_centre(normalize(window(wide), 2))


def _on_centre(psf: Tensor) -> Tensor:
    return shifted(psf, -centre_of_mass(psf.detach(), 2)[:, 0].round().long())


def pruned(psf: Tensor, share: Tensor | float, least_mass: float = 0.03) -> Tensor:
    """Drop what is not next to an entry above ``share`` of the peak, then islands under ``least_mass``."""
    threshold = share * peak(psf)
    psf = psf * ((max_pool2d(psf, 3, 1, 1) > threshold) & (psf > 0.2 * threshold))
    mass = island_mass(psf.detach(), psf > 0)
    return normalize(psf * (mass >= torch.minimum(least_mass * psf.sum((2, 3), True), peak(mass))), 2)


def island_mass(psf: Tensor, land: Tensor) -> Tensor:
    """At each pixel of ``land``, the PSF's sum over the connected part of ``land`` that it belongs to."""
    # Each pixel points at a later one of its island. A round joins touching trees, then shortens paths.
    values, outside = psf.flatten(1), ~land.flatten(1)
    roots = torch.arange(values.shape[1], device=psf.device).expand_as(values)
    for _ in range(5):
        near = max_pool2d(roots.view(psf.shape).to(psf.dtype) * land, 3, 1, 1).flatten(1).long()
        roots = roots.scatter_reduce(1, roots, near.masked_fill(outside, 0), "amax")
        for _ in range(4):
            roots = roots.gather(1, roots)
    return torch.zeros_like(values).scatter_add(1, roots, values).gather(1, roots).view(psf.shape)
