"""The examples of one training step."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..backend.trees import map_tensors
from ..problems.sensor import Sensor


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
        for part in parts[1:]:
            if (shapes := part._shapes()) != (first := parts[0]._shapes()):
                raise ValueError(
                    f"the items of a batch must be alike, but one has {first} and another {shapes}; "
                    "crop or pad them in the data set"
                )
        blurred, sharp, kernels, sensors, masks, extras = zip(*parts, strict=True)
        sensor = Sensor(**{name: torch.cat([s.parts[name] for s in sensors]) for name in sensors[0].parts})
        psf, mask = (None if xs[0] is None else torch.cat(xs) for xs in (kernels, masks))
        others = {name: torch.cat([x[name] for x in extras]) for name in extras[0] or ()}
        return cls(torch.cat(blurred), torch.cat(sharp), psf, sensor, mask, others)

    def to(self, device: torch.device) -> "Batch":
        """The batch on ``device``."""
        extras = {name: x.to(device) for name, x in (self.extras or {}).items()}
        return map_tensors(lambda x: x.to(device), self)._replace(extras=extras)

    def entries(self) -> dict[str, Tensor]:
        """What the user's own model or loss may ask for by name."""
        known = {"psf": self.psf, "noise_level": self.sensor.parts.get("noise_level"), "mask": self.mask}
        return {name: x for name, x in known.items() if x is not None} | (self.extras or {})

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        entries = {"blurred": self.blurred, "sharp": self.sharp, **self.entries()}
        return {name: tuple(value.shape[1:]) for name, value in entries.items() if name != "noise_level"}
