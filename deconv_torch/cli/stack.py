"""Several files, or one that holds a sequence, as a single stack of images."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from .. import io
from ..io import white
from . import paths
from .batch import check_report
from .input_file import Array, InputFile
from .options import Files, given


class Stack:
    """Every time point and Z plane of the files that ``arguments`` name, in order.

    Attributes:
        images: ``(F, C, H, W)``.
        mask: true where a pixel is valid; ``None`` if all are.
        blank: true in the blank planes and areas, which stay NaN.
        not_blank: for each image, whether all its channels have a finite pixel.
    """

    def __init__(self, arguments: Sequence[str], files: Files, also_read: Sequence[str | None] = ()) -> None:
        self.files, self.also_read = files, paths.existing(*also_read, files.mask)
        self.sources = [path for one in arguments for path in paths.expand(one, also_read=self.also_read)]
        input_files = [InputFile(path, _as_sequence(path, files), 2) for path in self.sources]
        self.file, sequences = input_files[0].file, [_images(input_file) for input_file in input_files]
        for path, input_file, images in zip(self.sources, input_files, sequences, strict=True):
            if (
                images.shape[1:] != sequences[0].shape[1:]
                or input_file.file.data.dtype != self.file.data.dtype
            ):
                raise ValueError(
                    f"{path}: holds {input_file.file.data.dtype} images of shape {images.shape[1:]}, but "
                    f"{self.sources[0]} holds {self.file.data.dtype} of {sequences[0].shape[1:]}"
                )
        self.images = np.concatenate(sequences)
        valid = np.concatenate([_in_order(one, [one.valid[at] for at in one.places]) for one in input_files])
        self.mask = None if valid.all() else valid
        self.blank = np.concatenate(
            [_in_order(one, [one.blank[at] for at in one.places]) for one in input_files]
        )
        self.not_blank: Array = ~np.any(self.blank.all((2, 3)), axis=1)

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
            dtype = "float32" if self.files.as_float and not is_psf else None
            io.check_writable(name, self._like(data, is_psf), self.files.overwrite, dtype=dtype)

    def write(self, path: str, data: Array, is_psf: bool) -> None:
        """Save images ``(F, C, H, W)`` like the input, or PSFs with sum 1 (in a picture, peak white)."""
        like, full = self._like(data, is_psf), white(self.file.data.dtype)
        if is_psf and Path(path).suffix.lower() in (".png", ".jpg", ".jpeg"):
            data = data / data.max()
        if self.files.linear and not is_psf:
            data = io.to_srgb(data / full) * full
        dtype = "float32" if self.files.as_float and not is_psf else None
        io.write(path, data.reshape(like.data.shape), like, self.files.overwrite, dtype=dtype)

    def _like(self, data: Array, is_psf: bool) -> io.ImageFile:
        axes = "".join(axis for axis, n in zip("TC", data.shape, strict=False) if n > 1) + "YX"
        shape = [data.shape["TCYX".index(axis)] for axis in axes]
        kept = (
            ("pixel_size",)
            if is_psf
            else (
                "pixel_size",
                "rgb",
                "channel_names",
                "channel_colours",
                "optics",
                "sensor",
                "camera_to_srgb",
            )
        )
        metadata = {key: self.file.metadata[key] for key in kept if key in self.file.metadata}
        dtype = np.float32 if is_psf else self.file.data.dtype
        return io.ImageFile(np.empty(shape, dtype), axes, None, metadata)


def _as_sequence(path: Path, files: Files) -> Files:
    """Options under which three axes are a sequence, unless they are a picture's channels."""
    if files.axes is not None:
        return files
    file = io.read(path, index=files.index, **given(max_bytes=files.max_bytes))
    return replace(files, axes="TYX") if file.data.ndim == 3 and file.axes != "CYX" else files


def _images(input_file: InputFile) -> Array:
    return _in_order(input_file, [input_file.part(number).image for number in range(len(input_file.places))])


def _in_order(input_file: InputFile, arrays: Sequence[Array]) -> Array:
    """One array for each part of the file, as ``(F, C, H, W)``."""
    parts = np.stack(arrays)
    times, _, planes = input_file.counts
    parts = parts.reshape(*input_file.counts, *parts.shape[1:]).swapaxes(1, 2)
    return parts.reshape(times * planes, -1, *parts.shape[-2:])
