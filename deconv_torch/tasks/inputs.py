"""The validation that every task shares."""

from collections.abc import Collection, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import psf as psfs
from ..core.layout import Array, Device, Layout, as_tensor, psf_axes


class Inputs(NamedTuple):
    """A checked image ``(B, C, *shape)``, zero where masked, and its mask of that shape or ``None``."""

    layout: Layout
    image: Tensor
    mask: Tensor | None


def read_image(
    image: Array, ndim: int, *, mask: Array | None = None, channel_axis: int | None, device: Device
) -> Inputs:
    """Arrange an image and its mask, and refuse values that are not finite."""
    layout, x = Layout.of(image, ndim, channel_axis=channel_axis, device=device)
    valid = None
    if mask is not None:
        valid = (layout.alongside(mask, "mask") != 0).expand_as(x)
        if not valid.flatten(2).any(2).all():
            raise ValueError(
                "the mask leaves an image with no valid pixel; it is true where a pixel is valid"
            )
        x = x.where(valid, 0)
    if not x.detach().sum().isfinite() and (count := int((~x.isfinite()).sum())):
        raise ValueError(
            f"the image has {count} NaN or infinite pixel(s); leave them out with mask=isfinite(image)"
        )
    return Inputs(layout, x.detach() if layout.numpy else x, valid)


def read_psf(psf: Array) -> tuple[Tensor, int]:
    """A checked PSF with sum 1, in the shape that it came in, and its number of spatial axes."""
    kernel = as_tensor(psf, "psf")
    ndim = psf_axes(kernel)
    psfs.check(kernel.detach(), ndim)
    return psfs.normalize(kernel, ndim), ndim


def choose(name: str, value: str, allowed: Collection[str]) -> str:
    """``value``, if it is one of those ``allowed``."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(allowed)}; got {value!r}")
    return value


def refuse(method: str, kind: str = "method", /, **options: Any) -> None:
    """Raise if any of these options, which ``method`` has no use for, was given."""
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name} does not apply to {kind}={method!r}")


def positive(layout: Layout, value: Any, name: str) -> Tensor:
    """A positive number, one for each image or a map (which may hold zeros), arranged like the image."""
    x = layout.alongside(value, name)
    least = float(x.detach().min())
    if not (x.isfinite().all() and least >= 0 and (least > 0 or x[0, 0].numel() > 1)):
        raise ValueError(
            f"{name} must be positive and finite; got {least if least <= 0 else x.detach().max():g}"
        )
    return x.detach() if layout.numpy else x


def magnitude(image: Tensor) -> Tensor:
    """The largest absolute value of each batch item, or 1 if that is 0: the unit that tasks solve in."""
    values = image.detach().flatten(1)
    largest = torch.maximum(-values.amin(1), values.amax(1))
    return largest.where(largest > 0, 1).view(-1, *(1,) * (image.ndim - 1))


def read_size(psf_size: int | Sequence[int], shape: Sequence[int]) -> tuple[int, ...]:
    """The size on each axis of a PSF that is to be estimated from an image of ``shape``."""
    size = tuple(psf_size) if isinstance(psf_size, Sequence) else (psf_size,) * len(shape)
    if len(size) != len(shape) or not all(isinstance(k, Integral) and k > 0 and k % 2 for k in size):
        raise ValueError(
            f"psf_size must be an odd positive number, or {len(shape)} of them; got {psf_size!r}"
        )
    if any(k > n for k, n in zip(size, shape, strict=True)):
        raise ValueError(f"psf_size={psf_size} is larger than the image, {tuple(shape)}")
    return tuple(map(int, size))


def check_numbers(iterations: int | None, **options: float | None) -> None:
    """Refuse ``iterations`` that are not a count, and ``options`` that are not positive; ``None`` passes."""
    if iterations is not None and not (isinstance(iterations, Integral) and iterations > 0):
        raise ValueError(f"iterations must be a whole number from 1 up; got {iterations!r}")
    for name, value in options.items():
        if value is not None and not 0 < value < float("inf"):
            raise ValueError(f"{name} must be positive and finite; got {value}")
