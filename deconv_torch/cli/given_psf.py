"""The PSF that ``--psf`` names."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from .. import io, psf
from ..errors import warn
from ..io._image import length
from ..tasks.inputs import read_psf
from .capture import Array, Part
from .options import PSFOptions

_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "nm": 1e-9} | dict.fromkeys(
    ("um", "µm", "μm", "micron", "microns", "micrometer", "\\u00b5m"), 1e-6
)


class GivenPSF:
    """One PSF, or one for each channel, read and checked once for a whole batch.

    Without ``--psf`` it is the one that a model has ``learned``.
    """

    def __init__(self, options: PSFOptions, learned: Tensor | None = None) -> None:
        files = [_read(text, options.psf_axes) for text in options.psf or ()]
        if not files:
            if learned is None:
                raise ValueError("Missing option '--psf'.")
            files = [io.ImageFile(learned.cpu().numpy(), "YX")]
        self.pixel_sizes = [file.metadata["pixel_size"] for file in files if "pixel_size" in file.metadata]
        kernels = [kernel for file in files for kernel in _channels(file)]
        if len({kernel.ndim for kernel in kernels}) > 1:
            raise ValueError("the PSFs must be all 2-D or all 3-D")
        self.ndim = kernels[0].ndim
        if options.prepare_psf:
            kernels = [psf.prepare(kernel) for kernel in kernels]
        shape = np.max([kernel.shape for kernel in kernels], axis=0)
        self.kernels = np.stack([_padded(kernel, shape) for kernel in kernels])[None]
        read_psf(self.kernels)

    def of(self, part: Part) -> Array:
        """The PSF for ``part``, ``(1, C or 1, *size)``."""
        for size in self.pixel_sizes:
            self._compare(size, part.file.metadata.get("pixel_size", {}))
        count, channels = self.kernels.shape[1], length(part.file, "C")
        if count not in (1, channels):
            raise ValueError(f"there are {count} PSFs for {channels} channel(s); give one, or one for each")
        return self.kernels if count == 1 else self.kernels[:, part.channels]

    def _compare(self, ours: dict[str, Any], theirs: dict[str, Any]) -> None:
        axes = [axis for axis in "ZYX"[-self.ndim :] if axis in ours and axis in theirs]
        units = [_METRES.get(str(size.get("unit")).lower()) for size in (ours, theirs)]
        ratio = units[0] / units[1] if units[0] and units[1] else 1.0
        if not all(math.isclose(ours[axis] * ratio, theirs[axis], rel_tol=0.02) for axis in axes):
            first, second = (
                f"{' x '.join(f'{size[axis]:.4g}' for axis in axes)} {size.get('unit', '')}".strip()
                for size in (ours, theirs)
            )
            warn(
                f"the PSF's voxels are {first} but the image's are {second} ({''.join(axes)}); "
                "the PSF is used as it is, so resample it to the image's voxels"
            )


def _read(text: str, axes: str | None) -> io.ImageFile:
    name, colon, _ = text.partition(":")
    is_model = name.strip().lower() in psf.MODELS or (colon and len(name) > 1 and name.isalpha())
    if not is_model or Path(text).exists():
        return io.read_psf(text, axes=axes)
    kernel = psf.parse(text).numpy()
    return io.ImageFile(kernel, "ZYX"[-kernel.ndim :])


def _channels(file: io.ImageFile) -> Array:
    """``(C, h, w)`` or ``(C, d, h, w)``."""
    times, channels, planes, height, width = (length(file, axis) for axis in "TCZYX")
    if times > 1:
        raise ValueError(f"the PSF has {times} time points; if they are planes, pass --psf-axes ZYX")
    return file.data.reshape(channels, *([planes] if planes > 1 else []), height, width)


def _padded(kernel: Array, shape: Array) -> Array:
    """``kernel`` amid zeros, with its centre at the new ``size // 2``."""
    before = shape // 2 - np.array(kernel.shape) // 2
    return np.pad(kernel, list(zip(before, shape - kernel.shape - before, strict=True)))
