"""``--psf auto``: each image's PSF from the optics that its file states, or from its stars."""

import functools
import math
from pathlib import Path
from typing import Any

import numpy as np

from .. import io
from ..checks import given, one_of
from ..errors import warn
from ..io.image import Array, lengths
from ..psf.averaging import clipping_level, from_stars
from ..psf.optics import for_image, is_light
from ..psf.parsing import read_values
from .flags import PSFOptions
from .input_file import Part
from .psf_files import check_count, stacked

# What a PSF may need: its name after ``auto:``, the words for it, and a typical value.
_NEEDED = {
    "na": ("numerical aperture", 1.4),
    "wavelength": ("emission wavelength", 0.52),
    "refractive_index": ("immersion medium's index", 1.515),
    "pixel_size": ("pixel size", 0.065),
    "z_step": ("distance between planes", 0.2),
    "pinhole": ("pinhole's diameter at the sample", 0.45),
    "excitation": ("excitation wavelength", 0.488),
}
_NUMBERS = [*_NEEDED, "sample_index", "depth", "vectorial", "size"]
_GRID = ("pixel_size", "z_step")
# Refractive indices that differ by less than this give no aberration worth a warning.
_MATCHED = 0.02


def is_auto(text: str) -> bool:
    """Whether ``text`` is ``auto`` or ``auto:NAME=VALUE,...``, and no file's name."""
    return text.partition(":")[0].strip().lower() == "auto" and not Path(text).is_file()


