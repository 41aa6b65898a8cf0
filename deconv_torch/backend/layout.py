"""Between users' arrays and the ``(B, C, *shape)`` tensors that solvers take."""

import math
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

from ..errors import warn
from .batch import fold_channels

Array = Tensor | npt.NDArray[Any]
Device = torch.device | str | None


def as_tensor(value: Any, name: str) -> Tensor:
    """``value`` as a tensor of float64 if it is that, else of float32."""
    if isinstance(value, np.ma.MaskedArray):
        raise TypeError(f"{name} is a masked array; pass its data, and mask=~array.mask")
    if isinstance(value, (str, PathLike)):
        model = ", and psf.parse makes a model's" if name == "psf" else ""
        raise TypeError(f"{name} must hold numbers; got {value!r}. io.read(path).data gives a file's{model}")
    if isinstance(value, torch.nn.Module):
        raise TypeError(f"{name} must hold numbers; got a {type(value).__name__}. Call it for them")
    if not isinstance(value, Tensor):
        array = np.asarray(value)
        if array.dtype.kind not in "buif":
            raise TypeError(f"{name} must hold real numbers; got {type(value).__name__} of {array.dtype}")
        wide = array.dtype.kind == "f" and array.dtype.itemsize >= 8
        return torch.from_numpy(np.require(array, np.float64 if wide else np.float32, ["C", "W"]))
    if value.is_complex():
        raise TypeError(f"{name} must hold real numbers; got {value.dtype}")
    return value if value.dtype == torch.float64 else value.float()


def psf_axes(psf: Tensor) -> int:
    """The number of spatial axes of a PSF."""
    if not 2 <= psf.ndim <= 5 or psf.numel() == 0:
        raise ValueError(
            f"psf must be (h, w), (d, h, w) or (B or 1, C or 1, ...) of those; got {tuple(psf.shape)}"
        )
    return psf.ndim if psf.ndim < 4 else psf.ndim - 2


