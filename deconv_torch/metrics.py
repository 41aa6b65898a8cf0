"""Scores of an estimate against the truth.

An array of two or three axes, ``(H, W)`` or ``(C, H, W)``, is one image and gets one score. With more axes
the first is the batch, and the scores have shape ``(B,)``. Results are of the estimate's kind, NumPy or
tensor. Integers are taken at their stored values.
"""

import itertools
import math
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

__all__ = ["align", "psnr", "ssim"]

Array = TypeVar("Array", Tensor, NDArray[Any])
_Image = Tensor | NDArray[Any]

_SSIM_WINDOW = 11
_CORNERS = ((0, 0), (0, 1), (1, 0), (1, 1))


def psnr(estimate: Array, truth: Tensor | NDArray[Any], *, data_range: float = 1.0) -> Array:
    """The peak signal-to-noise ratio of each image in dB, ``10 log₁₀(data_range² / mean squared error)``.

    Args:
        estimate: ``(H, W)`` or ``(C, H, W)`` for one image. With more axes, the first is the batch.
        truth: the true image, in the same shape.
        data_range: the value of white, such as 255. Integers are not rescaled.

    Returns:
        One score, or ``(B,)`` for a batch. It is NumPy if ``estimate`` is, and otherwise a differentiable
        tensor.

    Raises:
        ValueError: the shapes differ or have fewer than two axes, or ``data_range`` is not positive.
    """
    x, y = _in_unit_range(estimate, truth, data_range)
    return _like(estimate, -10 * _mean_per_image((x - y).square()).log10())


def ssim(estimate: Array, truth: Tensor | NDArray[Any], *, data_range: float = 1.0) -> Array:
    """The mean structural similarity of each image (Wang et al. 2004), averaged over its planes.

    From Wang, Bovik, Sheikh and Simoncelli, "Image quality assessment: from error visibility to structural
    similarity". It is the mean, over every 11×11 Gaussian window of width 1.5 that fits in the image, of::

        (2 μx μy + c₁)(2 σxy + c₂) / ((μx² + μy² + c₁)(σx² + σy² + c₂))

    Here μ and σ are the window's means and deviations, ``c₁ = (0.01 data_range)²`` and
    ``c₂ = (0.03 data_range)²``.

    Args:
        estimate: ``(H, W)`` or ``(C, H, W)`` for one image. With more axes, the first is the batch.
        truth: the true image, in the same shape.
        data_range: the value of white, such as 255. Integers are not rescaled.

    Returns:
        One score, or ``(B,)`` for a batch. It is NumPy if ``estimate`` is, and otherwise a differentiable
        tensor.

    Raises:
        ValueError: the shapes differ, a side is under 11 pixels, or ``data_range`` is not positive.
    """
    return _like(estimate, _mean_per_image(_similarity(*_in_unit_range(estimate, truth, data_range))))


def align(
    estimate: Array, truth: Tensor | NDArray[Any], *, border: int = 15, search: int = 10, step: float = 0.25
) -> tuple[Array, Array]:
    """Undo the shift that blind deconvolution leaves open, ready for ``psnr(*align(estimate, truth))``.

    The truth loses ``border`` pixels on each side. Of all shifts of the estimate by multiples of ``step``
    within ``±search`` pixels, interpolated bilinearly, the one of least squared error is kept. Each image
    gets its own shift, which its channels share.

    Args:
        estimate: ``(H, W)`` or ``(C, H, W)`` for one image. With more axes, the first is the batch.
        truth: the true image, in the same shape.
        border: the pixels to cut from each side.
        search: the largest shift in pixels, at most ``border``.
        step: the spacing of the shifts that are tried, in pixels.

    Returns:
        The shifted estimate and the truth, both ``(..., H − 2 border, W − 2 border)``.

    Raises:
        ValueError: the shapes differ, ``border`` leaves no pixel, or ``search`` or ``step`` is out of range.
    """
    x, y = _tensors(estimate, truth)
    if not 0 <= search <= border:
        raise ValueError(f"search must lie between 0 and border={border}, got {search}")
    if not step > 0:
        raise ValueError(f"step must be positive, got {step}")
    if min(x.shape[-2:]) <= 2 * border:
        raise ValueError(f"border={border} leaves nothing of an image of shape {tuple(x.shape)}")
    x, y = _crop(x, border - search), _crop(y, border)
    count = math.floor(search / step + 1e-9)
    starts = (search + step * torch.arange(-count, count + 1, dtype=torch.float64)).clamp(0, 2 * search)
    if x.ndim <= 3:
        shifted = _best_window(x, y, starts)
    else:
        shifted = torch.stack([_best_window(*pair, starts) for pair in zip(x, y, strict=True)])
    return _like(estimate, shifted), _like(estimate, y)


