"""PSF models, differentiable in every parameter.

Lengths are in pixels. Angles are in degrees, anticlockwise from the x axis as an image is displayed.
Parameters broadcast against each other and their shape leads the result's, so a ``(B,)`` parameter gives
``(B, h, w)``. Device and dtype follow the tensors among them. Without ``size`` the grid is chosen to hold
the PSF, which reads the parameters on the host; with it nothing does.
"""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from ._bessel import jinc
from .geometry import Size, as_shape, coordinates, normalize

# Anything narrower is an impulse already; the floor keeps 0 / 0 out of values and gradients.
_NARROWEST = 1e-3
# The scale of a logistic edge that spreads about as far as averaging over a pixel does.
_EDGE = 0.15
_FIRST_ZERO_OF_J1 = 3.8317059702075125
_SIGNED = ("angle", "depth", "defocus")


def gaussian(
    sigma: float | Tensor,
    sigma_y: float | Tensor | None = None,
    angle: float | Tensor = 0.0,
    *,
    sigma_z: float | Tensor | None = None,
    size: Size | None = None,
) -> Tensor:
    """A Gaussian, ``exp(−½ (u²/sigma² + v²/sigma_y² + z²/sigma_z²))``, of shape ``(..., h, w)``.

    Args:
        sigma: the standard deviation in pixels along u, which is x turned by ``angle``.
        sigma_y: the standard deviation along v, at right angles to u; ``sigma`` unless given.
        angle: in degrees, anticlockwise from the x axis as an image is displayed.
        sigma_z: the standard deviation along z. It makes the PSF 3-D, ``(..., d, h, w)``.
        size: the PSF's size; one number, or one for each axis. Unless given, it is odd and reaches four
            standard deviations.

    Returns:
        The PSF ``(..., h, w)``, with sum 1 and differentiable in each parameter. The leading axes are the
        broadcast shape of the parameters, so a ``(B,)`` tensor gives ``(B, h, w)``.

    Raises:
        ValueError: a plain number is not finite, one that is not an angle is negative, or the size is not
            positive or is too large.
    """
    widths = {"sigma": sigma, "sigma_y": sigma if sigma_y is None else sigma_y}
    if sigma_z is not None:
        widths["sigma_z"] = sigma_z
    ndim = len(widths)
    (*sigmas, angle), dtype = _parameters(ndim, **widths, angle=angle)
    if size is None:
        lateral = _holding(4 * torch.maximum(sigmas[0].abs(), sigmas[1].abs()))
        size = (*(_holding(4 * axial) for axial in sigmas[2:]), lateral, lateral)
    *z, y, x = coordinates(as_shape(size, ndim), angle)
    offsets = (*_turn(x, y, angle), *z)
    terms = [(offset / _floored(width)).square() for offset, width in zip(offsets, sigmas, strict=True)]
    return normalize(torch.exp(-functools.reduce(torch.add, terms) / 2), ndim).to(dtype)


def correlated(
    sigma1: float | Tensor, sigma2: float | Tensor, rho: float | Tensor = 0.0, *, size: Size | None = None
) -> Tensor:
    """A Gaussian of covariance ``[[sigma1², rho²], [rho², sigma2²]]`` in (row, column), ``(..., h, w)``.

    This is (4.1) of Cornelio, Loli Piccolomini and Nagy, "Constrained numerical optimization methods for
    blind deconvolution".

    Args:
        sigma1, sigma2: the vertical and the horizontal standard deviation, in pixels.
        rho: the square root of their covariance. It needs ``rho² < sigma1 · sigma2``; a larger one counts as
            the largest that fits.
        size: the PSF's size; one number or ``(h, w)``. Unless given, it is odd and reaches four standard
            deviations.

    Returns:
        The PSF ``(..., h, w)``, with sum 1 and differentiable in each parameter. The leading axes are the
        broadcast shape of the parameters, so a ``(B,)`` tensor gives ``(B, h, w)``.

    Raises:
        ValueError: a plain number is negative or not finite, or the size is not positive or is too large.
    """
    (sigma1, sigma2, rho), dtype = _parameters(2, sigma1=sigma1, sigma2=sigma2, rho=rho)
    sigma1, sigma2 = _floored(sigma1), _floored(sigma2)
    y, x = _plane(size, reach=4 * torch.maximum(sigma1, sigma2))
    s, t, correlation = y / sigma1, x / sigma2, (rho.square() / (sigma1 * sigma2)).clamp_max(0.999)
    distance = (s - correlation * t).square() / (1 - correlation.square()) + t.square()
    return normalize(torch.exp(-distance / 2), 2).to(dtype)


def disc(radius: float | Tensor, *, size: Size | None = None) -> Tensor:
    """Defocus: uniform where ``r ≤ radius``, with an edge one pixel soft. The shape is ``(..., h, w)``.

    Args:
        radius: in pixels.
        size: the PSF's size; one number or ``(h, w)``. Unless given, it is odd and holds the disc.

    Returns:
        The PSF ``(..., h, w)``, with sum 1 and differentiable in each parameter. The leading axes are the
        broadcast shape of the parameters, so a ``(B,)`` tensor gives ``(B, h, w)``.

    Raises:
        ValueError: a plain number is negative or not finite, or the size is not positive or is too large.
    """
    (radius,), dtype = _parameters(2, radius=radius)
    y, x = _plane(size, reach=radius.abs() + 1)
    return normalize(_window(torch.hypot(x, y), radius.abs()), 2).to(dtype)


