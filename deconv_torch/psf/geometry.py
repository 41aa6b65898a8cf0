"""A PSF's grid, mass, position and extent. The origin is index ``size // 2`` on each axis."""

import math
from collections.abc import Sequence
from numbers import Integral

import torch
from torch import Tensor

Size = int | Sequence[int]

_MOST_VALUES = 2**26


def as_shape(size: Size, ndim: int) -> tuple[int, ...]:
    """One length for each of ``ndim`` axes."""
    shape = tuple(size) if isinstance(size, Sequence) else (size,) * ndim
    if len(shape) != ndim or not all(isinstance(length, Integral) and length > 0 for length in shape):
        raise ValueError(f"size must be a positive integer, or {ndim} of them, got {size!r}")
    if math.prod(shape) > _MOST_VALUES:
        raise ValueError(
            f"a PSF of {' x '.join(map(str, shape))} is over the limit of {_MOST_VALUES:,} values; "
            "check its lengths, or give a smaller size"
        )
    return shape


def last_axes(psf: Tensor, ndim: int) -> tuple[int, ...]:
    """The axes that one PSF spans."""
    if not 1 <= ndim <= psf.ndim:
        raise ValueError(f"an array of shape {tuple(psf.shape)} cannot hold a {ndim}-D PSF")
    return tuple(range(-ndim, 0))


def offsets(length: int, like: Tensor) -> Tensor:
    """Each pixel's offset from the centre of one axis, with the dtype and device of ``like``."""
    return torch.arange(length, dtype=like.dtype, device=like.device) - length // 2


def coordinates(shape: Sequence[int], like: Tensor) -> tuple[Tensor, ...]:
    """Each pixel's offset from the centre: one tensor of the given shape for each axis."""
    return torch.meshgrid(*(offsets(length, like) for length in shape), indexing="ij")


def normalize(psf: Tensor, ndim: int) -> Tensor:
    """``psf / Σ psf`` over the last ``ndim`` axes. Integers become floating point.

    Args:
        psf: a tensor whose leading axes, if any, are separate PSFs.
        ndim: the number of axes that one PSF spans.

    Returns:
        A tensor of the same shape. The sum is not checked, so a sum of zero gives values that are not finite.

    Raises:
        ValueError: ``ndim`` is below 1, or above the number of axes.
    """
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


def reaches_edge(psf: Tensor, size: Sequence[int] | None = None) -> bool:
    """Whether one PSF ``(1, 1, ...)`` is cut off by its window, or by a central one of ``size``.

    It is if a row or column on the rim holds over a tenth of the fullest one's light. The share is set by
    hand: a Gaussian falls to it at 2.1 standard deviations. It reads values on the host.
    """
    for axis, k in enumerate(size or psf.shape[2:], 2):
        profile = psf.detach().movedim(axis, 0).flatten(1).sum(1)
        outside = (torch.arange(len(profile), device=psf.device) - len(profile) // 2).abs() >= k // 2
        if k > 1 and (profile * outside).max() > 0.1 * profile.max():
            return True
    return False


def extent(psf: Tensor) -> int:
    """The longest side of the box that holds 98% of one PSF ``(1, 1, ...)``. It reads values on the host."""
    profiles = (psf.detach().movedim(axis, 0).flatten(1).sum(1).cumsum(0) for axis in range(2, psf.ndim))
    return max(int((below < 0.99).sum() - (below < 0.01).sum()) + 1 for below in profiles)


def covariance(psf: Tensor) -> Tensor:
    """The second moments ``(2, 2)`` of one PSF ``(1, 1, h, w)`` about its centre of mass, rows first."""
    centre = centre_of_mass(psf, 2)[0, 0]
    gaps = [x - at for x, at in zip(coordinates(psf.shape[2:], psf), centre, strict=True)]
    return torch.stack([(psf * a * b).sum() for a in gaps for b in gaps]).view(2, 2)


def margin(psf: Tensor) -> tuple[int, ...]:
    """The pixels on each axis that PSFs ``(B, C, *size)`` need around an image, both sides together.

    The core, down to 1% of the peak, gets room on each side. Faint wings, such as a widefield microscope's
    cones, share the margin: it spans the distance that holds 85% of the light. The shares are set by hand
    on simulated stacks. It reads values on the host.
    """
    psf, margins = psf.detach().abs().flatten(0, 1), []
    for axis, k in enumerate(psf.shape[1:], 1):
        planes = psf.movedim(axis, 1).reshape(len(psf), k, -1)
        distance, tops = (torch.arange(k, device=psf.device) - k // 2).abs(), planes.amax(2)
        core = (distance * (tops > 0.01 * tops.amax(1, keepdim=True))).max()
        within = psf.new_zeros(len(psf), k // 2 + 1).index_add(1, distance, planes.sum(2)).cumsum(1)
        wings = (within < 0.85 * within[:, -1:]).sum(1).max()
        margins.append(min(k - 1, max(2 * int(core), int(wings), 16)))
    return tuple(margins)
