"""What a layer is called with: an image, and a PSF or a blur physics of deepinv. No value is read."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backend.layout import Layout, as_tensor, psf_axes
from ..errors import warn
from ..operators.sampling import Stride
from ..psf import normalize

# deepinv's "reflect" omits the edge pixel, unlike ours, so like "replicate" its margin is solved for.
_BOUNDARIES = {"circular": "circular", "constant": "zero", "zeros": "zero", "valid": "valid"}


class ForwardModel(NamedTuple):
    """How an image was blurred. A ``boundary`` of ``"valid"`` makes the scene larger than the image."""

    psf: Tensor
    boundary: str
    stride: Stride


def arrange(image: Tensor, psf: Any, boundary: str, stride: Stride) -> tuple[Layout, Tensor, ForwardModel]:
    """The layout, the image as ``(B, C, *shape)``, and its forward model.

    A PSF is normalised to sum 1. A physics keeps its filter's sum, and brings its own boundary and stride.
    """
    physics = isinstance(psf, torch.nn.Module) and (hasattr(psf, "A") or hasattr(psf, "filter"))
    if physics:
        psf, boundary, stride = _model_of(psf)
    kernel = as_tensor(psf, "psf")
    layout, y = arrange_image(image, ndim := psf_axes(kernel))
    kernel = layout.psf(kernel)
    return layout, y, ForwardModel(kernel if physics else normalize(kernel, ndim), boundary, stride)


def arrange_image(image: Tensor, ndim: int) -> tuple[Layout, Tensor]:
    """The layout of an image with ``ndim`` spatial axes, and the image as ``(B, C, *shape)``."""
    if not isinstance(image, Tensor):
        raise TypeError(
            f"a layer takes tensors; got {type(image).__name__}. Use torch.as_tensor, or deconvolve"
        )
    # A network's feature maps are channels-first however narrow they are, so this is no error.
    narrow = not torch.compiler.is_compiling() and image.ndim > ndim + 1 and image.shape[-1] in (3, 4)
    if narrow and min(image.shape[-3:-1]) >= 16:
        warn(f"an image of shape {tuple(image.shape)} looks channels-last; a layer takes the channels first")
    return Layout.of(image, ndim, channel_axis=-ndim - 1 if image.ndim > ndim + 1 else None)


def _model_of(physics: Any) -> ForwardModel:
    name, psf = type(physics).__name__, getattr(physics, "filter", None)
    if not isinstance(psf, Tensor) or name in ("Upsampling", "DownsamplingMatlab"):
        raise TypeError(f"a layer takes a Blur, BlurFFT or Downsampling physics with a filter; got {name}")
    boundary = _BOUNDARIES.get(getattr(physics, "padding", "circular"), "unknown")
    return ForwardModel(psf, boundary, int(getattr(physics, "factor", 1)))


def like_input(result: Tensor, image: Tensor) -> Tensor:
    """``result`` in the dtype of a floating-point ``image``."""
    return result.to(image.dtype) if image.is_floating_point() else result


def is_empty(image: Any) -> bool:
    """Whether ``image`` is a batch without items."""
    return isinstance(image, Tensor) and image.ndim > 2 and image.shape[0] == 0


def with_one_item(x: Any) -> Any:
    """An empty batch with an item of ones. FFTs refuse empty tensors, and gradients must still arrive."""
    return torch.cat([x, x.new_ones(1, *x.shape[1:])]) if is_empty(x) else x
