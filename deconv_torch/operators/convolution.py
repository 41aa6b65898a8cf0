"""FFT convolution in two and three dimensions."""

from collections.abc import Sequence

from torch import Tensor
from torch.nn.functional import pad

from .base import Field, Operator, spatial_axes
from .domain import Domain
from .fourier import irfft, multiply, power, rfft, taps, transfer


class Convolution(Operator):
    """Circular convolution, (A x)[i] = Σⱼ psf[j] · x[i − j + size // 2].

    Calling it on ``(B, C, *grid)`` returns a ``Field`` with one tensor of that shape. The PSF is not
    normalised.

    Args:
        psf: ``(B or 1, C or 1, *size)``.
        grid: the spatial shape of the images.
    """

    def __init__(self, psf: Tensor, grid: Sequence[int]) -> None:
        self.transfer = transfer(psf, grid)

    def __call__(self, x: Tensor) -> Field:
        return (multiply(x, self.transfer),)

    def adjoint(self, z: Field) -> Tensor:
        return multiply(z[0], self.transfer.conj())

    def gram(self, like: Tensor) -> Tensor:
        return power(self.transfer)


class FrameConvolution(Convolution):
    """One scene ``(B, 1, *grid)`` blurred by each of F PSFs ``(1, F, *size)``, as ``(B, F, *grid)``."""

    def adjoint(self, z: Field) -> Tensor:
        return irfft(self.adjoint_spectrum(z[0]), z[0].shape[2:])

    def adjoint_spectrum(self, frames: Tensor) -> Tensor:
        """The half spectrum of the adjoint."""
        return (rfft(frames) * self.transfer.conj()).sum(1, keepdim=True)

    def gram(self, like: Tensor) -> Tensor:
        return power(self.transfer).sum(1, keepdim=True)


class Blur:
    """Convolution under a boundary model, with exact adjoints in the image and in the PSF.

    Calling it on a sharp image returns the blurred one, ``(B, C, *shape)``. The PSF is not normalised.

    Args:
        psf: ``(B or 1, C or 1, *size)``.
        shape: the spatial shape of the blurred image.
        boundary: see ``Domain``. Under ``"unknown"`` the sharp image is ``size − 1`` larger than the
            blurred one (a "valid" convolution); otherwise the two have one shape.

    Raises:
        ValueError: ``boundary`` is unknown.
    """

    def __init__(self, psf: Tensor, shape: Sequence[int], boundary: str = "reflect") -> None:
        self.psf_shape = psf.shape
        self.domain = Domain(shape, psf.shape[2:], boundary)
        self.convolution = Convolution(psf, self.domain.grid)

    def __call__(self, sharp: Tensor) -> Tensor:
        """Return psf ∗ sharp, ``(B, C, *shape)``."""
        return self.domain.crop(self.convolution(self._on_grid(sharp))[0])

    def adjoint(self, blurred: Tensor) -> Tensor:
        """Return the x with ⟨x, sharp⟩ = ⟨blurred, psf ∗ sharp⟩ for every sharp image."""
        x = self.convolution.adjoint((self.domain.embed(blurred),))
        return self.domain.visible(x) if self.domain.boundary == "unknown" else self.domain.fold(x)

    def psf_adjoint(self, sharp: Tensor, blurred: Tensor) -> Tensor:
        """Return the k with ⟨k, psf⟩ = ⟨blurred, psf ∗ sharp⟩ for every PSF of this shape."""
        correlation = rfft(self.domain.embed(blurred)) * rfft(self._on_grid(sharp)).conj()
        return taps(correlation, self.domain.grid, self.psf_shape[2:]).sum_to_size(self.psf_shape)

    def _on_grid(self, sharp: Tensor) -> Tensor:
        if self.domain.boundary != "unknown":
            return self.domain.extend(sharp)
        spare = [g - n for g, n in zip(self.domain.grid, self.domain.scene, strict=True)]
        return pad(sharp, [width for after in reversed(spare) for width in (0, after)])


def check_blur_boundary(boundary: str) -> None:
    """Refuse a boundary that ``convolve`` does not know."""
    if boundary not in ("reflect", "circular", "zero", "valid"):
        raise ValueError(f"boundary must be one of reflect, circular, zero, valid; got {boundary!r}")


def convolve(sharp: Tensor, psf: Tensor, boundary: str) -> Tensor:
    """Blur ``(B, C, *shape)`` once. Under ``"valid"`` the result is ``size − 1`` smaller."""
    check_blur_boundary(boundary)
    shape, size = tuple(sharp.shape[2:]), tuple(psf.shape[2:])
    if boundary == "valid":
        if any(k > n for n, k in zip(shape, size, strict=True)):
            raise ValueError(f'boundary="valid" leaves nothing of an image {shape} under a PSF {size}')
        shape, boundary = tuple(n - k + 1 for n, k in zip(shape, size, strict=True)), "unknown"
    blurred = Blur(psf, shape, boundary)(sharp)
    # If neither factor is negative, a value below zero is the FFT's rounding. Undo it, but keep derivatives.
    first, second = (x.detach().amin(spatial_axes(x), keepdim=True) >= 0 for x in (sharp, psf))
    return blurred - blurred.detach().clamp_max(0) * (first & second)
