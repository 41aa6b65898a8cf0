"""The options of ``deconvolve``, checked against each other and against the method."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from ..autodiff import FixedPoint, GradientMode, Implicit
from ..backend.batch import part
from ..backend.fusion import Compile
from ..backend.trees import map_tensors
from ..checks import given, one_of, refuse
from ..learned import Model
from ..operators.domain import BOUNDARIES
from ..problems.observation import DATA_TERMS
from ..problems.sensor import Sensor
from ..solvers.base import gradient_mode
from .settings import Where

_STOPPING = ("iterations", "tolerance")
# For each method: its noise models beside "gaussian", the values that it takes for ``nonnegative``, and which
# of the options that not all methods have are its own.
_METHODS = {
    "tv": (tuple(DATA_TERMS), (False, True), ("weight", "norm", "voxel_size", *_STOPPING)),
    "learned": ((), (False,), ("model",)),
    "tikhonov": ((), (False, True), ("weight", *_STOPPING)),
    "wiener": ((), (False,), ("weight", "voxel_size", *_STOPPING)),
    "counts": (("poisson", "poisson-gaussian"), (True,), ("weight", "voxel_size", *_STOPPING)),
    "richardson-lucy": (("poisson",), (True,), ("accelerate", *_STOPPING)),
}
METHODS = ("auto", *_METHODS)
_PARTICULAR = ("model", "weight", "norm", "voxel_size", "accelerate", *_STOPPING)


@dataclass(frozen=True)
class Options:
    """What the user asked for. Tensors broadcast against ``(B, C, *shape)``, in the image's units.

    Attributes:
        sensor: the parts of it that were stated.
        psf_error: of an estimated PSF, as the noise that it adds over the scene's slope. Tasks set it.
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
        one_of("method", self.method, METHODS)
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
        if self.named:
            self.require(self.named)

    @property
    def named(self) -> str | None:
        """The method, if the user named it or gave its model."""
        return self.method if self.method != "auto" else None if self.model is None else "learned"

    @property
    def stated(self) -> Sensor:
        """The parts of the sensor that the user gave."""
        return replace(self.sensor, **given(noise_level=self.noise_level))

    @property
    def encoded(self) -> bool:
        """Whether the user gave a tone curve."""
        return self.sensor.gamma is not None and bool((self.sensor.gamma != 1).any())

    def require(self, method: str) -> None:
        """Raise if an option does not apply to ``method``."""
        noises, signs, own = _METHODS[method]
        refuse(method, **{name: getattr(self, name) for name in _PARTICULAR if name not in own})
        if self.noise not in (*noises, "gaussian"):
            refuse(method, **{f"noise={self.noise!r}": self.noise})
        if self.nonnegative not in (None, *signs):
            refuse(method, **{f"nonnegative={self.nonnegative}": self.nonnegative})
        if self.encoded and method != "learned":
            raise ValueError(
                f'only method="learned" restores through a tone curve; for {method}, convert to linear light'
            )
        stopping = given(iterations=self.iterations, tolerance=self.tolerance)
        if method == "richardson-lucy" and stopping and self.noise_level is not None:
            raise ValueError("noise_level only chooses the stopping point: drop iterations and tolerance")

    def admits(self, method: str) -> bool:
        """Whether ``method``, which stops short of a solution, can stand in for TV under these options."""
        with suppress(ValueError):
            self.require(method)
            return not isinstance(gradient_mode(self.gradient), FixedPoint | Implicit)
        return False

    @property
    def may_count(self) -> bool:
        """Whether ``"counts"`` is the method, or ``"auto"`` may take it. A weight for that one is a TV's."""
        return self.method == "counts" or (not self.named and self.weight is None and self.admits("counts"))

    def with_defaults(self, **values: Any) -> "Options":
        """These options with ``values`` for those that are open, as far as the method takes them."""
        options = self
        for name, value in given(**values).items():
            with suppress(ValueError):
                options = replace(options, **{name: value}) if getattr(self, name) is None else options
        return options

    def __getitem__(self, where: Where) -> "Options":
        return map_tensors(lambda x: part(x, *where), self)
