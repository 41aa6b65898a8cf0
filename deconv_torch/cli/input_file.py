"""An image file as the separate images that it holds, and their results as a file again."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .. import io
from ..checks import given
from ..errors import warn
from ..io.colour import from_srgb, to_srgb
from ..io.image import Array, length, lengths, squeezed, white
from .flags import Files
from .psf_files import stacked, write_psf

Dimensions = int | Callable[[io.ImageFile], int]
"""The number of spatial axes, or how to tell it from a file."""


@dataclass(frozen=True)
class Part:
    """One image that is restored on its own.

    Attributes:
        image: ``(C, H, W)`` or ``(C, D, H, W)``, where C is 1 unless the channels are colours.
        mask: true where a pixel is finite, not absent, and not left out by ``--mask`` or ``--saturation``;
            ``None`` if all are.
        channels: which of the file's channels these are.
        file: where it comes from.
        sensor: what the file, or ``--linear``, says of it.
    """

    image: Array
    mask: Array | None
    channels: slice
    file: io.ImageFile
    sensor: dict[str, float]

    def known_sensor(self, stated: dict[str, float], *, automatic: bool) -> dict[str, float]:
        """``stated``, completed from the file. Only an ``automatic`` method gets the file's tone curve."""
        return {k: x for k, x in self.sensor.items() if automatic or k != "gamma"} | stated


class InputFile:
    """A file, split at its time points, at channels that are not colours and, for ``ndim=2``, at Z planes.

    Attributes:
        data, valid: the stored values, and the parts' masks. Like the next two, they have the axes ``TCZYX``.
        absent: the transparent and no-data pixels, which are saved as they were.
        blank: the planes and areas of NaN, which stay so.
        for_task: the keywords that the flags and the file give to every task.
        not_blank: the numbers of the parts that have a pixel with a value. The others need no work.
    """

    def __init__(self, path: Path, options: Files, ndim: Dimensions) -> None:
        limit = given(max_bytes=options.max_bytes)
        self.file = file = io.read(path, axes=options.axes, index=options.index, **limit)
        if pattern := file.metadata.get("mosaic"):
            raise ValueError(
                f"is a raw colour mosaic (Bayer pattern {pattern}), whose colours a restoration would mix; "
                "demosaic it first, or if the camera is monochrome remove the pattern from the header"
            )
        ndim = ndim(file) if callable(ndim) else ndim
        _check_axes(file, ndim)
        self.options, self.shape = options, lengths(file)
        absent = io.absent_pixels(file) if options.auto_mask else np.zeros(file.data.shape, bool)
        valid = _valid(file, absent, options)
        if ndim == 2 and _is_section(file):  # Z takes the place of Y
            self.shape = (*self.shape[:2], 1, self.shape[2], self.shape[4])
        self.data, self.valid, self.absent = (x.reshape(self.shape) for x in (file.data, valid, absent))
        times, channels, planes = self.shape[:3]
        colour = file.metadata.get("rgb") or (file.metadata["axes_guessed"] and channels == 3)
        # The number of parts along T, C and Z, and where in the five axes each lies.
        self.counts = (times, 1 if colour else channels, 1 if ndim == 3 else planes)
        self.places = [
            (t, slice(None) if colour else slice(c, c + 1), slice(None) if ndim == 3 else z)
            for t, c, z in np.ndindex(self.counts)
        ]
        self.for_task: dict[str, Any] = options.for_task | {"origin": _origin(file, options)}
        missing = ~np.isfinite(self.data) & ~self.absent
        self.blank, empty = io.blank_areas(missing), missing | self.absent
        self.not_blank = [number for number, place in enumerate(self.places) if not empty[place].all()]
        if absent.all():
            raise ValueError(
                "every pixel is transparent or marked as no data; --no-auto-mask uses them even so"
            )
        if not self.not_blank:
            raise ValueError("the image has no finite pixel")
        if missing.any():
            warn(io.describe_missing(int(missing.sum()), int(self.blank.sum())))

    def values(self, place: Any = ...) -> Array:
        """What a task is given of ``data[place]``: 0 where absent, and in light under ``--linear``."""
        image, absent, full = self.data[place], self.absent[place], white(self.data.dtype)
        image = np.where(absent, False, image) if absent.any() else image
        return from_srgb(image / np.float32(full)) * full if self.options.linear else image

    def part(self, number: int) -> Part:
        """The image at ``places[number]``."""
        place = self.places[number]
        image, valid = self.values(place), self.valid[place]
        blank = (self.blank[place] | self.absent[place]).all(tuple(range(1, image.ndim)), keepdims=True)
        if blank.any() and not blank.all():  # a blank colour counts as black
            image, valid = np.where(blank, 0, image), valid | blank
        sensor = {"gamma": 1.0} if self.options.linear else self.file.metadata.get("sensor") or {}
        return Part(image, None if valid.all() else valid, place[1], self.file, sensor)

    def contrast(self, number: int) -> float:
        """The standard deviation of the valid pixels of the image at ``places[number]``."""
        values = self.data[self.places[number]][self.valid[self.places[number]]]
        return float(values.std()) if values.size else 0.0

    def write(self, path: Path, images: Mapping[int, Array], *, counts: bool = False) -> None:
        """Save the results for the parts with these numbers, in the form of the file.

        ``counts`` keep their flux. If they outgrow the file's type, they become floats where possible.
        """
        whole = np.empty(self.shape, next(iter(images.values())).dtype)
        for number, image in images.items():
            whole[self.places[number]] = image
        whole[self.blank | self.absent] = np.nan
        dtype, stored = self.options.dtype, self.data.dtype
        if counts and dtype is None and not self.options.linear:
            if count := io.overflows(whole, stored):
                dtype = None if io.by_suffix(path).picture else "float32"
                outcome = "it is saved as float32" if dtype else "their light is spread to their neighbours"
                warn(f"{count} restored value(s) are too large for {stored}, so to keep the flux {outcome}")
            whole = whole if dtype else io.with_whole_flux(whole, stored)
        write_result(path, whole, self.file, self.absent, self.options, dtype)

    def write_psfs(self, path: Path, psfs: Mapping[int, Array]) -> None:
        """Save each part's PSF, or NaN for none."""
        kernels = stacked(list(psfs.values()))
        stack = np.full((len(self.places), *kernels.shape[1:]), np.nan, kernels.dtype)
        stack[list(psfs)] = kernels
        stack = stack.reshape(*self.counts[:2], -1, *stack.shape[-2:])
        metadata = given(pixel_size=self.file.metadata.get("pixel_size"))
        write_psf(path, squeezed(stack, "TCZYX", metadata), self.options.overwrite)


