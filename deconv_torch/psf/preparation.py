"""From a raw image of a bead or a star to a PSF."""

from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deconv_torch.psf._grid import Size, as_shape
from deconv_torch.psf.diagnosis import Floats, corner_centred, require_usable, separate
from deconv_torch.psf.geometry import centre_of_mass

Array = TypeVar("Array", Tensor, NDArray[Any])

_MAD_TO_SIGMA = 1.4826


def prepare(psf: Array, *, size: Size | None = None) -> Array:
    """Turn the image of one point source, ``(H, W)`` or ``(D, H, W)``, into a PSF.

    A corner-centred image is unwrapped. The median of its border is subtracted, and whatever does not
    stand out from the noise becomes zero. The centre of mass moves to ``size // 2`` by cubic interpolation.
    The result is non-negative with sum 1; without ``size`` it is cropped to odd lengths that hold the light.

    The result is of the input's kind and on its device: float64 for float64, otherwise float32. It carries
    no gradient.
    """
    if not isinstance(psf, Tensor):
        dtype = np.float64 if psf.dtype.itemsize == 8 and psf.dtype.kind == "f" else np.float32
        return prepare(torch.from_numpy(np.array(psf, dtype=dtype, order="C")), size=size).numpy()
    if psf.ndim not in (2, 3):
        raise ValueError(f"prepare takes one 2-D or 3-D PSF, got shape {tuple(psf.shape)}")
    image = require_usable(psf, psf.ndim, positive_sum=False)[0]
    if corner_centred(separate(image[None])[0]):
        image = np.fft.fftshift(image)
    light = _isolate(image)

    centre = np.array(light.shape) // 2 + _offset(light)
    shape = _holding(light, centre) if size is None else as_shape(size, psf.ndim)
    # Cropping and clipping move the centre of mass a little, so aim again.
    for _ in range(4):
        result = _resample(light, centre, shape)
        if not result.any():
            raise ValueError(f"no light lies within size={size} of the PSF's centre of mass")
        centre = centre + _offset(result)
    precision = torch.float64 if psf.dtype == torch.float64 else torch.float32
    return torch.from_numpy(result / result.sum()).to(psf.device, precision)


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
    noise = _MAD_TO_SIGMA * np.median(np.abs(smooth[border] - np.median(smooth[border])))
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


def _resample(light: Floats, centre: Floats, shape: tuple[int, ...]) -> Floats:
    """A window of the given shape around ``centre``, by Catmull-Rom interpolation, clipped at zero."""
    for middle, length in zip(centre, shape, strict=True):
        positions = middle + np.arange(length) - length // 2
        gap = np.minimum(np.abs(np.arange(len(light))[:, None] - positions), 2)
        weights = np.where(gap < 1, (1.5 * gap - 2.5) * gap**2 + 1, -0.5 * (gap - 1) * (gap - 2) ** 2)
        # This consumes the first axis and appends its replacement, so the axes end up in order.
        light = np.tensordot(light, weights, axes=(0, 0))
    return np.maximum(light, 0)
