"""A recorded image, with what is known of its valid pixels and its surroundings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..backend.batch import fold_channels
from ..backend.trees import map_tensors
from ..problems import Observation
from ..problems.observation import fill
from .regions import richest


@dataclass(frozen=True)
class Measurement:
    """An ``image`` ``(B, C, *shape)``, a ``mask`` of that shape that is true where it is valid, or ``None``,
    and the ``boundary`` of a ``Domain``."""

    image: Tensor
    mask: Tensor | None = None
    boundary: str = "unknown"

    def __getitem__(self, where: Any) -> "Measurement":
        return map_tensors(lambda x: x[where], self)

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
        """The image over ``unit``, or else over its ``magnitude``."""
        return replace(self, image=self.image / (magnitude(self.image) if unit is None else unit))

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
        return (
            self
            if parts[0].image.shape[2:] == self.image.shape[2:]
            else replace(joined(parts), boundary="unknown")
        )

    def observation(self, psf: Tensor, **options: Any) -> Observation:
        """The ``Observation`` of this image under ``psf``."""
        return Observation(self.image, psf, boundary=self.boundary, mask=self.mask, **options)


def joined(parts: Sequence[Measurement]) -> Measurement:
    """Captures of one shape and boundary as a batch."""
    if len(parts) == 1:
        return parts[0]
    masks = [part.mask for part in parts if part.mask is not None]
    return Measurement(
        torch.cat([part.image for part in parts]), torch.cat(masks) if masks else None, parts[0].boundary
    )


def magnitude(image: Tensor) -> Tensor:
    """The largest absolute value of each batch item, or 1 if that is 0: the unit in which it is solved."""
    values = image.detach().flatten(1)
    largest = torch.maximum(-values.amin(1), values.amax(1))
    return largest.where(largest > 0, 1).view(-1, *(1,) * (image.ndim - 1))
