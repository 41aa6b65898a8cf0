"""What the functions on measured PSFs share: NumPy on the host, and cubic interpolation."""

from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deconv_torch.psf.diagnosis import Floats, require_usable
from deconv_torch.psf.interpolation import cubic, resampled

Array = TypeVar("Array", Tensor, NDArray[Any])

_MAD_TO_SIGMA = 1.4826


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
    return resampled(
        torch.from_numpy(values), shape, cubic, zoom=zoom, centre=torch.from_numpy(offset)
    ).numpy()


def upsampled(line: Floats, factor: int) -> Floats:
    """``line`` from its first sample to its last, in steps that are ``factor`` times finer."""
    length = (len(line) - 1) * factor + 1
    return window(line, np.array([length // 2 / factor]), (length,), zoom=factor)
