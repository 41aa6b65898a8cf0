"""The levels on which a PSF is searched for, from coarse to fine."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...backend.batch import compact, repeat_items
from ...backend.trees import map_tensors
from ...measure.measurement import Measurement, magnitude
from ...measure.noise import block_noise, noise_level
from ...measure.regions import clipped_highlights, resize
from ...psf import gaussian, motion
from ...psf.resampling import rescaled
from ...solvers.sparse_edges import Level

RATIO = 0.5**0.5


class Tuning(NamedTuple):
    """Set by hand with the search; ``docs/results.md`` names the data. The shipped networks rely on them."""

    coarsest_psf: int = 5  # its side, in pixels
    contrast: float = 0.2  # images are scaled to this standard deviation
    weights: tuple[float, float, float] = (8e-3, 1e-3, 2e-4)  # an edge's price: coarsest, fine and finest


TUNING = Tuning()


class Pyramid(NamedTuple):
    """Grey images in the search's units, and the size of their PSFs. Level 0 is the finest.

    Attributes:
        planes: ``(B, 2, H, W)``: the images, and where they are clipped.
        noise: their noise level, ``(B, 1, 1, 1)``.
    """

    planes: Tensor
    mask: Tensor | None
    noise: Tensor
    size: tuple[int, ...]

    @classmethod
    def of(cls, capture: Measurement, size: tuple[int, ...]) -> "Pyramid":
        """From images ``(B, C, H, W)`` in any units. A PSF is searched for on the mean of the channels."""
        grey, clipped = capture.grey(), clipped_highlights(capture.image)
        deviation, mean = torch.std_mean(grey.image, (2, 3), correction=0, keepdim=True)
        image = (grey.image - mean) / (deviation.clamp_min(1e-6 * magnitude(grey.image)) / TUNING.contrast)
        # Cameras empty the highest frequencies of noise, and lower ones hold some of the scene.
        fine = noise_level(image, grey.mask).hypot(block_noise(image))
        noise = (fine * noise_level(image, grey.mask, lag=2).maximum(fine)).sqrt()
        return cls(torch.cat([image.float(), clipped], 1), grey.mask, noise.float(), size)

    @property
    def depth(self) -> int:
        """The coarsest level."""
        return max(0, round(math.log(TUNING.coarsest_psf / max(self.size), RATIO)))

    def window(self, level: int) -> tuple[int, ...]:
        """The size of the PSF at ``level``, with a pixel to spare on each side."""
        return tuple((math.ceil(k * RATIO**level) + 2) | 1 for k in self.size)

    def only(self, items: list[int], size: tuple[int, ...] | None = None) -> "Pyramid":
        """Some of the images, with a window of another ``size`` if that is given."""
        at = compact(items)
        mask = None if self.mask is None else self.mask[at]
        return Pyramid(self.planes[at], mask, self.noise[at], size or self.size)

    def resized(self, level: int) -> Measurement:
        """The planes at ``level``, and their mask."""
        shape = [max(round(n * RATIO**level), 2) for n in self.planes.shape[2:]]
        return Measurement(*resize(self.planes, self.mask, shape))

    def level(self, level: int, part: Measurement, psf: Tensor) -> Level:
        """The problem on a ``part`` of a level, started from PSFs. Each image may have several, in a row."""
        part = map_tensors(lambda x: repeat_items(x, len(psf)).expand(len(psf), -1, -1, -1), part)
        (coarse, fine, finest), noise = TUNING.weights, repeat_items(self.noise, len(psf))
        weight = (0.1 * noise).clamp_min(finest)
        if level:
            weight = weight.clamp_min(fine) ** (1 - level / self.depth) * coarse ** (level / self.depth)
        observation = part[:, :1].observation(psf)
        return Level(observation, noise * RATIO**level, weight, level == 0, part.image[:, 1:].clamp(0, 1))

    def finer(self, level: int, psf: Tensor) -> Tensor:
        """The PSFs of the level above at ``level``. At the coarsest they stay as they are."""
        return psf if level == self.depth else rescaled(psf, self.window(level), 1 / RATIO)


def guesses(window: tuple[int, ...]) -> Tensor:
    """The PSFs ``(6, 1, *window)`` that a search starts from: a small blob, straight lines, and a haze."""
    lines = (motion(max(min(window) - 2.0, 1.0), angle, size=window) for angle in (45.0, 135.0, 0.0, 90.0))
    return torch.stack([gaussian(0.7, size=window), *lines, gaussian(min(window) / 3, size=window)])[:, None]
