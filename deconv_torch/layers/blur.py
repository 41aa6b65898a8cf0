"""Convolution as a layer."""

from torch import Tensor, nn

from ..operators.convolution import check_blur_boundary, convolve
from ..operators.sampling import Stride, strides, subsampled
from .arguments import arrange, is_empty, like_input, with_one_item


class Blur(nn.Module):
    """``blurred = layer(image, psf)``, differentiable in both, with the PSF normalised to sum 1.

    Args:
        psf: a module that returns the PSF, such as ``FreeFormPSF`` or ``ParametricPSF``. The layer then
            owns it, and is called with the image alone.
        boundary: ``"reflect"``, ``"circular"``, ``"zero"``, or ``"valid"`` for a smaller result.
        stride: keep every so many pixels of the result, from the first; one number, or one for each axis.
        check_finite: has no effect here. It is accepted so that all layers take it.

    Raises:
        ValueError: ``boundary`` or ``stride`` is invalid.
        TypeError: ``psf`` is not a module. A tensor goes into the call instead.

    Example:
        >>> import torch
        >>> import deconv_torch as dt
        >>> layer = dt.nn.Blur(dt.nn.ParametricPSF("gaussian", size=7, sigma=1.0), stride=2)
        >>> layer(torch.rand(4, 3, 32, 32)).shape
        torch.Size([4, 3, 16, 16])
    """

    stride: Stride = 1

    def __init__(
        self,
        psf: nn.Module | None = None,
        *,
        boundary: str = "reflect",
        stride: Stride = 1,
        check_finite: bool = True,
    ) -> None:
        super().__init__()
        check_blur_boundary(boundary)
        if psf is not None and not isinstance(psf, nn.Module):
            raise TypeError("psf must be a module such as FreeFormPSF; pass a tensor in the call instead")
        strides(stride)
        self.psf, self.boundary, self.stride = psf, boundary, stride

    def forward(self, image: Tensor, psf: Tensor | nn.Module | None = None) -> Tensor:
        """Blur ``image``. The arguments are those of the deconvolution layers.

        Args:
            image: ``(..., H, W)``, or ``(..., D, H, W)`` for a 3-D PSF.
            psf: as for ``TVDeconvolution.forward``; the layer's own PSF unless given.

        Returns:
            The blurred image. It has the input's shape, unless ``"valid"`` or a ``stride`` makes it smaller.

        Raises:
            TypeError: ``image`` is not a tensor.
            ValueError: there is no PSF, the shapes do not fit, or a physics pads in a way that this layer
                cannot.
        """
        if psf is None:
            if self.psf is None:
                raise ValueError("this layer has no PSF of its own: call it as layer(image, psf)")
            psf = self.psf()
        if is_empty(image):
            return self.forward(with_one_item(image), with_one_item(psf))[:0]
        layout, sharp, (kernel, boundary, stride) = arrange(image, psf, self.boundary, self.stride)
        if boundary == "unknown":
            raise ValueError("this physics pads in a way that Blur does not; call the physics itself")
        return like_input(layout.restore(subsampled(convolve(sharp, kernel, boundary), stride)), image)

    def extra_repr(self) -> str:
        return f"boundary={self.boundary!r}" + ("" if self.stride == 1 else f", stride={self.stride}")
