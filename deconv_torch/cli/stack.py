"""Several files, or one that holds a sequence, as a single stack of images."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import io
from ..checks import given
from ..io.image import Array, squeezed
from . import paths
from .batch import check_report
from .flags import Files
from .input_file import InputFile, write_result
from .psf_files import write_psf

# The metadata of the first file that the results keep, besides the pixel size.
_OF_CHANNELS = ("rgb", "channel_names", "channel_colours", "optics")
_OF_VALUES = ("sensor", "camera_to_srgb", "no_data", "premultiplied")


class Stack:
    """Every time point and Z plane of the files that ``arguments`` name, in order.

    Attributes:
        images: ``(F, C, H, W)``.
        mask: true where a pixel is valid; ``None`` if all are.
        blank: true in the blank planes and areas, which stay NaN.
        absent: true at the transparent and no-data pixels, which are saved as they were.
        not_blank: for each image, whether all its channels have a pixel with a value.
        for_task: the keywords that the task takes with ``images``.
    """

    def __init__(self, arguments: Sequence[str], files: Files, also_read: Sequence[str | None] = ()) -> None:
        self.files, self.also_read = files, paths.existing(*also_read, files.mask)
        self.sources = [path for one in arguments for path in paths.expand(one, also_read=self.also_read)]
        input_files = [InputFile(path, _as_sequence(path, files), 2) for path in self.sources]
        self.for_task: dict[str, Any] = {"channel_axis": 1, "progress": not files.quiet}
        self.for_task |= input_files[0].for_task
        self.file, first = input_files[0].file, _frames(input_files[0].data)
        for path, input_file in zip(self.sources, input_files, strict=True):
            images = _frames(input_file.data)
            if (images.shape[1:], images.dtype) != (first.shape[1:], first.dtype):
                raise ValueError(
                    f"{path}: holds {images.dtype} images of shape {images.shape[1:]}, but "
                    f"{self.sources[0]} holds {first.dtype} of {first.shape[1:]}"
                )
        parts = [(x.values(), x.data, x.valid, x.blank, x.absent, _opacity(x)) for x in input_files]
        self.images, self.stored, valid, self.blank, self.absent, opacity = (
            np.concatenate([_frames(array) for array in arrays]) for arrays in zip(*parts, strict=True)
        )
        self.mask = None if valid.all() else valid
        self.opacity = None if opacity.min() == 1 else opacity
        self.not_blank: Array = ~np.any((self.blank | self.absent).all((2, 3)), axis=1)

    def with_blanks(self, restored: Array) -> Array:
        """All images, from the results for those that are ``not_blank``."""
        whole = np.full(self.images.shape, np.nan, restored.dtype)
        whole[self.not_blank] = restored
        return np.where(self.blank, np.nan, whole)

    def check(self, outputs: Sequence[tuple[str | None, Array, bool]], others: Sequence[Path] = ()) -> None:
        """Refuse, before the work, any ``(path, data of its shape, whether a PSF)`` that would fail."""
        names = filter(None, (self.files.report, *(name for name, _, _ in outputs)))
        paths.refuse_clashes([(Path(name), None) for name in names], self.sources, [*self.also_read, *others])
        check_report(self.files.report, self.files)
        for name, data, is_psf in outputs:
            if name is None:
                continue
            if name.endswith("/") or Path(name).is_dir():
                raise ValueError(f"{name}: is a folder; all inputs give one result, so name a file")
            dtype = None if is_psf else self.files.dtype
            io.check_writable(name, self._like(data, is_psf), self.files.overwrite, dtype=dtype)

    def write(self, path: str, images: Array) -> None:
        """Save images ``(F, C, H, W)``. In one that fuses all frames, a pixel is absent if it is in all."""
        absent = self.absent if len(images) > 1 else np.all(self.absent, axis=0)
        write_result(path, images, self._like(images, is_psf=False), absent, self.files, self.files.dtype)

    def write_psfs(self, path: str, psfs: Array) -> None:
        """Save PSFs ``(F, 1, h, w)``."""
        write_psf(path, self._like(psfs, is_psf=True), self.files.overwrite)

    def _like(self, data: Array, is_psf: bool) -> io.ImageFile:
        kept = ("pixel_size", *(() if is_psf else _OF_CHANNELS + _OF_VALUES))
        metadata = {key: self.file.metadata[key] for key in kept if key in self.file.metadata}
        like = squeezed(data.astype(np.float32) if is_psf else self.stored[: len(data)], "TCYX", metadata)
        if is_psf or self.opacity is None:
            return like
        return replace(like, alpha=self.opacity[:, 0] if len(data) > 1 else self.opacity[:, 0].max(0))


def _as_sequence(path: Path, files: Files) -> Files:
    """Options under which three axes are a sequence, unless they are a picture's channels."""
    if files.axes is not None:
        return files
    file = io.read(path, index=files.index, **given(max_bytes=files.max_bytes))
    return replace(files, axes="TYX") if file.data.ndim == 3 and file.axes != "CYX" else files


def _frames(array: Array) -> Array:
    """From the axes ``TCZYX`` to ``(F, C, H, W)``."""
    return array.swapaxes(1, 2).reshape(-1, array.shape[1], *array.shape[-2:])


def _opacity(input_file: InputFile) -> Array:
    """The file's alpha from 0 to 1, on the axes ``TCZYX``."""
    alpha, shape = input_file.file.alpha, (input_file.shape[0], 1, *input_file.shape[2:])
    if alpha is None:
        return np.ones(shape, np.float32)
    return alpha.reshape(shape) / np.float32(io.white(alpha.dtype))
