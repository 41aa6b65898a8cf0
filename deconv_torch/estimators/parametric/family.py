"""A family of PSFs as a function of one vector, which is all that an outer optimiser sees."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from ...psf import ParametricPSF, normalize
from ...psf.diagnosis import require_usable
from ...psf.models import find_model
from ...terms import Box

# All set by hand: the most values to fit; in pixels, the least length of a fit and of a start.
_MOST_PARAMETERS, _NARROWEST, _SMALLEST = 32, 0.1, 0.8
# For each model: the parameters that are fitted, at a typical shape, and the ratio between sizes to try.
# Lengths are scaled together. A model whose spectrum has zeros has many local minima, and needs a fine ratio.
_SHAPES: dict[str, tuple[dict[str, float], float]] = {
    "gaussian": ({"sigma": 1.1, "sigma_y": 0.9, "angle": 0.0}, 1.6),
    "correlated": ({"sigma1": 1.0, "sigma2": 1.0, "rho": 0.4}, 1.6),
    "disc": ({"radius": 1.0}, 1.08),
    "motion": ({"length": 3.0, "angle": 0.0}, 1.15),
    "moffat": ({"width": 1.0, "beta": 2.5}, 1.5),
    "airy": ({"radius": 2.0}, 1.2),
}
_ANGLES = {"gaussian": 4, "motion": 24}


class Family:
    """The trainable parameters of a module that returns a PSF, as a vector. The module is not changed.

    Attributes:
        starts: ``(K, P)``, the vectors to start from; the first is the module's own.
        bounds: for a built-in model, those that keep its lengths within its window.
        size: of the PSF.
    """

    def __init__(self, module: nn.Module, like: Tensor) -> None:
        self.module = copy.deepcopy(module).to(like)
        self.trained = {name: p for name, p in self.module.named_parameters() if p.requires_grad}
        count = sum(p.numel() for p in self.trained.values())
        if not 0 < count <= _MOST_PARAMETERS:
            raise ValueError(
                f"the model must have from 1 to {_MOST_PARAMETERS} trainable values; it has {count}. "
                "For a free-form PSF use deconvolve_blind or deconvolve_semiblind"
            )
        self.starts = parameters_to_vector(self.trained.values()).detach()[None]
        self.bounds = Box(None, None)
        psf = self.module()
        require_usable(psf, psf.ndim)
        self.size = tuple(psf.shape)

    @classmethod
    def named(
        cls, model: str, initial: Mapping[str, float] | None, size: tuple[int, ...], like: Tensor
    ) -> "Family":
        """A built-in model, to start from ``initial`` or from that shape at other sizes and angles."""
        find_model(model)
        shape, ratio = _SHAPES[model]
        try:
            family = cls(ParametricPSF(model, size=size, **(initial or shape)), like)  # type: ignore[arg-type]
        except TypeError as error:
            raise ValueError(f"initial does not fit the model {model!r}: {error}") from None
        names = list(initial or shape)
        limits = {"angle": (-math.inf, math.inf), "beta": (0.0, math.log(20))}
        lengths = (math.log(_NARROWEST), math.log(max(size)))
        family.bounds = Box(*like.new_tensor([limits.get(name, lengths) for name in names]).T)
        grow = like.new_tensor([name not in limits for name in names])
        turn = like.new_tensor([name == "angle" for name in names])
        start = family.starts[0]
        smallest = start + grow * (math.log(_SMALLEST) - (start * grow).sum() / grow.sum().clamp_min(1))
        span = math.log(max(max(size) / 2 / _SMALLEST, 2))
        scales = torch.arange(0, span, math.log(ratio), dtype=like.dtype).tolist()
        count = _ANGLES.get(model, 1) if "angle" in names else 1
        moves = [scale * grow + math.pi * n / count * turn for scale in scales for n in range(count)]
        family.starts = torch.cat([family.starts, smallest + torch.stack(moves)])
        return family

    def __call__(self, vectors: Tensor) -> Tensor:
        """The PSFs ``(K, 1, *size)`` of ``vectors`` ``(K, P)``, with sum 1."""
        psfs = [torch.func.functional_call(self.module, self._split(vector)) for vector in vectors]
        return normalize(torch.stack(psfs)[:, None], len(self.size))

    def values(self, vector: Tensor) -> dict[str, Any]:
        """The parameters by name, as plain numbers; for a ``ParametricPSF``, in the model's units."""
        values = self._split(vector)
        if isinstance(self.module, ParametricPSF):
            fitted = copy.deepcopy(self.module)
            fitted.load_state_dict(values, strict=False)
            values = {name: v % 180 if name == "angle" else v for name, v in fitted.values().items()}
        return {name: value.tolist() for name, value in values.items()}

    def shrink(self, vector: Tensor) -> None:
        """Cut a built-in model's window down to what the PSF of ``vector`` needs, with room to move.

        Sides go in steps of 8, so that like images get one window and are restored as one batch.
        """
        assert isinstance(self.module, ParametricPSF)
        needed = self.module.model(**self.values(vector)).shape
        sides = zip(needed, self.size, strict=True)
        self.size = self.module.size = tuple(min((k + 4) | 7, n) for k, n in sides)

    def _split(self, vector: Tensor) -> dict[str, Tensor]:
        parts = vector.split([p.numel() for p in self.trained.values()])
        return {name: part.view_as(p) for (name, p), part in zip(self.trained.items(), parts, strict=True)}
