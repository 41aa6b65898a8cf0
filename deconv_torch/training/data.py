"""Batches that depend only on the seed and the step, so that a run can resume or be shared out exactly."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import interpolate

from .. import datasets, io
from .. import psf as psfs
from ..backend.trees import map_tensors
from ..measure.noise import noise_level
from ..operators import Domain
from ..operators.convolution import convolve
from ..problems.sensor import Sensor
from ..tasks.inputs import read_psf
from .camera import Camera
from .degradation import Blur, Noise
from .scenes import varied
from .screening import sharp_parts, without

# Decoded images that each process keeps.
_CACHED = 512


@dataclass
class Data:
    """The ``data`` keys.

    Attributes:
        root: a folder of sharp images; ``None`` takes the built-in photographs.
        blurred: a folder of captures with the same names and sizes, which then replace generated ones.
        size: the side of the sharp crops. A generated capture is smaller by its PSF.
        colour: keep three channels; otherwise the luma.
        zoom: half of the generated crops are enlarged, by up to this factor.
        held_out: how many images, evenly spaced by name, serve only for validation.
        exclude: the names, without suffix, of images to leave out.
        sharpness: train only on the parts of the images that are this sharp; see ``screening.sharpness``.
    """

    root: str | None
    blurred: str | None
    size: int
    colour: bool
    zoom: float
    held_out: int
    exclude: list[str] | None = None
    sharpness: float | None = None

    def __post_init__(self) -> None:
        if self.size < 1 or self.held_out < 1 or not 1 <= self.zoom < math.inf:
            raise ValueError(
                f"data.size, data.held_out and data.zoom must be at least 1; "
                f"got {self.size}, {self.held_out} and {self.zoom}"
            )
        if self.blurred is not None and self.root is None:
            raise ValueError("data.blurred needs data.root, the folder of the sharp images")


class Batch(NamedTuple):
    """Captures and their truth ``(B, C, H, W)``, PSFs ``(B, C or 1, h, w)``, their sensor and their mask.

    Only the user's own data set can lack a ``psf``, or have ``extras``: its further entries, by name.
    """

    blurred: Tensor
    sharp: Tensor
    psf: Tensor | None
    sensor: Sensor
    mask: Tensor | None = None
    extras: dict[str, Tensor] | None = None

    @classmethod
    def join(cls, parts: Sequence["Batch"]) -> "Batch":
        """Several batches as one."""
        blurred, sharp, kernels, sensors, masks, extras = zip(*parts, strict=True)
        sensor = Sensor(**{name: torch.cat([s.parts[name] for s in sensors]) for name in sensors[0].parts})
        psf, mask = (None if xs[0] is None else torch.cat(xs) for xs in (kernels, masks))
        others = {name: torch.cat([x[name] for x in extras]) for name in extras[0] or ()}
        return cls(torch.cat(blurred), torch.cat(sharp), psf, sensor, mask, others)

    def to(self, device: torch.device) -> "Batch":
        """The batch on ``device``."""
        psf, mask = (None if x is None else x.to(device) for x in (self.psf, self.mask))
        sensor = map_tensors(lambda x: x.to(device), self.sensor)
        extras = {name: x.to(device) for name, x in (self.extras or {}).items()}
        return Batch(self.blurred.to(device), self.sharp.to(device), psf, sensor, mask, extras)

    def entries(self) -> dict[str, Tensor]:
        """What the user's own model or loss may ask for by name."""
        known = {"psf": self.psf, "noise_level": self.sensor.parts.get("noise_level"), "mask": self.mask}
        return {name: x for name, x in known.items() if x is not None} | (self.extras or {})


class Simulator:
    """Makes captures of sharp scenes, as the ``blur``, ``noise`` and ``camera`` keys describe.

    Attributes:
        psf: the one that ``blur.psf`` names, if any.
        largest_side: of any PSF that it draws.
    """

    def __init__(self, blur: Blur, noise: Noise, camera: Camera | None) -> None:
        self.blur, self.noise, self.camera = blur, noise, camera
        self.psf = None if blur.psf is None else _read_psf(blur.psf)
        self.largest_side = blur.sizes[1] if self.psf is None else max(self.psf.shape)

    def draw_psf(self, size: int, random: Generator) -> Tensor:
        """The fixed PSF, or a random one of this ``size``."""
        return self.blur.draw(size, random) if self.psf is None else self.psf

    def capture(self, scene: Tensor, psf: Tensor, random: Generator) -> Batch:
        """A batch of one from ``scene`` ``(1, C, H, W)``, smaller than it by the PSF."""
        if self.camera is not None:
            told = self.blur.as_told(psf, random)
            shot = self.camera.shoot(varied(scene[0], random), psf, told, self.noise, random)
            return Batch(shot.blurred, shot.sharp, told[None, None], shot.sensor, shot.mask)
        blurred, level = self.noise.add(convolve(scene, psf[None, None], "valid")[0], random)
        sharp = Domain(blurred.shape[1:], psf.shape).crop(scene)
        told = self.blur.as_told(psf, random)
        return Batch(
            blurred[None], sharp, told[None, None], Sensor(noise_level=torch.full((1, 1, 1, 1), level))
        )