def _similarity(x: Tensor, y: Tensor) -> Tensor:
    from kornia.metrics import ssim as similarity_map

    if min(x.shape[-2:]) < _SSIM_WINDOW:
        raise ValueError(f"SSIM needs {_SSIM_WINDOW} pixels on the last two axes, got shape {tuple(x.shape)}")
    planes = (-1, 1, *x.shape[-2:])
    similarity = similarity_map(x.reshape(planes), y.reshape(planes), _SSIM_WINDOW, eps=0.0, padding="valid")
    return similarity.reshape(*x.shape[:-2], *similarity.shape[-2:])


def _best_window(image: Tensor, target: Tensor, starts: Tensor) -> Tensor:
    """The window of ``image`` nearest to ``target``, among those whose top and left are in ``starts``."""
    image = pad(image, (0, 1, 0, 1))  # Only ever read with weight zero.
    whole = starts.floor().long()
    weights = torch.stack([1 - (starts - whole), starts - whole])
    planes = [x.detach().to("cpu", torch.float64).reshape(-1, *x.shape[-2:]) for x in (image, target)]
    errors = _window_errors(planes[0], planes[1], whole, weights)
    row, column = divmod(int(errors.argmin()), len(starts))
    height, width = target.shape[-2:]
    window = image[..., int(whole[row]) :, int(whole[column]) :]
    corners = [
        float(weights[i, row] * weights[j, column]) * window[..., i : i + height, j : j + width]
        for i, j in _CORNERS
    ]
    return torch.stack(corners).sum(0)


def _window_errors(image: Tensor, target: Tensor, whole: Tensor, weights: Tensor) -> Tensor:
    """The squared error of every window, less the constant ``‖target‖²``.

    A bilinear window is ``Σ wᵢ cᵢ`` over four whole-pixel windows, so its error is
    ``Σ wᵢ wⱼ ⟨cᵢ, cⱼ⟩ − 2 Σ wᵢ ⟨cᵢ, target⟩``. One FFT correlation and a few running sums give these inner
    products at all positions, which makes the exhaustive search cheap.
    """
    height, width = target.shape[-2:]
    rows, columns = image.shape[-2:]
    lengths = [32 * math.ceil(length / 32) for length in (rows, columns)]
    spectrum = torch.fft.rfft2(image, s=lengths) * torch.fft.rfft2(target, s=lengths).conj()
    correlation: Tensor = torch.fft.irfft2(spectrum.sum(0), s=lengths)

    corner = {(i, j): image[:, i : rows - 1 + i, j : columns - 1 + j] for i, j in _CORNERS}
    weight = {(i, j): torch.outer(weights[i], weights[j]) for i, j in _CORNERS}
    errors = correlation.new_zeros(len(whole), len(whole))
    for i, j in _CORNERS:
        errors -= 2 * weight[i, j] * correlation[whole[:, None] + i, whole + j]
    for a, b in itertools.combinations_with_replacement(_CORNERS, 2):
        products = _running_sums(_running_sums((corner[a] * corner[b]).sum(0), width).T, height).T
        errors += (1 if a == b else 2) * weight[a] * weight[b] * products[whole[:, None], whole]
    return errors


def _running_sums(values: Tensor, length: int) -> Tensor:
    """The sum of every run of ``length`` values along the last axis."""
    totals = pad(values.cumsum(-1), (1, 0))
    return totals[..., length:] - totals[..., :-length]


def _crop(image: Tensor, margin: int) -> Tensor:
    return image[..., margin : image.shape[-2] - margin, margin : image.shape[-1] - margin]


def _mean_per_image(values: Tensor) -> Tensor:
    return values.mean() if values.ndim <= 3 else values.flatten(1).mean(1)


def _tensors(estimate: _Image, truth: _Image) -> tuple[Tensor, Tensor]:
    """Both images on the estimate's device, in one floating-point type of at least single precision."""
    x, y = (
        image if isinstance(image, Tensor) else torch.from_numpy(np.array(image, np.float64, order="C"))
        for image in (estimate, truth)
    )
    if x.shape != y.shape or x.ndim < 2:
        raise ValueError(f"expected two images of one shape, got {tuple(x.shape)} and {tuple(y.shape)}")
    dtype = torch.float64 if torch.float64 in (x.dtype, y.dtype) else torch.float32
    return x.to(dtype), y.to(x.device, dtype)


def _in_unit_range(estimate: _Image, truth: _Image, data_range: float) -> tuple[Tensor, Tensor]:
    if not data_range > 0:
        raise ValueError(f"data_range must be positive, got {data_range}")
    x, y = _tensors(estimate, truth)
    return x / data_range, y / data_range


def _like(original: Array, result: Tensor) -> Array:
    if isinstance(original, Tensor):
        return result
    # Indexing with () turns a single score into a NumPy scalar, which is a Python float too.
    array: NDArray[Any] = result.detach().numpy()[()]
    return array
