"""Batches from the user's own data set. Like the others, they depend only on the seed and the step."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import IterableDataset

from ..measure.noise import noise_level
from ..problems.sensor import Sensor
from ..psf import normalize
from .batch import Batch
from .data import Examples, evenly_spaced
from .seeds import seeded
from .simulator import Simulator

_FORMS = "a sharp image, (blurred, sharp), (blurred, sharp, psf), or a dict with 'blurred' and 'sharp'"


class OwnExamples(Examples):
    """The training batches and validation examples of a map-style ``dataset``.

    Each epoch takes every item once, in its own order. A sharp image alone goes through ``simulator``.

    Args:
        held_out: the data set for validation. Without one, ``count`` evenly spaced items of ``dataset`` are
            kept out of training for it, but no more than a fifth.
        batch_size: over all processes.
    """

    def __init__(
        self, dataset: Any, held_out: Any, simulator: Simulator, seed: int, *, batch_size: int, count: int
    ) -> None:
        super().__init__(simulator, seed)
        self.batch_size, length = batch_size, _length(dataset, "data")
        if held_out is not None:
            self.sets = {"data": dataset, "validation": held_out}
            self.indices = np.arange(length)
            self.held_out = evenly_spaced(count, _length(held_out, "validation"))
        elif length < 2:
            raise ValueError("data has one item, which validation would take; give validation._target_")
        else:
            self.sets = {"data": dataset}
            self.held_out = evenly_spaced(min(count, max(length // 5, 1)), length)
            self.indices = np.delete(np.arange(length), self.held_out)

    def _source(self, step: int, item: int, random: Generator) -> tuple[str, int]:
        epoch, position = divmod(step * self.batch_size + item, len(self.indices))
        return "data", int(self.indices[_order(self.seed, epoch, len(self.indices))[position]])

    def _held_out(self, count: int) -> list[tuple[str, int]]:
        """Every held-out item equally often, as far as ``count`` allows."""
        return [(list(self.sets)[-1], index) for index in self.held_out] * max(count // len(self.held_out), 1)

    def _example(self, source: tuple[str, int], psf_size: int, random: Generator) -> Batch:
        key, index = source
        with seeded(int(random.integers(2**63))):
            item = self.sets[key][index]
        try:
            entries = _entries(item)
            sharp = _image(entries.pop("sharp"), "sharp")
            if "blurred" in entries:
                return _paired(sharp, entries, self.simulator.psf)
            if min(sharp.shape[2:]) <= (side := self.simulator.largest_side):
                raise ValueError(f"{tuple(sharp.shape[2:])} must be larger than the PSFs, which reach {side}")
            return self.simulator.example(sharp[0], self.simulator.draw_psf(psf_size, random), random)
        except ValueError as error:
            raise ValueError(f"item {index} of {key}: {error}") from error


def _length(dataset: Any, key: str) -> int:
    indexable = hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")
    if isinstance(dataset, IterableDataset) or not indexable:
        raise ValueError(
            f"{key}._target_ must build a data set with __len__ and __getitem__; got {type(dataset).__name__}"
        )
    if not len(dataset):
        raise ValueError(f"{key}._target_ built a data set with no items")
    return len(dataset)


@functools.lru_cache(2)
def _order(seed: int, epoch: int, length: int) -> NDArray[np.int64]:
    return np.random.default_rng([seed, 4, epoch]).permutation(length)


def _entries(item: Any) -> dict[str, Tensor]:
    """An item's tensors by name. Text, such as a file's name, is left out."""
    if isinstance(item, Tensor | np.ndarray):
        item = {"sharp": item}
    elif isinstance(item, tuple | list) and len(item) in (2, 3):
        item = dict(zip(("blurred", "sharp", "psf"), item, strict=False))
    elif not isinstance(item, Mapping):
        raise ValueError(f"must be {_FORMS}; got {type(item).__name__}")
    elif not {"blurred", "sharp"} <= item.keys():
        raise ValueError(f"must be {_FORMS}; got the keys {list(item)}")
    entries = {}
    for name, value in item.items():
        if isinstance(value, str) and name not in ("blurred", "sharp", "psf"):
            continue
        try:
            tensor = value.detach() if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
        except (TypeError, ValueError):
            got = type(value).__name__
            raise ValueError(f"{name!r} must be a tensor, array or number; got {got}") from None
        entries[name] = tensor.float() if tensor.is_floating_point() else tensor
    return entries


def _image(image: Tensor, name: str) -> Tensor:
    """The checked image as a batch of one."""
    if image.ndim not in (2, 3) or not image.is_floating_point():
        raise ValueError(
            f"{name!r} must be a floating-point image (C, H, W) or (H, W), with 1 as white; "
            f"got {image.dtype} of shape {tuple(image.shape)}"
        )
    if image.ndim == 3 and image.shape[2] <= 4 < image.shape[0]:
        raise ValueError(f"{name!r} must have its channels first, (C, H, W); got {tuple(image.shape)}")
    if not image.isfinite().all():
        raise ValueError(f"{name!r} holds values that are not finite")
    return image.reshape(1, -1, *image.shape[-2:])


def _paired(sharp: Tensor, entries: dict[str, Tensor], usual_psf: Tensor | None) -> Batch:
    blurred, psf = _image(entries.pop("blurred"), "blurred"), entries.pop("psf", usual_psf)
    if psf is not None:
        if psf.shape[:-2] not in ((), (1,), blurred.shape[1:2]) or psf.ndim < 2:
            raise ValueError(f"'psf' must be (h, w) or (C or 1, h, w); got {tuple(psf.shape)}")
        if not (psf.isfinite().all() and (psf.sum((-2, -1)) > 0).all()):
            raise ValueError("'psf' must be finite, with a positive sum")
        psf = normalize(psf.reshape(1, -1, *psf.shape[-2:]), 2)
    if (mask := entries.pop("mask", None)) is not None:
        if mask.shape not in (blurred.shape[2:], blurred.shape[1:], (1, *blurred.shape[2:])):
            raise ValueError(f"'mask' must have the size of 'blurred'; got {tuple(mask.shape)}")
        mask = (mask != 0).expand_as(blurred)
    if (level := entries.pop("noise_level", None)) is None:
        level = noise_level(blurred).mean()
    elif level.numel() != 1 or not 0 < level.item() < torch.inf:
        raise ValueError("'noise_level' must be one positive number")
    sensor = Sensor(noise_level=level.float().reshape(1, 1, 1, 1))
    return Batch(blurred, sharp, psf, sensor, mask, {name: value[None] for name, value in entries.items()})