def motion(length: float | Tensor, angle: float | Tensor = 0.0, *, size: Size | None = None) -> Tensor:
    """Linear motion: uniform where ``|u| ≤ length/2`` and ``|v| ≤ ½``, with edges one pixel soft.

    Args:
        length: the length of the streak in pixels, along u. v is at right angles to it.
        angle: the direction of u, in degrees, anticlockwise from the x axis as an image is displayed.
        size: the PSF's size; one number or ``(h, w)``. Unless given, it is odd and holds the streak at any
            angle.

    Returns:
        The PSF ``(..., h, w)``, with sum 1 and differentiable in each parameter. The leading axes are the
        broadcast shape of the parameters, so a ``(B,)`` tensor gives ``(B, h, w)``.

    Raises:
        ValueError: a plain number is not finite, one that is not an angle is negative, or the size is not
            positive or is too large.
    """
    (length, angle), dtype = _parameters(2, length=length, angle=angle)
    y, x = _plane(size, reach=length.abs() / 2 + 1)
    along, across = _turn(x, y, angle)
    return normalize(_window(along, length.abs() / 2) * _window(across, 0.5), 2).to(dtype)


def moffat(width: float | Tensor, beta: float | Tensor = 2.5, *, size: Size | None = None) -> Tensor:
    """Atmospheric seeing, ``(1 + r²/width²)^(−beta)``, of shape ``(..., h, w)``.

    Args:
        width: the radius of the core, in pixels.
        beta: the exponent. A smaller one gives heavier wings.
        size: the PSF's size; one number or ``(h, w)``. Unless given, it is odd and reaches to where the
            profile is 1e-4 of its peak, or ten widths at most.

    Returns:
        The PSF ``(..., h, w)``, with sum 1 and differentiable in each parameter. The leading axes are the
        broadcast shape of the parameters, so a ``(B,)`` tensor gives ``(B, h, w)``.

    Raises:
        ValueError: a plain number is negative or not finite, or the size is not positive or is too large.
    """
    (width, beta), dtype = _parameters(2, width=width, beta=beta)
    y, x = _plane(size, reach=width * (1e4 ** (1 / beta.abs().clamp_min(2)) - 1).sqrt())
    profile = torch.exp(-beta.abs() * torch.log1p((torch.hypot(x, y) / _floored(width)).square()))
    return normalize(profile, 2).to(dtype)


def airy(radius: float | Tensor, *, size: Size | None = None) -> Tensor:
    """Diffraction at a round aperture, ``(2 J₁(t) / t)²`` with ``t = 3.8317 r / radius``.

    Args:
        radius: the radius of the first dark ring, in pixels.
        size: the PSF's size; one number or ``(h, w)``. Unless given, it is odd and reaches five times as far
            as that ring.

    Returns:
        The PSF ``(..., h, w)``, with sum 1 and differentiable in each parameter. The leading axes are the
        broadcast shape of the parameters, so a ``(B,)`` tensor gives ``(B, h, w)``.

    Raises:
        ValueError: a plain number is negative or not finite, or the size is not positive or is too large.
    """
    (radius,), dtype = _parameters(2, radius=radius)
    y, x = _plane(size, reach=5 * radius)
    amplitude = jinc(_FIRST_ZERO_OF_J1 * torch.hypot(x, y) / _floored(radius))
    return normalize(amplitude.square(), 2).to(dtype)


MODELS: dict[str, Callable[..., Tensor]] = {
    model.__name__: model for model in (gaussian, correlated, disc, motion, moffat, airy)
}


def find_model(name: str, models: dict[str, Callable[..., Tensor]] = MODELS) -> Callable[..., Tensor]:
    """The built-in model of this name."""
    if name not in models:
        raise ValueError(f"unknown PSF model {name!r}; choose from {', '.join(models)}")
    return models[name]


def _parameters(ndim: int, **values: float | Tensor) -> tuple[list[Tensor], torch.dtype]:
    """The values, in at least single precision and with ``ndim`` new last axes, and the result's dtype."""
    for name, value in values.items():
        if isinstance(value, Tensor):
            continue
        if not math.isfinite(value):
            raise ValueError(f"{name} must be finite, got {value}")
        if value < 0 and name not in _SIGNED:
            raise ValueError(f"{name} must not be negative, got {value}")
    tensors = [value for value in values.values() if isinstance(value, Tensor)]
    elsewhere = [tensor.device for tensor in tensors if tensor.device.type != "cpu"]
    device = elsewhere[0] if elsewhere else None
    dtypes = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
    dtype = functools.reduce(torch.promote_types, dtypes or [torch.get_default_dtype(), torch.float32])
    working = torch.promote_types(dtype, torch.float32)
    converted = [
        value.to(device, working)
        if isinstance(value, Tensor)
        else torch.full((), value, dtype=working, device=device)
        for value in values.values()
    ]
    return [value.reshape(*value.shape, *(1,) * ndim) for value in converted], dtype


def _holding(reach: Tensor) -> int:
    """The least odd length that extends ``reach`` pixels to each side of its centre."""
    return 2 * max(1, math.ceil(reach.detach().abs().max().item())) + 1


def _plane(size: Size | None, *, reach: Tensor) -> tuple[Tensor, ...]:
    return coordinates(as_shape(_holding(reach) if size is None else size, 2), reach)


def _turn(x: Tensor, y: Tensor, angle: Tensor) -> tuple[Tensor, Tensor]:
    """Coordinates along and across the direction ``angle``. Rows run downwards, hence the signs."""
    radians = torch.deg2rad(angle)
    cos, sin = radians.cos(), radians.sin()
    return x * cos - y * sin, x * sin + y * cos


def _floored(width: Tensor) -> Tensor:
    return width.abs().clamp_min(_NARROWEST)


def _window(offset: Tensor, half_width: float | Tensor) -> Tensor:
    """A box convolved with a logistic density, up to a factor that lets it survive at zero width."""
    return torch.sigmoid((half_width - offset) / _EDGE) * torch.sigmoid((half_width + offset) / _EDGE)
