"""The levels on which a PSF is searched for, from coarse to fine."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...core import Observation
from ...psf.resampling import zoom
from ...solvers.sparse_edges import Level
from .regions import resize

Crop = Callable[[Tensor, Tensor | None, int], tuple[Tensor, Tensor | None]]
"""From images, their mask and the side of the PSF's window to the part of the first two to work on."""

RATIO = 0.5**0.5
_COARSEST_PSF = 5
# Images are scaled to this standard deviation, to which the prices of an edge below belong.
_CONTRAST = 0.2
_COARSE_WEIGHT, _FINE_WEIGHT, _FINEST_WEIGHT = 8e-3, 1e-3, 2e-4


class Pyramid(NamedTuple):
    """Grey images ``(B, 1, H, W)`` in the search's units, and the size of their PSFs. Level 0 is finest."""

    image: Tensor
    mask: Tensor | None
    noise: Tensor
    size: tuple[int, ...]

    @classmethod
    def of(cls, image: Tensor, mask: Tensor | None, noise: Tensor, size: tuple[int, ...]) -> "Pyramid":
        """From images and their noise level ``(B, 1, 1, 1)`` in any units."""
        deviation, mean = torch.std_mean(image, (2, 3), correction=0, keepdim=True)
        unit = deviation.clamp_min(1e-6) / _CONTRAST
        return cls((image - mean) / unit, mask, noise / unit, size)

    @property
    def depth(self) -> int:
        """The coarsest level."""
        return max(0, round(math.log(_COARSEST_PSF / max(self.size), RATIO)))

    def window(self, level: int) -> tuple[int, ...]:
        """The size of the PSF at ``level``, with a pixel to spare on each side."""
        return tuple((math.ceil(k * RATIO**level) + 2) | 1 for k in self.size)

    def part(self, level: int, crop: Crop) -> tuple[Tensor, Tensor | None]:
        """The images at ``level`` and their mask, cropped."""
        shape = [max(round(n * RATIO**level), 2) for n in self.image.shape[2:]]
        return crop(*resize(self.image, self.mask, shape), max(self.window(level)))

    def level(self, level: int, part: tuple[Tensor, Tensor | None], psf: Tensor) -> Level:
        """The problem on ``part``, started from the coarser level's PSFs or, at the coarsest, from guesses.

        One image may have several PSFs.
        """
        image, mask = (None if x is None else x.expand(len(psf), -1, -1, -1) for x in part)
        assert image is not None
        psf = psf if level == self.depth else zoom(psf, self.window(level), 1 / RATIO)
        weight = (0.1 * self.noise).clamp_min(_FINEST_WEIGHT)
        if level:
            fine, share = weight.clamp_min(_FINE_WEIGHT), level / self.depth
            weight = fine ** (1 - share) * _COARSE_WEIGHT**share
        return Level(Observation(image, psf, mask=mask), self.noise * RATIO**level, weight, level == 0)
