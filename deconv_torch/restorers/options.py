"""What a user asks of a restoration."""

from dataclasses import dataclass, field, replace

from torch import Tensor

from ..autodiff import GradientMode
from ..backend.fusion import Compile
from ..checks import given, one_of
from ..learned import Model
from ..measure.measurement import Measurement
from ..operators.domain import BOUNDARIES
from ..problems.observation import DATA_TERMS
from ..problems.sensor import Sensor


@dataclass(frozen=True)
class Options:
    """The options of ``deconvolve``. Tensors broadcast against ``(B, C, *shape)``, in the image's units.

    Attributes:
        sensor: the parts of it that were stated.
        psf_error: the noise that an estimated PSF's error adds, over the scene's slope. Tasks set it.
        checked: whether to check the answer. A task that judges its result itself turns that off.
    """

    method: str = "auto"
    model: Model | None = None
    weight: Tensor | None = None
    noise: str = "gaussian"
    noise_level: Tensor | None = None
    sensor: Sensor = field(default_factory=Sensor)
    background: Tensor | None = None
    boundary: str | None = None
    nonnegative: bool | None = None
    norm: str | None = None
    voxel_size: tuple[float, ...] | None = None
    accelerate: bool | None = None
    iterations: int | None = None
    tolerance: float | None = None
    tile: int | None = None
    gradient: str | GradientMode = "unrolled"
    compile: Compile = "auto"
    psf_error: Tensor | None = None
    checked: bool = True

    def __post_init__(self) -> None:
        one_of("noise", self.noise, DATA_TERMS)
        one_of("boundary", self.boundary or "unknown", BOUNDARIES)
        if not isinstance(self.model, Model | None):
            raise TypeError(f"model must come from load_model(RUN); got a {type(self.model).__name__}")
        if self.weight is not None and self.noise_level is not None:
            raise ValueError("noise_level only serves to choose the weight: give one of the two")
        if self.noise_level is not None and self.noise_level[0, 0].numel() > 1:
            raise ValueError("noise_level must be a number, or one for each image; it is not a map")
        if self.noise_level is not None and self.sensor.noise_level is not None:
            raise ValueError("noise_level is given twice: on its own and in sensor")
        if self.model is not None and not self.model.knows_sensor and self.sensor.parts:
            raise ValueError(
                "this model was trained on white noise alone, and takes no sensor; see model=camera"
            )

    @property
    def has_curve(self) -> bool:
        """Whether the user gave a tone curve."""
        return self.sensor.gamma is not None and bool((self.sensor.gamma != 1).any())

    def describing(self, y: Measurement) -> Measurement:
        """``y`` with what these options say of how it was recorded."""
        sensor = replace(self.sensor, **given(noise_level=self.noise_level))
        return replace(y, sensor=sensor, **given(boundary=self.boundary, voxel_size=self.voxel_size))
