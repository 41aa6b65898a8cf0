"""How wide a PSF is, and the same PSF on other voxels."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deconv_torch.psf._grid import as_shape
from deconv_torch.psf._sampling import Array, on_host, returned, upsampled
from deconv_torch.psf.diagnosis import Floats, separate
from deconv_torch.psf.interpolation import cubic_area, resampled

_STEPS_IN_A_PIXEL = 8


def fwhm(psf: Tensor | NDArray[Any]) -> tuple[float, ...]:
    """The full width at half maximum, in pixels, along each axis of ``(H, W)`` or ``(D, H, W)``.

    It is read from the cubically interpolated line through the brightest pixel, above any flat camera
    offset. It is NaN along an axis where the line does not fall to half on both sides.

    Args:
        psf: a NumPy array or a tensor.

    Returns:
        One float for each axis, in the order of the axes.

    Raises:
        ValueError: the PSF is not 2-D or 3-D, is not finite or is all zero.
    """
    image = on_host(psf)
    image = image - separate(image[None])[1]
    peak: tuple[Any, ...] = np.unravel_index(image.argmax(), image.shape)
    return tuple(_width(image[(*peak[:axis], slice(None), *peak[axis + 1 :])]) for axis in range(image.ndim))


def _width(line: Floats) -> float:
    fine = upsampled(np.pad(line, 1, "edge"), _STEPS_IN_A_PIXEL)[_STEPS_IN_A_PIXEL:-_STEPS_IN_A_PIXEL]
    top, total = int(fine.argmax()), 0.0
    for side in (fine[top:] - fine[top] / 2, fine[top::-1] - fine[top] / 2):
        below = int(np.argmax(side < 0))
        if below == 0:
            return math.nan
        total += below + side[below] / (side[below - 1] - side[below])
    return float(total / _STEPS_IN_A_PIXEL)


def resample(psf: Array, *, voxel_size: float | Sequence[float], to: float | Sequence[float]) -> Array:
    """A PSF ``(H, W)`` or ``(D, H, W)`` on voxels of another size: one number, or one for each axis.

    Each new voxel gets the light that falls on it, as the difference between its two edges of the cubically
    interpolated running sum. So larger voxels bin, and no light is lost between samples. The centre stays at
    ``size // 2``, and an axis that changes gets an odd length.

    Args:
        psf: a NumPy array or a tensor.
        voxel_size: the spacing of its voxels.
        to: the new spacing, in the same unit.

    Returns:
        The PSF on the new voxels, with sum 1, no gradient and the type that ``prepare`` gives.

    Raises:
        ValueError: the PSF is not 2-D or 3-D, is not finite or has no positive sum; a spacing is not positive
            or does not fit the axes; or the result would be too large.
    """
    light = on_host(psf)
    signed = light.min() < 0
    old, new = (np.asarray(steps, dtype=float) for steps in (voxel_size, to))
    for name, steps in (("voxel_size", old), ("to", new)):
        if steps.shape not in ((), (light.ndim,)) or not (np.isfinite(steps) & (steps > 0)).all():
            raise ValueError(f"{name} must be a positive number, or {light.ndim} of them, got {steps}")
    strides = np.broadcast_to(new / old, light.ndim)
    lengths = [
        n if stride == 1 else 2 * math.ceil((n // 2 + 0.5) / stride - 0.5 - 1e-9) + 1
        for n, stride in zip(light.shape, strides, strict=True)
    ]
    size, zoom = as_shape(lengths, light.ndim), (1 / strides).tolist()
    light = resampled(torch.from_numpy(light), size, cubic_area, zoom=zoom).numpy()
    if light.sum() <= 0:
        raise ValueError(f"the PSF sums to {light.sum():.3g}, but its sum must be positive")
    return returned(light if signed else np.maximum(light, 0), psf)