@dataclass(frozen=True)
class Layout:
    """How an image came in, so that what goes with it is arranged alike and results go back the same way.

    Attributes:
        given: the shape as given.
        leading: the axes before the spatial ones, the channels last.
        batched: ``(B, C, *shape)``.
        deep: whether it came as integers of 16 or 32 bits, as a scientific detector's values do.
    """

    given: tuple[int, ...]
    leading: tuple[int, ...]
    batched: tuple[int, ...]
    channel_axis: int | None
    numpy: bool
    home: torch.device
    device: torch.device
    dtype: torch.dtype
    deep: bool

    @classmethod
    def of(
        cls, image: Array, ndim: int, *, channel_axis: int | None = None, device: Device = None
    ) -> tuple["Layout", Tensor]:
        """The layout of an image with ``ndim`` spatial axes, and the image as ``(B, C, *shape)``."""
        x = as_tensor(image, "image")
        given = tuple(x.shape)
        if x.ndim < ndim + (channel_axis is not None) or x.numel() == 0:
            channels = "" if channel_axis is None else " and a channel axis"
            raise ValueError(f"a {ndim}-D PSF needs an image with {ndim} axes{channels}; got shape {given}")
        if channel_axis is None and x.ndim >= 3 and given[-1] <= 4 < min(given[-3:-1]):
            raise ValueError(
                f"an image of shape {given} looks channels-last: pass channel_axis=-1 "
                f"(or channel_axis={-ndim - 1} if it really is that narrow)"
            )
        if channel_axis is not None:
            if not -x.ndim <= channel_axis < x.ndim:
                raise ValueError(f"channel_axis={channel_axis} is not an axis of shape {given}")
            x = x.movedim(channel_axis, -ndim - 1)
        leading = tuple(x.shape[:-ndim])
        batched = (math.prod(leading[:-1]), math.prod(leading[-1:]), *x.shape[-ndim:])
        target = x.device if device is None else available(device)
        if isinstance(image, Tensor):
            numpy, deep = False, image.dtype in (torch.int16, torch.uint16, torch.int32, torch.uint32)
        else:
            numpy, deep = True, np.asarray(image).dtype.name in ("int16", "uint16", "int32", "uint32")
        layout = cls(given, leading, batched, channel_axis, numpy, x.device, target, x.dtype, deep)
        return layout, x.reshape(batched).to(target).contiguous()

    def psf(self, psf: Tensor) -> Tensor:
        """A PSF as ``(B or 1, C or 1, *size)``."""
        psf = psf.to(self.device, self.dtype)
        if psf.ndim == 3 and len(self.given) == 4 and not torch.compiler.is_compiling():
            self._warn_if_not_a_volume(tuple(psf.shape))
        psf = psf[None, None] if psf.ndim < 4 else psf
        if any(n not in (1, m) for n, m in zip(psf.shape[:2], self.batched[:2], strict=True)):
            raise ValueError(
                f"a PSF of shape {tuple(psf.shape)} does not fit {self.batched[0]} image(s) "
                f"of {self.batched[1]} channel(s)"
            )
        return psf

    def _warn_if_not_a_volume(self, shape: tuple[int, ...]) -> None:
        """A PSF of three axes is a volume's. But on ``(B, C, H, W)``, B or C planes are likely 2-D PSFs."""
        count, (images, channels), size = shape[0], self.batched[1:3], shape[1:]
        meant = [f"{(count, 1, *size)} for one PSF an image"] * (count == images and count * channels > 1)
        meant += [f"{(1, count, *size)} for one PSF a channel"] * (count == channels > 1)
        if meant:
            warn(
                f"a PSF of shape {shape} is read as 3-D, and the image of shape {self.given} as volumes; "
                f"pass the shape {' or '.join(meant)}, or {(1, 1, *shape)} if it is a volume's"
            )

    def alongside(self, value: Any, name: str) -> Tensor:
        """A number, one for each image or a per-pixel map, to broadcast against ``(B, C, *shape)``."""
        x = as_tensor(value, name).to(self.device, self.dtype)
        spatial = self.batched[2:]
        if x.numel() == 1:
            return x.reshape((1,) * len(self.batched))
        if x.shape == spatial:
            return x[None, None]
        for shape, axes in (self.leading, self.batched[:2]), (self.leading[:-1], (self.batched[0], 1)):
            if x.shape == shape:
                return x.reshape(*axes, *(1,) * len(spatial))
        sizes = zip(x.shape[::-1], self.given[::-1], strict=False)
        if not 1 < x.ndim <= len(self.given) or any(n not in (1, m) for n, m in sizes):
            raise ValueError(f"{name} of shape {tuple(x.shape)} does not fit an image of shape {self.given}")
        x = x.reshape((1,) * (len(self.given) - x.ndim) + x.shape)
        x = x if self.channel_axis is None else x.movedim(self.channel_axis, -len(spatial) - 1)
        extent = x.shape[-len(spatial) :]
        return x.expand(*self.leading, *extent).reshape(*self.batched[:2], *extent)

    def fold_channels(self, x: Tensor) -> Tensor:
        """``fold_channels`` for this image's batch and channels."""
        return fold_channels(x, self.batched[:2])

    def restore(self, x: Tensor) -> Tensor:
        """``(B, C, *shape)`` with the axes that the image came with."""
        spatial = x.shape[2:]
        x = x.reshape(*self.leading, *spatial)
        x = x if self.channel_axis is None else x.movedim(-len(spatial) - 1, self.channel_axis)
        return x.contiguous()

    def export(self, x: Tensor) -> Array:
        """``x`` as the kind of array that the image came as."""
        return x.detach().cpu().numpy() if self.numpy else x.to(self.home)


def available(device: torch.device | str) -> torch.device:
    """``device``, if this machine has it."""
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError) as error:
        cause = str(error).partition("\n")[0].partition(". ")[0]
        raise ValueError(f"device {str(device)!r} is not available: {cause}") from error
