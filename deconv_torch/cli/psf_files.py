"""PSFs as files: one for each channel, with the size of their voxels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import io, psf
from ..errors import warn
from ..io.image import Array, lengths
from ..psf.geometry import as_shape
from ..psf.measured import window


@dataclass(frozen=True)
class Kernels:
    """One ``(h, w)`` or ``(d, h, w)`` array for each channel, and their ``pixel_size`` or ``{}``.

    Their pixels are ``oversampling`` times finer than the detector's. Those ``from_fits`` may be centred as
    astronomers centre them: between the two middle pixels of an even axis.
    """

    channels: Sequence[Array]
    pixel_size: dict[str, Any]
    oversampling: float = 1.0
    from_fits: bool = False

    @classmethod
    def read(cls, text: str, axes: str | None = None, index: int | None = None) -> "Kernels":
        """From a file's name or a model string."""
        name, colon, _ = text.partition(":")
        is_model = name.strip().lower() in psf.MODELS or (colon and len(name) > 1 and name.isalpha())
        if is_model and not Path(text).exists():
            if index is not None:
                raise ValueError(f"index={index} picks an image of a file, but {text} is a model")
            return cls([psf.parse(text).numpy()], {})
        file = io.read_psf(text, axes=axes, index=index)
        times, channels, planes, height, width = lengths(file)
        if times > 1:
            planar = file.metadata["stored_axes"].replace("T", "Z")
            advice = "" if "Z" in file.axes else f"; if they are planes, pass axes={planar}"
            raise ValueError(f"the PSF has {times} time points{advice}")
        stack = file.data.reshape(channels, *([planes] if planes > 1 else []), height, width)
        size, oversampling = file.metadata.get("pixel_size", {}), file.metadata.get("oversampling", 1.0)
        return cls(list(stack), size, oversampling, file.metadata["format"] == "FITS")

    @property
    def axes(self) -> str:
        return "ZYX"[-self.channels[0].ndim :]

    def map(self, change: Callable[[Array], Array]) -> "Kernels":
        return replace(self, channels=[change(kernel) for kernel in self.channels])

    def resampled(self, steps: dict[str, float]) -> "Kernels":
        """On voxels with these steps, in the unit of ``pixel_size``. Other axes stay as they are."""
        old = [self.pixel_size[axis] if axis in steps else 1.0 for axis in self.axes]
        new = [steps.get(axis, 1.0) for axis in self.axes]
        return replace(self._resampled(old, new), pixel_size=self.pixel_size | steps)

    def binned(self) -> "Kernels":
        """On the detector's pixels."""
        new = [1.0 if axis == "Z" else self.oversampling for axis in self.axes]
        steps = {axis: self.pixel_size[axis] * self.oversampling for axis in "YX" if axis in self.pixel_size}
        return replace(self._resampled([1.0] * len(new), new), pixel_size=self.pixel_size | steps)

    def _resampled(self, old: list[float], new: list[float]) -> "Kernels":
        source = self.map(_on_a_pixel) if self.from_fits else self
        changed = source.map(lambda kernel: psf.resample(kernel, voxel_size=old, to=new))
        return replace(changed, oversampling=1.0)

    def write(self, path: Path, overwrite: bool) -> None:
        """Save with sum 1, or in a picture format with the peak as white."""
        stack, axes = stacked(self.channels), "C" + self.axes
        if len(stack) == 1:
            stack, axes = stack[0], self.axes
        size = {key: value for key, value in self.pixel_size.items() if key in (*axes, "unit")}
        like = io.ImageFile(stack, axes, None, {"rgb": False} | ({"pixel_size": size} if size else {}))
        write_psf(path, like, overwrite)
        if size and path.suffix.lower() in (".png", ".jpg", ".jpeg", ".npy"):
            warn(f"{path}: this format cannot hold the voxel size; .tif, .fits and .zarr can")
        if self.oversampling != 1 and "X" not in size:
            warn(
                f"{path}: does not record that the PSF is oversampled {self.oversampling:g} times; "
                "give its own pixels' size with --voxel-size and --unit"
            )


def _on_a_pixel(kernel: Array) -> Array:
    """``kernel``, moved by half a pixel along Y or X if its light is centred between the middle two."""
    shape, centre = kernel.shape, np.array(kernel.shape) // 2 * 1.0
    core = np.maximum(kernel - kernel.max() / 2, 0.0)
    for axis in (-2, -1):
        offset = (core * np.indices(shape)[axis]).sum() / core.sum() - centre[axis]
        if kernel.shape[axis] % 2 == 0 and abs(offset + 0.5) < 0.25:
            centre[axis] -= 0.5
    if not (centre % 1).any():
        return kernel
    moved = window(kernel.astype(float), centre, tuple(np.add(shape, centre % 1 > 0)))
    return moved if kernel.min() < 0 else np.maximum(moved, 0)


def write_psf(path: str | Path, file: io.ImageFile, overwrite: bool) -> None:
    """Save PSFs as they are, or in a picture format with the peak as white."""
    peak = np.nanmax(file.data) if io.by_suffix(Path(path)).picture else 1
    io.write(path, file.data / peak, file, overwrite)


def stacked(kernels: Sequence[Array]) -> Array:
    """The kernels along a new first axis, padded to one shape."""
    shape = np.max([kernel.shape for kernel in kernels], axis=0)
    return np.stack([_padded(kernel, shape) for kernel in kernels])


def cropped(kernel: Array, size: int | Sequence[int]) -> Array:
    """``kernel`` cut or padded to ``size`` about its centre, with sum 1."""
    shape = np.array(as_shape(size, kernel.ndim))
    kernel = _padded(kernel, np.maximum(kernel.shape, shape))
    starts = np.array(kernel.shape) // 2 - shape // 2
    kernel = kernel[tuple(map(slice, starts, starts + shape))]
    return np.asarray(kernel / kernel.sum())


def _padded(kernel: Array, shape: Array) -> Array:
    """``kernel`` amid zeros, with its centre at the new ``size // 2``."""
    before = shape // 2 - np.array(kernel.shape) // 2
    return np.pad(kernel, list(zip(before, shape - kernel.shape - before, strict=True)))


def check_count(count: int, file: io.ImageFile) -> None:
    """Refuse a ``count`` of PSFs that does not suit the channels of ``file``."""
    if count not in (1, channels := io.length(file, "C")):
        raise ValueError(f"there are {count} PSFs for {channels} channel(s); give one, or one for each")


def spelt(pixel_size: dict[str, Any], axes: Sequence[str]) -> str:
    """Such as ``0.2 x 0.1 x 0.1 um``."""
    return f"{' x '.join(f'{pixel_size[axis]:.4g}' for axis in axes)} {pixel_size.get('unit', '')}".strip()
