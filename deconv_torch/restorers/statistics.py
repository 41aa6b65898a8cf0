"""The noise and the scene of blurred images, from which a method takes its weight or stopping point."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..backend.batch import median
from ..measure.measurement import Measurement, magnitude
from ..measure.noise import noise_level
from ..measure.scene import Scene, describe
from .options import Options

# A pixel that is so many noise levels from the local median says nothing of the scene.
_OUTLIER = 5.0


class Statistics(NamedTuple):
    """Of each channel, divided by ``unit``.

    Attributes:
        image: with its gaps filled, and without a background that was given.
        noise: the noise level, raised to allow for the error of an estimated PSF.
        scene: its ``noise`` is raised further, since no PSF is exact, unless the noise level was ``stated``.
    """

    image: Tensor
    unit: Tensor
    noise: Tensor
    scene: Scene
    stated: bool

    def reported(self, assumed: Tensor | None = None) -> dict[str, Tensor]:
        """The noise that was found, and the one that the method assumes, for ``Result.params``."""
        found = {} if self.stated else {"noise_level": self.noise * self.unit}
        return found | {"assumed_noise": (self.scene.noise if assumed is None else assumed) * self.unit}


def statistics(y: Measurement, psf: Tensor, options: Options, noise: str) -> Statistics:
    """Measure ``y`` for the data term ``noise``. Any noise level that its sensor has is taken as white."""
    image, level = y.image, y.sensor.noise_level
    if noise == "poisson":
        image = image.relu()
    elif options.background is not None:
        image = image - options.background.detach()
    unit = magnitude(image.flatten(0, 1)[:, None]).view(*image.shape[:2], *(1,) * (image.ndim - 2))
    image = replace(y, image=image / unit).filled()
    stated = options.noise_level is not None or options.sensor.noise_level is not None
    uneven = noise in ("poisson", "poisson-gaussian")
    if level is None or (uneven and not stated):
        level = unit * noise_level(image, y.mask, uniform=not uneven)
    found = level / unit
    steady = _without_outliers(image, found) if noise == "l1" else image
    scene = describe(steady, psf, found, y.mask, exact=stated)
    if options.psf_error is not None:
        found = found.maximum(options.psf_error * scene.slope)
        scene = describe(steady, psf, found, y.mask, exact=True)
    return Statistics(image, unit, found, scene, stated)


def _without_outliers(image: Tensor, level: Tensor) -> Tensor:
    """Replace pixels that are far from the median of their row neighbours by that median."""
    middle = median(torch.stack([image.roll(shift, -1) for shift in (-2, -1, 0, 1, 2)]), 0)[0]
    return image.where((image - middle).abs() < _OUTLIER * level, middle)
