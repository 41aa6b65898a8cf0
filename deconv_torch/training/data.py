"""Batches that depend only on the seed and the step, so that a run can resume or be shared out exactly."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import interpolate
from torch.utils.data import DataLoader, Dataset

from .. import datasets
from ..measure.noise import noise_level
from ..problems.sensor import Sensor
from .batch import Batch
from .processes import ProcessGroup
from .scenes import random_crop
from .screening import sharp_parts, without
from .simulator import Simulator

# Each process keeps this many decoded images.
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


class Examples(ABC):
    """A source of training batches and validation examples."""

    def __init__(self, simulator: Simulator, seed: int) -> None:
        self.simulator, self.seed = simulator, seed

    def batch(self, step: int, items: Sequence[int]) -> Batch:
        """These ``items`` of the batch for ``step``."""
        size = self.simulator.blur.draw_size(np.random.default_rng([self.seed, 1, step]))
        streams = {item: np.random.default_rng([self.seed, 2, step, item]) for item in items}
        examples = [self._example(self._source(step, item, r), size, r) for item, r in streams.items()]
        return Batch.join(examples)

    def batches(self, steps: range, size: int, workers: int, group: ProcessGroup) -> Iterator[Batch]:
        """This process's share of each step's batch of ``size``, prepared by ``workers`` other processes."""
        if size % group.size:
            raise ValueError(f"trainer.batch={size} cannot be shared evenly by {group.size} processes")
        # The loader's items are the numbers of the steps, and its collation turns each into a batch.
        make: Any = functools.partial(self.batch, items=group.share(size))
        pin, numbers = group.device.type == "cuda", cast(Dataset[int], steps)
        loader = DataLoader(numbers, batch_size=None, collate_fn=make, num_workers=workers, pin_memory=pin)
        return (batch.to(group.device) for batch in loader)

    def validation(self, count: int) -> list[Batch]:
        """Batches of one from the held-out images, the same under every seed."""
        examples = []
        for number, source in enumerate(self._held_out(count)):
            random = np.random.default_rng([0, 3, number])
            examples.append(self._example(source, self.simulator.blur.draw_size(random), random))
        return examples

    @abstractmethod
    def _source(self, step: int, item: int, random: Generator) -> Any:
        """What this ``item`` of the batch for ``step`` is made from."""

    @abstractmethod
    def _held_out(self, count: int) -> Sequence[Any]:
        """What the validation examples are made from, if ``count`` are wanted."""

    @abstractmethod
    def _example(self, source: Any, psf_size: int, random: Generator) -> Batch:
        """A batch of one."""


class FolderExamples(Examples):
    """Crops of the images that ``data`` describes."""

    def __init__(self, data: Data, simulator: Simulator, seed: int) -> None:
        super().__init__(simulator, seed)
        self.data, files = data, without(datasets.image_files(data.root), data.exclude)
        if data.held_out >= len(files):
            raise ValueError(
                f"data.held_out={data.held_out} leaves none of {len(files)} image(s) to train on"
            )
        held_out = [files[index] for index in evenly_spaced(data.held_out, len(files))]
        self.sources = self._screened(sorted(set(files) - set(held_out)))
        self.held_out = self._screened(held_out)
        if data.blurred is not None:
            if simulator.psf is None:
                raise ValueError("paired folders need blur.psf: the captures' PSF, or a guess at it")
            if lone := [file.name for file in files if not self._partner(file).is_file()]:
                raise ValueError(
                    f"{data.blurred} lacks {len(lone)} of the sharp images' names, such as {lone[0]}"
                )
        elif data.size <= (side := simulator.largest_side):
            raise ValueError(f"data.size={data.size} must be larger than the PSFs, which reach {side} pixels")

    def _source(self, step: int, item: int, random: Generator) -> Path | Tensor:
        return self.sources[int(random.integers(len(self.sources)))]

    def _held_out(self, count: int) -> list[Path | Tensor]:
        sources = self.held_out[:: max(len(self.held_out) // count, 1)]
        return [sources[index % len(sources)] for index in range(count)]

    def _screened(self, files: list[Path]) -> Sequence[Path | Tensor]:
        """The files, or given a ``sharpness`` their sharp parts, which are half as large again as a crop."""
        data = self.data
        if data.sharpness is None:
            return files
        return sharp_parts(files, data.size * 3 // 2, data.sharpness, colour=data.colour)

    def _example(self, file: Path | Tensor, psf_size: int, random: Generator) -> Batch:
        sharp = _load(file, self.data.colour) if isinstance(file, Path) else file
        height, width = sharp.shape[1:]
        if min(height, width) < self.data.size:
            raise ValueError(f"{file}: {height} x {width} is less than data.size={self.data.size}")
        psf = self.simulator.draw_psf(psf_size, random)
        if isinstance(file, Path) and self.data.blurred is not None:
            # Real pairs are only cropped, because turning or zooming them would change their PSF.
            blurred = _load(self._partner(file), self.data.colour)
            if blurred.shape != sharp.shape:
                raise ValueError(f"{self._partner(file)} and {file} differ in size")
            blurred, sharp = random_crop(torch.stack([blurred, sharp]), self.data.size, random)[:, None]
            sensor = Sensor(noise_level=noise_level(blurred).mean(1, keepdim=True))
            return Batch(blurred, sharp, psf[None, None], sensor)
        return self.simulator.example(self._view(sharp, random), psf, random)

    def _view(self, image: Tensor, random: Generator) -> Tensor:
        """A crop, zoomed, turned and flipped at random."""
        size = self.data.size
        side = math.ceil(size / self.data.zoom ** max(random.uniform(-1, 1), 0))
        image = random_crop(image, side, random)
        if side != size:
            image = interpolate(image[None], (size, size), mode="bicubic")[0]
        image = image.rot90(int(random.integers(4)), (1, 2))
        return image.flip(2) if random.random() < 0.5 else image

    def _partner(self, file: Path) -> Path:
        return Path(str(self.data.blurred)).expanduser() / file.name


def evenly_spaced(count: int, length: int) -> list[int]:
    """``count`` indices below ``length``, or all of them if there are fewer."""
    count = min(count, length)
    return [(i + 1) * length // count - 1 for i in range(count)]


@functools.lru_cache(_CACHED)
def _load(file: Path, colour: bool) -> Tensor:
    return torch.from_numpy(datasets.load(file, colour=colour))
