"""Blurring an image."""

from ..backend.layout import Array, Device
from ..measure.reading import read_psf
from ..operators.convolution import convolve
from ..operators.sampling import Stride, subsampled
from .inputs import read_image


def blur(
    image: Array,
    psf: Array,
    *,
    boundary: str = "reflect",
    stride: Stride = 1,
    channel_axis: int | None = None,
    device: Device = None,
) -> Array:
    """Convolve: result[i] = Σⱼ psf[j] · image[i − j + size // 2], with the PSF normalised to sum 1.

    Args:
        image: ``(..., H, W)``, or ``(..., D, H, W)`` for a 3-D PSF.
        psf: ``(h, w)``, ``(d, h, w)``, or ``(B or 1, C or 1, ...)`` of those.
        boundary: what lies outside the image: ``"reflect"`` (``b a | a b``), ``"circular"`` or ``"zero"``.
            ``"valid"`` assumes nothing and returns an image that is ``size − 1`` smaller.
        stride: keep every so many pixels of the result, from the first; one number, or one for each axis.
        channel_axis: the channels' axis, if it is not the one before the spatial axes.
        device: where to compute.

    Returns:
        The blurred image, which is NumPy for NumPy and a differentiable tensor for a tensor. It has the
        input's shape, unless ``"valid"`` or a ``stride`` makes it smaller.

    Raises:
        ValueError: the shapes do not fit, a pixel is not finite, the PSF is not finite or has no positive
            sum, or ``boundary``, ``stride`` or ``device`` is invalid.
        TypeError: an array does not hold real numbers.

    Example:
        >>> import torch
        >>> import deconv_torch as dt
        >>> point = torch.zeros(5, 5)
        >>> point[2, 2] = 8
        >>> dt.blur(point, torch.tensor([[1.0, 2.0, 1.0]]))[2].round()
        tensor([0., 2., 4., 2., 0.])
    """
    kernel, ndim = read_psf(psf)
    layout, sharp = read_image(image, ndim, None, "unknown", channel_axis, device, False, "auto")
    blurred = convolve(sharp.image, layout.psf(kernel), boundary)
    return layout.export(layout.restore(subsampled(blurred, stride)))
