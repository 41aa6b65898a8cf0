"""The options of ``deconvolve``, checked against each other and against the method."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...core import FixedPoint, GradientMode, Implicit
from ...core.fusion import Compile
from ...core.observation import DATA_TERMS
from ...core.solver import gradient_mode
from ...learned import Model
from ...operators.domain import BOUNDARIES
from ..inputs import choose, refuse

_STOPPING = ("iterations", "tolerance")
# For each method: its noise models, the first standing in for "gaussian"; the values that it takes for
# ``nonnegative``; and which of the options that not all methods have are its own.
_METHODS = {
    "tv": (("gaussian", "poisson", "l1"), (False, True), ("weight", "norm", "voxel_size", *_STOPPING)),
    "learned": (("gaussian",), (False,), ("model",)),
    "tikhonov": (("gaussian",), (False, True), ("weight", *_STOPPING)),
    "wiener": (("gaussian",), (False,), ("weight", "voxel_size", *_STOPPING)),
    "richardson-lucy": (("poisson",), (True,), ("accelerate", *_STOPPING)),
}
_PARTICULAR = ("model", "weight", "norm", "voxel_size", "accelerate", *_STOPPING)


@dataclass(frozen=True)
class Options:
    """What the user asked for. Tensors broadcast against ``(B, C, *shape)``, in the image's units.

    Attributes:
        luma_chroma: whether to solve in those channels, to which ``noise_level`` then belongs; ``None``
            until that is decided.
        stopped_early: whether ``iterations`` repeats the automatic stop of Richardson-Lucy.
    """

    method: str = "auto"
    model: Model | None = None
    weight: Tensor | None = None
    noise: str = "gaussian"
    noise_level: Tensor | None = None
    background: Tensor | None = None
    boundary: str = "unknown"
    nonnegative: bool | None = None
    norm: str | None = None
    voxel_size: tuple[float, ...] | None = None
    accelerate: bool | None = None
    iterations: int | None = None
    tolerance: float | None = None
    gradient: str | GradientMode = "unrolled"
    compile: Compile = "auto"
    luma_chroma: bool | None = None
    stopped_early: bool = False

    def __post_init__(self) -> None:
        choose("method", self.method, ("auto", *_METHODS))
        choose("noise", self.noise, DATA_TERMS)
        choose("boundary", self.boundary, BOUNDARIES)
        if not isinstance(self.model, Model | None):
            raise TypeError(f"model must come from load_model(RUN); got a {type(self.model).__name__}")
        if self.weight is not None and self.noise_level is not None:
            raise ValueError("noise_level only serves to choose the weight: give one of the two")
        if self.noise_level is not None and self.noise_level[0, 0].numel() > 1:
            raise ValueError("noise_level must be a number, or one for each image; it is not a map")

    def admits(self, method: str) -> bool:
        """Whether ``method``, which stops short of a solution, can stand in for TV under these options."""
        noises, signs, own = _METHODS[method]
        particular = any(getattr(self, name) is not None for name in _PARTICULAR if name not in own)
        at_solution = isinstance(gradient_mode(self.gradient), FixedPoint | Implicit)
        return self.noise in noises and self.nonnegative in (None, *signs) and not (particular or at_solution)

    def under(self, method: str) -> "Options":
        """These options for ``method``, with its noise model and sign; an error if one does not apply."""
        noises, signs, own = _METHODS[method]
        refuse(method, **{name: getattr(self, name) for name in _PARTICULAR if name not in own})
        if self.noise not in (*noises, "gaussian"):
            refuse(method, **{f"noise={self.noise!r}": self.noise})
        if self.nonnegative not in (None, *signs):
            refuse(method, **{f"nonnegative={self.nonnegative}": self.nonnegative})
        noise = self.noise if self.noise in noises else noises[0]
        nonnegative = noise == "poisson" if self.nonnegative is None else self.nonnegative
        return replace(self, method=method, noise=noise, nonnegative=nonnegative)

    def part(self, *index: slice) -> "Options":
        """The options of ``image[index]``."""
        return self._map(lambda x: part(x, *index))

    def to(self, device: torch.device) -> "Options":
        """These options with their tensors on ``device``."""
        return self._map(lambda x: x.to(device))

    def _map(self, change: Callable[[Tensor], Tensor]) -> "Options":
        tensors: dict[str, Any] = {k: change(v) for k, v in vars(self).items() if isinstance(v, Tensor)}
        return replace(self, **tensors)


def part(x: Tensor, *index: slice) -> Tensor:
    """``x[index]`` for an ``x`` that broadcasts: axes of length 1 stay."""
    return x[tuple(where if n > 1 else slice(None) for n, where in zip(x.shape, index, strict=False))]
