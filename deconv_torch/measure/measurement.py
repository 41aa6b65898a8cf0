"""A recorded image, with what is known of its valid pixels and its surroundings."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..backend.batch import fold_channels, part
from ..backend.trees import map_tensors
from ..problems import Observation
from ..problems.observation import fill
from ..problems.sensor import Sensor
from .regions import richest

ORIGINS = ("auto", "photograph", "measurement")


@dataclass(frozen=True)
class Measurement:
    """Recorded images, and what is known of how they were recorded.

    Attributes:
        image: ``(B, C, *shape)``, zero where it is not valid.
        mask: of the same shape, true where a pixel is valid; ``None`` if all are.
        boundary: that of a ``Domain``.
        voxel_size: the spacing on each spatial axis.
        sensor: the parts of it that are known.
        origin: one of ``ORIGINS``: what recorded the images, or ``"auto"`` if that is not known.
        fill: the values of the pixels that ``valid.without_fill`` left out, and NaN at all others.
    """

    image: Tensor
    mask: Tensor | None = None
    boundary: str = "unknown"
    voxel_size: tuple[float, ...] | None = None
    sensor: Sensor = field(default_factory=Sensor)
    origin: str = "auto"
    fill: Tensor | None = None

    def __getitem__(self, where: Any) -> "Measurement":
        return map_tensors(lambda x: part(x, *(where if isinstance(where, tuple) else (where,))), self)

    def with_fill(self, restored: Tensor) -> Tensor:
        """``restored`` with the ``fill`` as it came in."""
        return restored if self.fill is None else restored.where(self.fill.isnan(), self.fill)

    def fill_report(self) -> dict[str, int]:
        """The number of values that are ``fill``, if there are any, for ``Result.params``."""
        count = 0 if self.fill is None else int((~self.fill.isnan()).sum())
        return {"invalid_pixels": count} if count else {}

    def items(self, count: int = 1) -> list["Measurement"]:
        """The batch in parts of ``count`` images."""
        return [self[start : start + count] for start in range(0, len(self.image), count)]

    def batches(self) -> list["Measurement"]:
        """The batch in parts to estimate from together. They are small on a CPU, which gains little."""
        return self.items(max((2**16 if self.image.is_cpu else 2**23) // self.image[0].numel(), 1))

    def folded(self) -> "Measurement":
        """Each channel as a batch item of its own."""
        return map_tensors(lambda x: fold_channels(x, self.image.shape[:2]), self)

    def divided(self, unit: Tensor | float | None = None) -> "Measurement":
        """In units of ``unit``, or else of the image's ``magnitude``."""
        unit = magnitude(self.image) if unit is None else unit
        return replace(self, image=self.image / unit, sensor=self.sensor.rescaled(unit), fill=None)

    def less(self, level: Tensor) -> "Measurement":
        """With ``level`` subtracted from the image, and from the levels of its sensor."""
        return replace(self, image=self.image - level, sensor=self.sensor.rescaled(1.0, level))

    def filled(self) -> Tensor:
        """The image, with local averages where it is not valid."""
        return self.image if self.mask is None else fill(self.image, self.mask)

    def grey(self) -> "Measurement":
        """The mean of the filled channels, valid where all of them are."""
        mask = None if self.mask is None else self.mask.all(1, keepdim=True)
        return Measurement(self.filled().mean(1, keepdim=True), mask, self.boundary)

    def richest(self, side: int) -> "Measurement":
        """Of each large 2-D image, the crop of about ``side``² pixels with the most edges."""
        if self.image.ndim != 4:
            return self
        parts = [item[richest(item.image, item.mask, side)] for item in self.items()]
        if parts[0].image.shape[2:] == self.image.shape[2:]:
            return self
        return replace(joined(parts), boundary="unknown", sensor=self.sensor)

    def observation(self, psf: Tensor, **options: Any) -> Observation:
        """The ``Observation`` of this image under ``psf``."""
        options |= {"boundary": self.boundary, "mask": self.mask, "voxel_size": self.voxel_size}
        return Observation(self.image, psf, **options)


def joined(parts: Sequence[Measurement]) -> Measurement:
    """The images and masks of ``parts``, which have one shape and boundary, as a batch."""
    if len(parts) == 1:
        return parts[0]
    masks = [part.mask for part in parts if part.mask is not None]
    image = torch.cat([part.image for part in parts])
    return Measurement(image, torch.cat(masks) if masks else None, parts[0].boundary)


def magnitude(image: Tensor) -> Tensor:
    """The largest absolute value of each batch item, or 1 if that is 0: the unit in which it is solved."""
    values = image.detach().flatten(1)
    largest = torch.maximum(-values.amin(1), values.amax(1))
    return largest.where(largest > 0, 1).view(-1, *(1,) * (image.ndim - 1))
