"""The records that pass between configuring a method and solving with it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from torch import Tensor

from ..backend.fusion import Compile
from ..measure import Measurement
from ..problems import Sensor, Status
from ..progress import Report
from ..solvers.base import Solution


@dataclass(frozen=True, kw_only=True)
class Config:
    """The values that a method runs with, none of them left open. Tensors are in the image's units.

    Attributes:
        sensor: the parts of it that the method uses.
        outliers: the sensor against whose noise outliers are found, if they are to be repaired.
        joint: whether an image's channels are solved together.
        status: the one to report, if a solve on a sample has fixed the number of iterations.
        chosen: the values that were chosen automatically, for ``Result.params``.
    """

    method: str
    sensor: Sensor
    outliers: Sensor | None
    weight: Tensor | None
    background: Tensor | None
    nonnegative: bool
    iterations: int
    tolerance: float
    compile: Compile
    joint: bool = False
    status: Status | None = None
    chosen: dict[str, Any]

    def reporting(self, **values: Any) -> Self:
        """This config with more ``chosen`` values."""
        return replace(self, chosen=self.chosen | values)


class Scaled(NamedTuple):
    """What a method solves: ``y`` and its sensor are the image's, over ``unit`` and less ``level``."""

    y: Measurement
    psf: Tensor
    unit: Tensor
    level: Tensor
    report: Report | None


class Solved(NamedTuple):
    """What a method found, in the units that it was given. ``params`` have a row for each image."""

    image: Tensor
    solution: Solution[Any]
    params: Mapping[str, Tensor] = {}