class Examples:
    """The training batches and validation examples that ``data``, ``blur`` and ``noise`` describe."""

    def __init__(self, data: Data, blur: Blur, noise: Noise, seed: int, camera: Camera | None = None) -> None:
        self.data, self.blur, self.seed = data, blur, seed
        files = without(datasets.image_files(data.root), data.exclude)
        if data.held_out >= len(files):
            raise ValueError(
                f"data.held_out={data.held_out} leaves none of {len(files)} image(s) to train on"
            )
        self.held_out = [files[(i + 1) * len(files) // data.held_out - 1] for i in range(data.held_out)]
        self.files = sorted(set(files) - set(self.held_out))
        self.sources, self.held_out_sources = self._screened(self.files), self._screened(self.held_out)
        self.simulator = Simulator(blur, noise, camera)
        if data.blurred is not None:
            if blur.psf is None:
                raise ValueError("paired folders need blur.psf: the captures' PSF, or a guess at it")
            if lone := [file.name for file in files if not self._partner(file).is_file()]:
                raise ValueError(
                    f"{data.blurred} lacks {len(lone)} of the sharp images' names, such as {lone[0]}"
                )
        elif data.size <= (side := self.simulator.largest_side):
            raise ValueError(f"data.size={data.size} must be larger than the PSFs, which reach {side} pixels")

    def batch(self, step: int, items: Sequence[int]) -> Batch:
        """These ``items`` of the batch for ``step``."""
        size = self.blur.draw_size(np.random.default_rng([self.seed, 1, step]))
        streams = (np.random.default_rng([self.seed, 2, step, item]) for item in items)
        parts = [self._example(self.sources[int(r.integers(len(self.sources)))], size, r) for r in streams]
        return Batch.join(parts)

    def validation(self, count: int) -> list[Batch]:
        """Batches of one from the held-out images, the same under every seed."""
        streams = enumerate(np.random.default_rng([0, 3, index]) for index in range(count))
        sources = self.held_out_sources[:: max(len(self.held_out_sources) // count, 1)]
        return [self._example(sources[i % len(sources)], self.blur.draw_size(r), r) for i, r in streams]

    def _screened(self, files: list[Path]) -> Sequence[Path | Tensor]:
        """The files, or their sharp parts, which leave a crop some room to move."""
        data = self.data
        if data.sharpness is None:
            return files
        return sharp_parts(files, data.size * 3 // 2, data.sharpness, colour=data.colour)

    def _example(self, file: Path | Tensor, psf_size: int, random: Generator) -> Batch:
        sharp = _load(file, self.data.colour) if isinstance(file, Path) else file
        if min(sharp.shape[1:]) < self.data.size:
            raise ValueError(
                f"{file}: {sharp.shape[1]} x {sharp.shape[2]} is less than data.size={self.data.size}"
            )
        psf = self.simulator.draw_psf(psf_size, random)
        if isinstance(file, Path) and self.data.blurred is not None:  # a flip would change their PSF
            blurred = _load(self._partner(file), self.data.colour)
            if blurred.shape != sharp.shape:
                raise ValueError(f"{self._partner(file)} and {file} differ in size")
            blurred, sharp = _crop(torch.stack([blurred, sharp]), self.data.size, random)[:, None]
            sensor = Sensor(noise_level=noise_level(blurred).mean(1, keepdim=True))
            return Batch(blurred, sharp, psf[None, None], sensor)
        return self.simulator.capture(self._view(sharp, random)[None], psf, random)

    def _view(self, image: Tensor, random: Generator) -> Tensor:
        """A crop, zoomed, turned and flipped at random."""
        size = self.data.size
        side = math.ceil(size / self.data.zoom ** max(random.uniform(-1, 1), 0))
        image = _crop(image, side, random)
        if side != size:
            image = interpolate(image[None], (size, size), mode="bicubic")[0]
        image = image.rot90(int(random.integers(4)), (1, 2))
        return image.flip(2) if random.random() < 0.5 else image

    def _partner(self, file: Path) -> Path:
        return Path(str(self.data.blurred)).expanduser() / file.name


def _crop(image: Tensor, side: int, random: Generator) -> Tensor:
    top, left = (int(random.integers(n - side + 1)) for n in image.shape[-2:])
    return image[..., top : top + side, left : left + side]


@functools.lru_cache(_CACHED)
def _load(file: Path, colour: bool) -> Tensor:
    return torch.from_numpy(datasets.load(file, colour=colour))


def _read_psf(text: str) -> Tensor:
    path = Path(text).expanduser()
    psf = read_psf(io.read(path).data if path.is_file() else psfs.parse(text))[0].float()
    if psf.ndim != 2:
        raise ValueError(f"blur.psf must be one 2-D PSF; got shape {tuple(psf.shape)}")
    return psf
