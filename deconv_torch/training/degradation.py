"""Random blur and noise."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from .. import psf as psfs
from ..operators.convolution import convolve

KINDS = ("shake", "gaussian", "disc", "motion", "hand")


@dataclass
class Blur:
    """The ``blur`` keys.

    Attributes:
        kinds: how often each of ``KINDS`` is drawn, relative to the others.
        sizes: the least and greatest odd side of a PSF. Its extent is drawn to fit that side.
        psf: one PSF for every image in place of those: a model such as ``gaussian:2.0``, or a file.
        mismatch: the share of images for which the model is given a slightly wrong PSF.
    """

    kinds: dict[str, float]
    sizes: list[int]
    psf: str | None
    mismatch: float

    def __post_init__(self) -> None:
        shares = self.kinds.values()
        if set(self.kinds) - set(KINDS) or min(shares, default=0) < 0 or not (sum(shares) > 0 or self.psf):
            raise ValueError(f"blur.kinds gives positive shares to {', '.join(KINDS)}; got {self.kinds}")
        odd = all(n % 2 for n in self.sizes)
        if len(self.sizes) != 2 or not 3 <= self.sizes[0] <= self.sizes[1] or not odd:
            raise ValueError(f"blur.sizes must be [least, greatest], odd and from 3; got {self.sizes}")
        require_share("blur.mismatch", self.mismatch)

    def draw_size(self, random: Generator) -> int:
        """The side of the PSFs of one batch."""
        return 2 * int(random.integers(self.sizes[0] // 2, self.sizes[1] // 2 + 1)) + 1

    def draw(self, size: int, random: Generator) -> Tensor:
        """A PSF ``(size, size)``."""
        shares = np.array([self.kinds.get(kind, 0.0) for kind in KINDS])
        kind, angle = random.choice(KINDS, p=shares / shares.sum()), random.uniform(0, 180)
        if kind == "shake":
            return psfs.shake(size, seed=int(random.integers(2**63)))
        if kind == "hand":
            return hand_path(size, random)
        extent = random.uniform(0.3, 1) * (size - 1)
        if kind == "gaussian":
            return psfs.gaussian(extent / 7, extent / 7 * min(random.uniform(0.5, 1.5), 1), angle, size=size)
        return psfs.disc(extent / 3, size=size) if kind == "disc" else psfs.motion(extent, angle, size=size)

    def perturbed(self, psf: Tensor, random: Generator) -> Tensor:
        """``psf``, or now and then what a measurement of it might give: uneven, wider, its tails cut."""
        if random.random() >= self.mismatch:
            return psf
        uneven = psf * (random.uniform(0, 0.2) * normal(psf.shape, random)).exp()
        wider = smooth(uneven[None], random.uniform(0.2, 0.45))[0]
        return psfs.normalize((wider - random.uniform(0, 0.02) * wider.max()).relu(), 2)


@dataclass
class Noise:
    """The ``noise`` keys.

    Attributes:
        kind: ``gaussian`` or ``poisson``.
        levels: the least and greatest standard deviation, with 1 as white, drawn evenly in the logarithm.
            For Poisson noise it is that at white, which so stands for 1/level² photons.
        correlated: the share of images whose noise is partly smoothed, as demosaicing leaves it.
    """

    kind: str
    levels: list[float]
    correlated: float

    def __post_init__(self) -> None:
        if self.kind not in ("gaussian", "poisson"):
            raise ValueError(f"noise.kind must be gaussian or poisson; got {self.kind!r}")
        if len(self.levels) != 2 or not 0 < self.levels[0] <= self.levels[1] < math.inf:
            raise ValueError(f"noise.levels must be [least, greatest] and positive; got {self.levels}")
        require_share("noise.correlated", self.correlated)

    def add(self, clean: Tensor, random: Generator) -> tuple[Tensor, float]:
        """``clean`` ``(C, H, W)`` with noise, and the standard deviation of its white part."""
        level = math.exp(random.uniform(*np.log(self.levels)))
        if self.kind == "poisson":
            noisy = torch.from_numpy(random.poisson(clean.relu().numpy() / level**2) * level**2).to(clean)
            level *= math.sqrt(clean.relu().mean())
        else:
            noisy = clean + level * normal(clean.shape, random)
        if random.random() < self.correlated:
            grain = smooth(normal(clean.shape, random), random.uniform(0.6, 1.2))
            noisy = noisy + random.uniform(0.5, 2) * level * grain
        return noisy, level


def hand_path(size: int, random: Generator) -> Tensor:
    """A camera's path at an uneven pace, thin or thick, which fills its window or only the middle."""
    count = 24 * size
    time, harmonic = np.linspace(0, 1, count)[:, None, None], np.arange(1, 11)[:, None]
    amplitude = random.normal(size=(10, 2)) / harmonic ** random.uniform(0.3, 1.8)
    waves = np.cos(np.pi * random.uniform(0.6, 1.8) * harmonic * time + random.uniform(0, 7, (10, 2)))
    velocity = random.uniform(0, 0.6) * random.normal(size=2) + (amplitude * waves).sum(1)
    velocity /= (np.linalg.norm(velocity, axis=1, keepdims=True) + 0.05) ** random.uniform(0, 0.8)
    path = np.cumsum(velocity, 0)
    path -= (path.max(0) + path.min(0)) / 2
    thickness = random.uniform(0.35, 0.7) if random.random() < 0.65 else random.uniform(0.6, 0.9 + size / 80)
    reach = (size // 2 - thickness) * min(random.uniform(0.3, 1.45), 1)
    path *= reach / np.abs(path).max()
    pixels = np.arange(size) - size // 2
    rows, columns = (np.exp(-0.5 * ((pixels - p[:, None]) / thickness) ** 2) for p in path.T)
    return psfs.normalize(torch.from_numpy(rows.T @ columns).float(), 2)


def log_uniform(least: float, most: float, random: Generator) -> float:
    """A number whose logarithm is evenly spread."""
    return math.exp(random.uniform(math.log(least), math.log(most)))


def normal(shape: torch.Size, random: Generator) -> Tensor:
    return torch.from_numpy(random.standard_normal(tuple(shape), dtype=np.float32))


def smooth(x: Tensor, sigma: float) -> Tensor:
    return convolve(x[None], psfs.gaussian(sigma)[None, None], "reflect")[0]


def require_share(key: str, value: float) -> None:
    if not 0 <= value <= 1:
        raise ValueError(f"{key} is a share, from 0 to 1; got {value}")
