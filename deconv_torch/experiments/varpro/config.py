"""The keys of the experiment, and the object that both of its examples observe."""

from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import Tensor

from ..base import ExperimentConfig, require_positive
from ..scenes import peak_normalised


@dataclass
class Object:
    """The ``data`` keys: the central square of one image on black."""

    root: str | None
    file: str
    size: int

    def load(self, device: str) -> Tensor:
        """``(1, 1, size, size)`` with peak 1."""
        if self.root is None:
            return spacecraft(self.size).to(device)
        return peak_normalised(Path(self.root, self.file), self.size)[None].to(device)


@dataclass
class Config(ExperimentConfig):
    """See ``configs/experiment/varpro.yaml``."""

    data: Object
    noise: float
    fine_noise: float
    weight: float
    steps: int
    iterations: int
    fine_iterations: int
    points: int
    parts: list[str] = field(default_factory=lambda: ["three_parameters", "one_parameter"])
    weights: list[float] = field(default_factory=list)
    divisors: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        lists = [key for key in ("weights", "divisors") if getattr(self, key)]
        require_positive(self, "noise", "fine_noise", "steps", "points", "weight", "data.size", *lists)


def spacecraft(size: int) -> Tensor:
    """A body, a dish, a boom and two ribbed panels on black, ``(1, 1, size, size)``."""
    y, x = torch.meshgrid(*(torch.linspace(-1, 1, size),) * 2, indexing="ij")
    along, across = 0.8 * x + 0.6 * y, 0.8 * y - 0.6 * x
    panels = (along.abs() < 0.65) & (along.abs() > 0.2) & (across.abs() < 0.12)
    parts = [
        panels * (0.35 + 0.2 * ((40 * along).sin() > 0)),
        0.7 * ((along.abs() < 0.13) & (across.abs() < 0.28)),
        0.6 * ((along.abs() < 0.02) & (across.abs() < 0.6)),
        1.0 * (torch.hypot(along, across - 0.4) < 0.09),
    ]
    return torch.stack(parts).amax(0)[None, None]
