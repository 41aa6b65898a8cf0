"""What the functions on measured PSFs share: NumPy on the host, and cubic interpolation."""

from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deconv_torch.psf.diagnosis import Floats, require_usable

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


def cubic(length: int, positions: Floats) -> Floats:
    """The ``(length, len(positions))`` weights of Catmull-Rom interpolation, with zeros outside."""
    gap = np.minimum(np.abs(np.arange(length)[:, None] - positions), 2)
    weights: Floats = np.where(gap < 1, (1.5 * gap - 2.5) * gap**2 + 1, -0.5 * (gap - 1) * (gap - 2) ** 2)
    return weights


def window(image: Floats, centre: Floats, shape: tuple[int, ...]) -> Floats:
    """The part of ``image`` with the given shape whose index ``size // 2`` lies at ``centre``."""
    for middle, length in zip(centre, shape, strict=True):
        # This consumes the first axis and appends its replacement, so the axes end up in order.
        image = np.tensordot(image, cubic(len(image), middle + np.arange(length) - length // 2), axes=(0, 0))
    return image
