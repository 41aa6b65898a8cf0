"""A PSF's mass and its position. Both are differentiable and never read a value on the host."""

import torch
from torch import Tensor

from deconv_torch.psf._grid import coordinates, last_axes


def normalize(psf: Tensor, ndim: int) -> Tensor:
    """``psf / Σ psf`` over the last ``ndim`` axes. Integers become floating point."""
    axes = last_axes(psf, ndim)
    dtype = psf.dtype if psf.is_floating_point() else torch.get_default_dtype()
    # The sum of a half-precision PSF in camera counts overflows.
    psf = psf.to(torch.promote_types(dtype, torch.float32))
    return (psf / psf.sum(axes, keepdim=True)).to(dtype)


def centre_of_mass(psf: Tensor, ndim: int) -> Tensor:
    """``Σ psf[i] · (i − size // 2) / Σ psf`` over the last ``ndim`` axes, of shape ``(..., ndim)``."""
    psf = normalize(psf, ndim)
    axes = last_axes(psf, ndim)
    return torch.stack([(psf * offset).sum(axes) for offset in coordinates(psf.shape[-ndim:], psf)], dim=-1)
