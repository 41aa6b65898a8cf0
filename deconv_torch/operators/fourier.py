"""Real FFTs over the spatial axes of ``(B, C, *grid)`` tensors."""

import functools
import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..backend.internals import has_tangent, tracked, transforming
from .base import spatial_axes, times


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
        return irfft(cotangent / multiplicity(ctx.grid[-1], cotangent), ctx.grid, divided=True)


def rfft(x: Tensor) -> Tensor:
    """The half spectrum of ``x``."""
    # A cotangent need not be Hermitian, and only the CPU's inverse is known to accept that.
    taped = x.is_cpu and x.requires_grad and torch.is_grad_enabled()
    if taped and not (torch.compiler.is_compiling() or transforming() or has_tangent(x)):
        return cast(Tensor, _RealFFT.apply(x))
    if not torch.compiler.is_compiling() and 0 in x.stride():  # older torch's MKL refuses a zero stride
        x = x.clone(memory_format=torch.contiguous_format)
    return cast(Tensor, torch.fft.rfftn(x, dim=spatial_axes(x)))


def irfft(spectrum: Tensor, grid: Sequence[int], *, divided: bool = False) -> Tensor:
    """The image on ``grid`` that has this half spectrum.

    A spectrum that is ``divided`` by the count of pixels already saves a pass over the image.
    """
    norm = "forward" if divided else "backward"
    if not _cache_conflicts(spectrum, grid):
        return cast(Tensor, torch.fft.irfftn(spectrum, tuple(grid), spatial_axes(spectrum), norm))
    columns = torch.fft.ifft(spectrum, dim=2, norm=norm).mT
    spaced = columns.new_empty(*columns.shape[:3], grid[0] + 8)[..., : grid[0]].copy_(columns)
    return cast(Tensor, torch.fft.irfft(spaced.mT, grid[1], norm=norm))


def _cache_conflicts(spectrum: Tensor, grid: Sequence[int]) -> bool:
    """Whether it pays to space the columns out between the two passes of an inverse.

    Torch leaves them a height apart. At a multiple of 512, all of a row then falls into one set of a CPU's
    cache, and the second pass takes up to four times as long.
    """
    large = len(grid) == 2 and grid[0] % 512 == 0 and grid[1] >= 256
    return large and spectrum.is_cpu and not torch.compiler.is_compiling() and not tracked(spectrum)


def complex_type(x: Tensor) -> torch.dtype:
    """The complex type of the precision of ``x``."""
    return torch.promote_types(x.dtype, torch.complex64)


def power(spectrum: Tensor) -> Tensor:
    """The squared magnitude, with a finite gradient at zero."""
    return torch.addcmul(spectrum.real.square(), spectrum.imag, spectrum.imag)


