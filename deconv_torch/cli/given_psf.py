"""The PSF that ``--psf`` names."""

import math
import re
import warnings
from typing import Any

from torch import Tensor

from .. import io, psf
from ..errors import warn
from ..io.image import Array
from ..measure.reading import read_psf
from .auto_psf import AutoPSF, is_auto
from .flags import PSFOptions
from .input_file import Part
from .psf_files import Kernels, check_count, spelt, stacked

_SAME = 0.02  # Voxel sizes that differ by less than this share count as equal.
_IMPLAUSIBLE = 10  # If they differ by more than this factor, one of them is probably wrong.


def open_psf(
    options: PSFOptions,
    learned: Tensor | None = None,
    *,
    noisy: bool = False,
    saturation: float | None = None,
) -> "GivenPSF | AutoPSF":
    """What supplies each image's PSF."""
    if any(map(is_auto, options.psf or ())):
        return AutoPSF(options, saturation)
    return GivenPSF(options, learned, noisy=noisy)


class GivenPSF:
    """One PSF, or one for each channel, read and checked once for a whole batch.

    Without ``--psf`` it is the one that a model has ``learned``. A ``noisy`` one is left to its task
    to check.
    """

    def __init__(self, options: PSFOptions, learned: Tensor | None = None, *, noisy: bool = False) -> None:
        files = _read_all(options)
        if not files:
            if learned is None:
                raise ValueError("Missing option '--psf'.")
            files = [Kernels([learned.cpu().numpy()], {})]
        if len({file.axes for file in files}) > 1:
            raise ValueError("the PSFs must be all 2-D or all 3-D")
        self.ndim = len(files[0].axes)
        self.files = [file.map(psf.prepare) for file in files] if options.prepare_psf else files
        self.resample = options.resample_psf
        self.kernels = _together(self.files)
        self.chosen: dict[str, Any] = {}
        if not noisy:
            read_psf(self.kernels)

    def of(self, part: Part) -> Array:
        """The PSF for ``part``, on its voxels: ``(1, C or 1, *size)``."""
        return self.matching(part.file, part.channels)

    def matching(self, file: io.ImageFile, chosen: slice = slice(None)) -> Array:
        """The PSF for the ``chosen`` channels of ``file``, whose values are not read."""
        check_count(self.kernels.shape[1], file)
        kernels = self.on_voxels(file.metadata)
        return kernels if kernels.shape[1] == 1 else kernels[:, chosen]

    def on_voxels(self, metadata: dict[str, Any]) -> Array:
        """All the PSFs, on the voxels of a file with this ``metadata``."""
        if not self.resample:
            return self.kernels
        return _together([_on_voxels(file, self.pixel_size(metadata)) for file in self.files])

    def pixel_size(self, metadata: dict[str, Any]) -> dict[str, Any]:
        """That of a file with this ``metadata``, or ``{}``."""
        return dict(metadata.get("pixel_size", {}))


def _read_all(options: PSFOptions) -> list[Kernels]:
    texts, indices = options.psf or [], options.psf_index or []
    if indices and len(indices) not in ((1, len(texts)) if texts else ()):
        raise ValueError(
            f"there are {len(indices)} of --psf-index for {len(texts)} of --psf; give one, or one for each"
        )
    each = indices * len(texts) if indices else [None] * len(texts)
    return [_read(text, options.psf_axes, index) for text, index in zip(texts, each, strict=False)]


def _read(text: str, axes: str | None, index: int | None) -> Kernels:
    """`Kernels.read`, with advice that names the PSF's options and not the image's."""

    def reworded(message: object) -> str:
        text = re.sub(r"; raise max_bytes.*", "", str(message))
        return re.sub(r"(?<=[\s(])(?=(?:index|axes)=)|^(?=(?:index|axes)=)", "psf_", text)

    with warnings.catch_warnings(record=True) as caught:
        try:
            kernels = Kernels.read(text, axes, index)
        except ValueError as error:
            raise ValueError(reworded(error)) from error
    for warning in caught:
        warn(reworded(warning.message))
    return kernels


def _together(files: list[Kernels]) -> Array:
    return stacked([kernel for file in files for kernel in file.channels])[None]


def _on_voxels(file: Kernels, theirs: dict[str, Any]) -> Kernels:
    """The PSFs on the image's voxels: by the sizes that both files give, or else by the oversampling."""
    ours, factor = file.pixel_size, file.oversampling
    axes = [axis for axis in file.axes if axis in ours and axis in theirs]
    steps = io.steps_in(theirs, ours.get("unit", "pixel")) if axes else None
    if steps is None and factor != 1:
        warn(
            f"the PSF is oversampled {factor:g} times, so it was binned to the detector's pixels; "
            "--no-resample-psf uses it as it is"
        )
        return file.binned()
    if not axes:
        return file
    both = f"the PSF's {''.join(axes)} voxels are {spelt(ours, axes)} but the image's {spelt(theirs, axes)}"
    if steps is None:
        warn(f"{both}; these units cannot be compared, so the PSF is used as it is")
        return file
    steps = {axis: steps[axis] for axis in axes if not math.isclose(steps[axis], ours[axis], rel_tol=_SAME)}
    if not steps and factor != 1:
        # Some programs state the detector's pixel size on a finer PSF, and some images are drizzled finer.
        warn(
            f"the PSF says that it is oversampled {factor:g} times, yet states the image's own pixel size, "
            "so it is used as it is; if that size is the detector's, remove it from the PSF's header"
        )
    if not steps:
        return file
    if any(not 1 / _IMPLAUSIBLE <= steps[axis] / ours[axis] <= _IMPLAUSIBLE * factor for axis in steps):
        raise ValueError(
            f"{both}, over {_IMPLAUSIBLE} times apart; if one is wrong, pass --no-resample-psf, "
            "and otherwise resample with deconv psf prepare"
        )
    warn(f"{both}, so the PSF was resampled; --no-resample-psf uses it as it is")
    return file.resampled(steps)
