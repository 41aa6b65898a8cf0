"""The record that passes from choosing to running."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..autodiff import GradientMode
from ..backend.fusion import Compile
from ..learned import Model
from ..problems.sensor import Sensor

Where = tuple[slice | list[int], ...]
"""An index into ``(B, C, *shape)`` that keeps every axis. Only the first entry may be a list."""

EVERYWHERE = (slice(None), slice(None))
# Orthonormal, so white noise stays white and keeps its level.
_LUMA_CHROMA = ((3**-0.5,) * 3, (2**-0.5, 0.0, -(2**-0.5)), (6**-0.5, -2 * 6**-0.5, 6**-0.5))


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to restore the images and channels at ``where``. ``None`` means that the method has no such value.

    The fields are those of ``Options``, in the image's units, and:

    Attributes:
        sensor: the parts that the method uses. For Richardson-Lucy, ``noise_level`` is the size of the
            residual at which it stops. For ``"counts"``, ``offset`` is the background.
        outliers: the sensor against whose noise outliers are found, if they are to be repaired.
        margin: see ``Observation``.
        joint: whether the channels are solved together.
        misfit: the log odds that the PSF is wrong, if the result is to be checked.
        harm: the outcome of that check, if it was made beforehand on a sample.
        boost: whether Richardson-Lucy takes its longer first steps.
        luma_chroma: whether to solve in those channels, to which ``sensor`` then belongs.
        chosen: the values that were chosen automatically, for ``Result.params``.
    """

    where: Where
    method: str
    model: Model | None
    weight: Tensor | None
    noise: str
    sensor: Sensor
    outliers: Sensor | None
    margin: tuple[int, ...] | None
    joint: bool
    background: Tensor | None
    nonnegative: bool
    norm: str
    voxel_size: tuple[float, ...] | None
    accelerate: bool
    boost: bool
    iterations: int
    tolerance: float
    gradient: str | GradientMode
    compile: Compile
    luma_chroma: bool
    misfit: Tensor | None
    harm: Tensor | None = None
    chosen: dict[str, Any]


def luma_chroma(image: Tensor, *, back: bool = False) -> Tensor:
    """Rotate RGB ``(B, 3, H, W)`` to a luma, which holds nearly all the detail, and two chromas."""
    matrix = image.new_tensor(_LUMA_CHROMA)
    return ((matrix.T if back else matrix)[..., None, None] * image[:, None]).sum(2)


def luma_chroma_noise(level: Tensor) -> Tensor:
    """The noise levels of those channels, from independent ones of RGB, ``(B or 1, 3 or 1, 1, 1)``."""
    return (level.new_tensor(_LUMA_CHROMA)[..., None, None] * level[:, None]).square().sum(2).sqrt()