class AutoPSF:
    """Stands in for a `GivenPSF`. What follows ``auto:`` adds to the file's values, or replaces them.

    Attributes:
        chosen: what the latest PSF was made from.
    """

    def __init__(self, options: PSFOptions, saturation: float | None) -> None:
        if not all(map(is_auto, options.psf or ())):
            raise ValueError("--psf auto cannot be mixed with files or models; use it for every channel")
        flags = {"--prepare-psf": options.prepare_psf, "--no-resample-psf": not options.resample_psf}
        flags |= {"--psf-axes": bool(options.psf_axes), "--psf-index": bool(options.psf_index)}
        for flag in filter(flags.get, flags):
            raise ValueError(f"{flag} is for a PSF's file, so drop it with --psf auto")
        self.stated = [_parse(text) for text in options.psf or ()]
        self.grid = {name: stated[name] for stated in self.stated for name in _GRID if name in stated}
        if any(stated.get(name, step) != step for stated in self.stated for name, step in self.grid.items()):
            raise ValueError("the channels of --psf auto must agree on their voxel size")
        self.saturation = saturation
        self.chosen: dict[str, Any] = {}

    def ndim(self, file: io.ImageFile) -> int:
        """How many axes the PSF of ``file`` has."""
        return 3 if io.length(file, "Z") > 1 and not self._shows_stars(file) else 2

    def of(self, part: Part) -> Array:
        """The PSF for ``part``: ``(1, C, *size)``."""
        if not self._shows_stars(part.file):
            return self.matching(part.file, part.channels)
        saturation = self.saturation or part.sensor.get("saturation", math.inf)
        level = min(clipping_level(part.file.data), saturation)
        images = part.image if part.mask is None else np.where(part.mask, part.image, np.nan)
        try:
            found = [
                from_stars(image, size=stated.get("size"), saturation=level)
                for image, stated in zip(images, self._for_channels(part.file)[part.channels], strict=True)
            ]
        except ValueError as error:
            cause = str(error).partition("; try")[0].replace("size=", "a window of ")
            raise ValueError(
                f"--psf auto has no stars to go by: {cause}. In a "
                "crowded field, name a smaller window, as in --psf auto:size=11. If a source is surely a "
                "star, deconv psf average makes a PSF file of it; or give --psf a model, such as moffat:3"
            ) from None
        self.chosen = {"psf": "stars", "stars": [len(positions) for _, positions in found]}
        return stacked([kernel for kernel, _ in found])[None]

    def matching(self, file: io.ImageFile, chosen: slice = slice(None)) -> Array:
        """The PSF for the ``chosen`` channels of a microscope's ``file``, whose values are not read."""
        axes = "ZYX" if io.length(file, "Z") > 1 else "YX"
        size, shape = self.pixel_size(file.metadata), lengths(file, axes)
        if shape[-2] == 1 and "X" in size:  # a section along X and Z
            size["Y"] = size["X"]
        channels = [_known(file, number) | x for number, x in enumerate(self._for_channels(file))]
        _refuse_missing(channels, size, axes, self.stated)
        for values, stated in zip(channels, self._for_channels(file), strict=True):
            if "excitation" in stated and values.get("modality") != "confocal":
                raise ValueError("the excitation needs a pinhole; a widefield PSF does not depend on it")
        steps = tuple(size[axis] for axis in axes)
        optics = [_settled(values, max(steps[-2:])) for values in channels[chosen]]
        self.chosen = {"psf": ["confocal" if "pinhole" in values else "widefield" for values in optics]}
        for name in ("na", "wavelength", "pinhole", "depth"):
            self.chosen |= given(**{name: [x[name] for x in optics if name in x] or None})
        kernels = [
            _computed(tuple(values.items()), steps, shape, stated.get("size"))
            for values, stated in zip(optics, channels[chosen], strict=True)
        ]
        return stacked(kernels)[None]

    def pixel_size(self, metadata: dict[str, Any]) -> dict[str, Any]:
        """The steps in µm along the axes for which the file or the user gives one."""
        size = io.steps_in(metadata.get("pixel_size", {}), "um") or {}
        pixel = self.grid.get("pixel_size")
        return size | given(Z=self.grid.get("z_step"), Y=pixel, X=pixel)

    def _shows_stars(self, file: io.ImageFile) -> bool:
        optical = "optics" in file.metadata or any(stated.keys() - {"size"} for stated in self.stated)
        return file.metadata.get("format") == "FITS" and not optical

    def _for_channels(self, file: io.ImageFile) -> list[dict[str, Any]]:
        check_count(len(self.stated), file)
        return self.stated * (io.length(file, "C") // len(self.stated))


def _parse(text: str) -> dict[str, Any]:
    items = [item.replace(" ", "") for item in text.partition(":")[2].split(",") if item.strip()]
    words = [item.removeprefix("modality=") for item in items if item.startswith("modality=")]
    try:
        ordered, numbers = read_values(",".join(x for x in items if not x.startswith("modality=")), _NUMBERS)
        if ordered:
            raise ValueError("every value needs its name")
        stated: dict[str, Any] = dict(numbers)
        for name, value in numbers.items():
            if not math.isfinite(value) or (value <= 0 and name not in ("depth", "vectorial")):
                raise ValueError(f"{name} cannot be {value:g}")
        if "size" in stated:
            if stated["size"] % 1 or stated["size"] < 3:
                raise ValueError("the size is a whole number of pixels, from 3 up")
            stated["size"] = int(stated["size"])
        for word in words:
            stated["modality"] = one_of("modality", word, ("widefield", "confocal"))
        if "pinhole" in stated and stated.setdefault("modality", "confocal") == "widefield":
            raise ValueError("a widefield microscope has no pinhole")
    except ValueError as error:
        raise ValueError(f"bad PSF {text!r}: {error}; auto takes {', '.join(_NUMBERS)}, modality") from None
    return stated


def _known(file: io.ImageFile, channel: int) -> dict[str, Any]:
    """What the file says of one channel, under the names of `psf.widefield`."""
    known = {}
    for name, value in file.metadata.get("optics", {}).items():
        if isinstance(value, list):  # --axes may have made channels of something else
            value = value[channel] if len(value) == io.length(file, "C") else None
        known["wavelength" if name == "emission" else name] = value
    if known.get("pinhole") and not known.get("modality"):
        known["modality"] = "confocal"
    return given(**known)


def _refuse_missing(
    channels: list[dict[str, Any]], size: dict[str, Any], axes: str, stated: list[dict[str, Any]]
) -> None:
    """Name all that any channel lacks, with the flags that would supply it."""
    grid = given(pixel_size=size.get("X") and size.get("Y"), z_step=size.get("Z"))
    lacking = []
    for values in channels:
        needed = ["na", "wavelength", "pixel_size"]
        needed += ["refractive_index"] if "Z" in axes or {"sample_index", "vectorial"} & values.keys() else []
        needed += ["z_step"] if "Z" in axes else []
        needed += ["pinhole", "excitation"] if values.get("modality") == "confocal" else []
        lacking.append([name for name in needed if name not in values | grid])
    if not any(lacking):
        return
    words = []
    for name, (word, _) in _NEEDED.items():
        if numbers := [str(number) for number, names in enumerate(lacking) if name in names]:
            words.append(word + ("" if len(numbers) == len(channels) else f" of channel {'/'.join(numbers)}"))
    flags = []
    for names, own in zip(lacking, stated * len(channels), strict=False):
        pairs = [f"{name}={value}" for name, value in (own | {n: _NEEDED[n][1] for n in names}).items()]
        flags.append(f"--psf auto:{','.join(pairs)}".rstrip(":"))
    if len(set(flags)) == 1 and not {"wavelength", "excitation"} & set(lacking[0]):
        flags = flags[:1]
    raise ValueError(
        f"--psf auto needs what the file does not state: the {', the '.join(words)}. Add your own values, "
        f"with lengths in um, as in {' '.join(flags)} (or measure a PSF with deconv psf average)"
    )


def _settled(values: dict[str, Any], pixel: float) -> dict[str, float]:
    """The arguments of `psf.widefield` for one channel, with a warning for each doubtful assumption."""
    unused = {"size", "modality", *_GRID}
    if values.get("modality") != "confocal":
        unused |= {"pinhole", "excitation"}
    optics = {name: value for name, value in values.items() if name in _NUMBERS and name not in unused}
    for name in ("wavelength", "excitation"):
        if name in optics and not is_light(optics[name]):
            raise ValueError(f"{optics[name]:g} um is not light; for green, give --psf auto:{name}=0.52")
    if "modality" not in values:
        warn(
            "the file does not say what kind of microscope took it, so the PSF is a widefield one; "
            "say modality=widefield or modality=confocal after --psf auto:"
        )
    resolution = optics["wavelength"] / (2 * optics["na"])
    if pixel > 2 * resolution:
        cause = f"pixels of {pixel:.3g} um are far wider than the {resolution:.2g} um that the optics resolve"
        advice = "if that is not their size at the sample, give it with --psf auto:pixel_size=0.1"
        if pixel > 20 * resolution:
            raise ValueError(f"{cause}; {advice}")
        warn(f"{cause}, so there is little to restore within a plane; {advice}")
    if "refractive_index" not in optics:  # in focus, the scalar model does not depend on it
        return optics | {"refractive_index": 2 * optics["na"]}
    index = optics["refractive_index"]
    if abs(optics.get("sample_index", index) - index) > _MATCHED and "depth" not in optics:
        warn(
            f"the sample's index, {optics['sample_index']:g}, is not the immersion's, {index:g}, so the PSF "
            "changes with depth, and that near the coverslip was taken; for another, in um, give "
            "--psf auto:depth=5"
        )
    return {"vectorial": True} | optics


@functools.lru_cache(maxsize=32)
def _computed(
    optics: tuple[tuple[str, float], ...], steps: tuple[float, ...], shape: tuple[int, ...], size: int | None
) -> Array:
    """One channel's PSF. Time points, and the files of a batch, mostly share theirs."""
    return for_image(dict(optics), steps, shape, size=size)
