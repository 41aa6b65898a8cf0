"""Convolution as a layer."""

from torch import Tensor, nn

from ..core.fusion import untraced
from ..operators.convolution import check_blur_boundary, convolve
from .base import arrange, like_input


class Blur(nn.Module):
    """``blurred = layer(image, psf)``, differentiable in both, with the PSF normalised to sum 1.

    Args:
        psf: a module that returns the PSF, such as ``FreeFormPSF`` or ``ParametricPSF``. The layer then
            owns it, and is called with the image alone.
        boundary: ``"reflect"``, ``"circular"``, ``"zero"``, or ``"valid"`` for a smaller result.
    """

    def __init__(self, psf: nn.Module | None = None, *, boundary: str = "reflect") -> None:
        super().__init__()
        check_blur_boundary(boundary)
        if psf is not None and not isinstance(psf, nn.Module):
            raise TypeError("psf must be a module such as FreeFormPSF; pass a tensor in the call instead")
        self.psf, self.boundary = psf, boundary

    @untraced
    def forward(self, image: Tensor, psf: Tensor | None = None) -> Tensor:
        if psf is None:
            if self.psf is None:
                raise ValueError("this layer has no PSF of its own: call it as layer(image, psf)")
            psf = self.psf()
        layout, sharp, kernel = arrange(image, psf)
        return like_input(layout.restore(convolve(sharp, kernel, self.boundary)), image)

    def extra_repr(self) -> str:
        return f"boundary={self.boundary!r}"
