"""Coarse-to-fine estimation of a PSF."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from ..psf import centre_of_mass, normalize


def resize(image: Tensor, shape: Sequence[int]) -> Tensor:
    """Resample ``(B, C, H, W)`` to ``shape``, without aliasing."""
    if tuple(shape) == image.shape[2:]:
        return image
    return interpolate(image, tuple(shape), mode="bicubic", antialias=True)


def resize_psf(psf: Tensor, size: Sequence[int]) -> Tensor:
    """Resample a PSF to ``size``, keeping it on the simplex."""
    return normalize(resize(psf, size).relu(), 2)


def shifted(x: Tensor, offsets: Tensor) -> Tensor:
    """Move each batch item by whole pixels ``(B, 2)``, bringing in zeros."""
    moved = [pad(item, (dx, -dx, dy, -dy)) for item, (dy, dx) in zip(x, offsets.tolist(), strict=True)]
    return torch.stack(moved)


def centred(psf: Tensor) -> Tensor:
    """Move each PSF ``(B, 1, h, w)`` until its centre of mass is within half a pixel of ``size // 2``."""
    for _ in range(max(psf.shape[2:])):  # mass that leaves the window moves the centre again
        offsets = centre_of_mass(psf.detach(), 2)[:, 0].round().long()
        if not offsets.any():
            break
        psf = normalize(shifted(psf, -offsets), 2)
    return psf