def write_result(
    path: str | Path, result: Array, like: io.ImageFile, absent: Array, options: Files, dtype: str | None
) -> None:
    """Save a task's ``result`` in the form of ``like``, whose values the ``absent`` pixels keep."""
    result, full = result.reshape(like.data.shape), white(like.data.dtype)
    if options.linear:
        result = to_srgb(result / full) * full
    if (no_data := like.metadata.get("no_data")) is not None:  # a restored pixel must not become one
        result = result.astype(np.result_type(result, like.data))
        hit = result == no_data
        result[hit] = np.nextafter(result[hit], np.inf)
    if absent.any():
        result = np.where(absent.reshape(result.shape), like.data, result)
    io.write(path, result, like, options.overwrite, dtype=dtype)


def _origin(file: io.ImageFile, options: Files) -> str:
    """Whether the file is a photograph or a measurement. With ``"auto"`` the task judges by the values."""
    metadata = file.metadata
    if options.linear or "camera_to_srgb" in metadata:  # the task would take linear light for counts
        return "photograph"
    if metadata.get("rgb"):
        return "auto" if file.data.dtype.itemsize == 1 else "photograph"
    linear = (metadata.get("sensor") or {}).get("gamma") == 1
    described = any(metadata.get(key) for key in ("pixel_size", "optics", "channel_names"))
    scientific = metadata["format"] == "Zarr" or metadata.get("tiff_kind", "plain") != "plain"
    return "measurement" if linear or described or scientific else "auto"


def _check_axes(file: io.ImageFile, ndim: int) -> None:
    shape = file.data.shape
    evident = "ZYX" if ndim == 3 else "CYX"
    if file.metadata["axes_guessed"] and file.axes != evident and np.prod(shape[:-2]) > 1:
        raise ValueError(
            f"the file does not name the axes of its shape {shape}; give them in stored order, "
            f"such as --axes {file.metadata['stored_axes']} (T time, C channel, Z depth)"
        )
    if ndim == 3 and "Z" not in file.axes:
        raise ValueError(
            f"a 3-D PSF needs a Z stack, but the axes are {file.axes}; "
            "if the PSF holds one plane for each channel, pass --psf-axes CYX"
        )
    if ndim == 2 and _is_section(file):
        warn("the image is a section along X and Z, so the rows of the 2-D PSF are taken to lie along Z")
    elif ndim == 2 and length(file, "Z") > 1:
        warn("the PSF is 2-D, so each plane of the Z stack is restored on its own")


def _is_section(file: io.ImageFile) -> bool:
    return length(file, "Y") == 1 < length(file, "Z")


def _valid(file: io.ImageFile, absent: Array, options: Files) -> Array:
    """Where a pixel is finite, and not absent, saturated or left out by the mask, on all five axes."""
    data = file.data.reshape(lengths(file))
    valid: Array = np.isfinite(data) & ~absent.reshape(data.shape)
    if options.mask is not None:
        stored = {axis: length(file, axis) for axis in file.metadata["stored_axes"]}
        valid &= io.Mask.open(options.mask, stored, **given(max_bytes=options.max_bytes)).valid({})
    if options.saturation is not None:
        if not math.isfinite(options.saturation) or not (below := valid & (data < options.saturation)).any():
            raise ValueError(
                f"--saturation must be a level above the image's darkest pixel; got {options.saturation:g}"
            )
        valid = below
    return valid