def multiplicity(n: int, like: Tensor) -> Tensor:
    """How often each column of a half spectrum occurs in the whole, for a last axis of length ``n``.

    It is 1 or 2, ``(n // 2 + 1,)``, real, with the precision and device of ``like``.
    """
    return cast(Tensor, _copies(torch.arange(n // 2 + 1, device=like.device), n).to(like.real.dtype))


def _copies(indices: Tensor | np.ndarray, n: int) -> Any:
    return 1 + (2 * indices % n != 0)


def spectral_mean(half: Tensor, grid: Sequence[int]) -> Tensor:
    """The mean over all frequencies of ``grid`` of real values on its half spectrum; the axes are kept."""
    return (half * multiplicity(grid[-1], half)).sum(tuple(range(-len(grid), 0)), True) / math.prod(grid)


def frequencies(grid: Sequence[int], like: Tensor) -> Tensor:
    """The frequency of each entry of a half spectrum, in cycles a pixel: ``(*half grid, axes)``."""
    axes = [torch.fft.fftfreq(n, dtype=like.dtype) for n in grid[:-1]]
    axes.append(torch.fft.rfftfreq(grid[-1], dtype=like.dtype))
    return torch.stack(torch.meshgrid(*(axis.to(like) for axis in axes), indexing="ij"), -1)


def multiply(x: Tensor, gain: Tensor) -> Tensor:
    """Filter ``x`` with a gain per frequency."""
    return irfft(times(rfft(x), gain), x.shape[2:])


def transfer(psf: Tensor, grid: Sequence[int]) -> Tensor:
    """The transfer function on ``grid`` of a PSF ``(B, C, *size)`` whose centre is ``size // 2``.

    A PSF larger than the grid wraps around it.
    """
    axes = list(zip(spatial_axes(psf), grid, psf.shape[2:], strict=True))
    if _prefers_matrix(psf, psf.shape[2:]):
        spectrum = psf.to(complex_type(psf))
        for axis, n, k in reversed(axes):
            spectrum = _dft(spectrum, axis, n, k, inverse=False)
        return spectrum
    if all(k <= n for _, n, k in axes):
        padded = pad(psf, [width for _, n, k in reversed(axes) for width in (0, n - k)])
        return rfft(padded.roll([-(k // 2) for *_, k in axes], spatial_axes(psf)))
    for axis, n, k in axes:
        empty = psf.new_zeros(*psf.shape[:axis], n, *psf.shape[axis + 1 :])
        psf = empty.index_add(axis, _places(k, n, psf.device), psf)
    return rfft(psf)


def taps(spectrum: Tensor, grid: Sequence[int], size: Sequence[int]) -> Tensor:
    """The ``size`` samples around the origin of the filter with this spectrum; undoes ``transfer``."""
    kernel = spectrum  # an axis at a time, so that rows which are dropped are not transformed further
    for axis, n, k in zip(spatial_axes(kernel), grid, size, strict=True):
        if _prefers_matrix(kernel, size):
            kernel = _dft(kernel, axis, n, k, inverse=True)
        else:
            kernel = (torch.fft.irfft if axis == kernel.ndim - 1 else torch.fft.ifft)(kernel, n, axis)
            if 1 < k <= n:
                before, after = kernel.narrow(axis, n - k // 2, k // 2), kernel.narrow(axis, 0, k - k // 2)
                kernel = torch.cat([before, after], axis)
            else:
                kernel = kernel.index_select(axis, _places(k, n, kernel.device))
    return kernel.real.contiguous()


def _places(k: int, n: int, device: torch.device) -> Tensor:
    return (torch.arange(k, device=device) - k // 2) % n


def _prefers_matrix(x: Tensor, size: Sequence[int]) -> bool:
    """Whether a filter is so short that a matrix beats an FFT. A GPU may round matrix products coarsely."""
    return x.is_cpu and max(size) <= 48 and not torch.compiler.is_compiling()


def _dft(x: Tensor, axis: int, n: int, k: int, *, inverse: bool) -> Tensor:
    """Along ``axis``, from k samples around the origin to n frequencies (half on the last axis), or back."""
    last = axis == x.ndim - 1
    matrix = torch.from_numpy(_dft_matrix(n, k, x.element_size(), last, inverse))
    if last:
        return x @ matrix.T
    rows = x.flatten(axis + 1)
    return (matrix.expand(*rows.shape[:-2], -1, -1) @ rows).view(*x.shape[:axis], -1, *x.shape[axis + 1 :])


@functools.lru_cache(64)
def _dft_matrix(n: int, k: int, width: int, half: bool, inverse: bool) -> np.ndarray:
    """The matrix of ``_dft``. It is cached in NumPy, since a tensor would keep, say, inference mode."""
    indices = np.arange(n // 2 + 1 if half else n)
    waves = np.exp(-2j * np.pi * np.arange(n) / n)[np.outer(indices, np.arange(k) - k // 2) % n]
    if inverse:
        waves = waves.conj().T * (_copies(indices, n) if half else 1) / n
    return np.ascontiguousarray(waves, f"c{width}")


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
