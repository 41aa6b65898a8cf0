"""Real FFTs over the spatial axes of ``(B, C, *grid)`` tensors."""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from .base import spatial_axes


def fast_length(n: int) -> int:
    """The least length from ``n`` up that is 1, or even with no prime factor above 7."""
    if n <= 2:
        return n
    n += n % 2
    while True:
        rest = n
        for prime in (2, 3, 5, 7):
            while rest % prime == 0:
                rest //= prime
        if rest == 1:
            return n
        n += 2


class _RealFFT(torch.autograd.Function):
    """``rfftn`` whose backward pass is a real inverse. Torch's own is a full complex one, thrice as slow."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.grid = x.shape[2:]
        return rfft(x)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Tensor:
        # The inverse counts a column twice if its mirror image is not stored.
        twice = 2 * torch.arange(cotangent.shape[-1], device=cotangent.device) % ctx.grid[-1] != 0
        shares = 1 / (1 + twice).to(cotangent.dtype)
        return irfft(cotangent * shares, ctx.grid, divided=True)


def rfft(x: Tensor) -> Tensor:
    """The half spectrum of ``x``."""
    # A cotangent need not be Hermitian, and only the CPU's inverse is known to accept that.
    if x.is_cpu and x.requires_grad and torch.is_grad_enabled():
        return cast(Tensor, _RealFFT.apply(x))
    return cast(Tensor, torch.fft.rfftn(x, dim=spatial_axes(x)))


def irfft(spectrum: Tensor, grid: Sequence[int], *, divided: bool = False) -> Tensor:
    """The image on ``grid`` that has this half spectrum.

    A spectrum that is ``divided`` by the count of pixels already saves a pass over the image.
    """
    norm = "forward" if divided else "backward"
    x: Tensor = torch.fft.irfftn(spectrum, tuple(grid), spatial_axes(spectrum), norm)
    return x


def power(spectrum: Tensor) -> Tensor:
    """The squared magnitude, with a finite gradient at zero."""
    return torch.addcmul(spectrum.real.square(), spectrum.imag, spectrum.imag)


def multiply(x: Tensor, gain: Tensor) -> Tensor:
    """Filter ``x`` with a gain per frequency."""
    return irfft(rfft(x) * gain, x.shape[2:])


def transfer(psf: Tensor, grid: Sequence[int]) -> Tensor:
    """The transfer function on ``grid`` of a PSF ``(B, C, *size)`` whose centre is ``size // 2``.

    A PSF larger than the grid wraps around it.
    """
    for axis, n in zip(spatial_axes(psf), grid, strict=True):
        size = psf.shape[axis]
        psf = pad(psf, (0, 0) * (psf.ndim - 1 - axis) + (0, -size % n))
        if size > n:
            psf = psf.unflatten(axis, (-1, n)).sum(axis)
        psf = psf.roll(-(size // 2), axis)
    return rfft(psf)


def taps(spectrum: Tensor, grid: Sequence[int], size: Sequence[int]) -> Tensor:
    """The ``size`` samples around the origin of the filter with this spectrum; undoes ``transfer``."""
    kernel = spectrum  # an axis at a time, so that rows which are dropped are not transformed further
    for axis, n, k in zip(spatial_axes(kernel), grid, size, strict=True):
        kernel = (torch.fft.irfft if axis == kernel.ndim - 1 else torch.fft.ifft)(kernel, n, axis)
        kernel = kernel.index_select(axis, (torch.arange(k, device=kernel.device) - k // 2) % n)
    return kernel


def taper(like: Tensor, share: float | Sequence[float] = 0.5) -> Tensor:
    """A window ``(1, 1, *shape)`` that fades ``share`` of each axis at either end; 0.5 is Hann's."""
    window = like.new_ones((1,) * like.ndim)
    shares = share if isinstance(share, Sequence) else [share] * (like.ndim - 2)
    for axis, faded in enumerate(shares, 2):
        n = like.shape[axis]
        position = (torch.arange(n, dtype=like.dtype, device=like.device) + 0.5) / n
        rise = (torch.minimum(position, 1 - position) / faded).clamp_max(1)
        window = window * (rise * torch.pi / 2).sin().square().view(n, *(1,) * (like.ndim - 1 - axis))
    return window
