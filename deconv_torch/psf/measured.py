"""Preparing, measuring and resampling the image of one bead or star, in NumPy on the host."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .diagnosis import Floats, corner_centred, require_usable, separate
from .geometry import Size, as_shape, centre_of_mass
from .interpolation import cubic, cubic_area, resampled

Array = TypeVar("Array", Tensor, NDArray[Any])

_STEPS_IN_A_PIXEL = 8  # of the interpolated line from which a width is read
_MAD_TO_SIGMA = 1.4826


def prepare(psf: Array, *, size: Size | None = None) -> Array:
    """Turn the image of one point source, ``(H, W)`` or ``(D, H, W)``, into a PSF.

    A corner-centred image is unwrapped. The median of its border is subtracted, and whatever does not stand
    out from the noise becomes zero. The centre of mass moves to ``size // 2`` by cubic interpolation.

    Args:
        psf: the image of a bead or a star, as a NumPy array or a tensor.
        size: the result's size; one number, or one for each axis. Unless given, it is cropped to odd lengths
            that hold the light.

    Returns:
        A non-negative PSF with sum 1 and no gradient. It is of the input's kind and on its device, and is
        float64 for float64 and otherwise float32.

    Raises:
        ValueError: the image is not 2-D or 3-D, is not finite or has no light above its background, or
            ``size`` is invalid or holds none of the light.
    """
    image = on_host(psf)
    if corner_centred(separate(image[None])[0]):
        image = np.fft.fftshift(image)
    light = _isolate(image)

    centre = np.array(light.shape) // 2 + _offset(light)
    shape = _holding(light, centre) if size is None else as_shape(size, psf.ndim)
    # Cropping and clipping move the centre of mass a little, so aim again.
    for _ in range(4):
        result = np.maximum(window(light, centre, shape), 0)
        if not result.any():
            raise ValueError(f"no light lies within size={size} of the PSF's centre of mass")
        centre = centre + _offset(result)
    return returned(result, psf)


def _isolate(image: Floats) -> Floats:
    """The light above the background, without noise and stray specks."""
    from skimage.filters import gaussian
    from skimage.measure import label

    border = np.ones(image.shape, dtype=bool)
    border[tuple(slice(1, -1) if length > 2 else slice(None) for length in image.shape)] = False
    if not border.any() or image.min() == image.max() > 0:
        return np.maximum(image, 0)
    image = image - np.median(image[border])

    # Smoothing lets faint wings stand out where single pixels would not.
    smooth = gaussian(image, sigma=1, mode="reflect", preserve_range=True)
    noise = scatter(smooth[border])
    regions = label((smooth > 3 * noise) | (image > image.max() / 2))
    flux = np.bincount(regions.ravel(), weights=image.ravel())
    flux[0] = 0
    if flux.max() <= 0:
        raise ValueError("nothing in the PSF image is brighter than its background")
    return np.where((flux > 0.02 * flux.max())[regions], np.maximum(image, 0), 0)


def _offset(light: Floats) -> Floats:
    return centre_of_mass(torch.from_numpy(light), light.ndim).numpy()


def _holding(light: Floats, centre: Floats) -> tuple[int, ...]:
    """Odd lengths around ``centre`` that lose at most a thousandth of the light on each axis."""
    weights = light[light > 0]
    reaches = (
        np.quantile(np.abs(index - middle), 0.999, weights=weights, method="inverted_cdf")
        for index, middle in zip(np.nonzero(light), centre, strict=True)
    )
    return tuple(2 * int(np.ceil(reach - 1e-6)) + 1 for reach in reaches)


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


def on_host(psf: Tensor | NDArray[Any]) -> Floats:
    """One usable 2-D or 3-D image, in double precision."""
    if psf.ndim not in (2, 3):
        raise ValueError(f"expected one 2-D or 3-D image, got shape {tuple(psf.shape)}")
    if not isinstance(psf, Tensor):
        psf = torch.from_numpy(np.array(psf, dtype=np.result_type(psf.dtype, np.float64), order="C"))
    image: Floats = require_usable(psf, psf.ndim, positive_sum=False)[0]
    return image


def returned(light: Floats, like: Array) -> Array:
    """``light`` with sum 1, of the kind and device of ``like``: float64 for float64, otherwise float32."""
    light = light / light.sum()
    if isinstance(like, Tensor):
        precision = torch.float64 if like.dtype == torch.float64 else torch.float32
        return torch.from_numpy(light).to(like.device, precision)
    return np.asarray(light, np.float64 if like.dtype.name == "float64" else np.float32)


def scatter(values: Floats) -> float:
    """The standard deviation of the noise in ``values``, from their median absolute deviation."""
    return _MAD_TO_SIGMA * float(np.median(np.abs(values - np.median(values))))


def window(image: Floats, centre: Floats, shape: tuple[int, ...], *, zoom: float = 1.0) -> Floats:
    """The part of ``image`` with the given shape whose index ``size // 2`` lies at ``centre``."""
    values, offset = (np.array(x, np.float64) for x in (image, centre - np.array(image.shape) // 2))
    part = resampled(torch.from_numpy(values), shape, cubic, zoom=zoom, centre=torch.from_numpy(offset))
    return part.numpy()


def upsampled(line: Floats, factor: int) -> Floats:
    """``line`` from its first sample to its last, in steps that are ``factor`` times finer."""
    length = (len(line) - 1) * factor + 1
    return window(line, np.array([length // 2 / factor]), (length,), zoom=factor)
