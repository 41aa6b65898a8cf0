"""The sharp images that experiments start from, and captures of them under seeded white noise."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import datasets
from ..checks import one_of
from ..psf import normalize
from ..training.simulator import blur_and_crop
from .base import require_positive


@dataclass
class Data:
    """The ``data`` keys: central squares of the first ``count`` images in ``root``, or built-in ones."""

    root: str | None
    count: int
    size: int

    def load(self, device: str) -> Tensor:
        """The sharp grey images, ``(B, 1, size, size)``."""
        require_positive(self, "count", "size", within="data.")
        files = datasets.image_files(self.root)[: self.count]
        return torch.from_numpy(np.stack([datasets.load(file, size=self.size) for file in files])).to(device)


@dataclass
class Source:
    """A ``file`` under ``data.root``, and the built-in ``photograph`` to take without one."""

    file: str
    photograph: str


@dataclass
class Folder:
    """The ``data`` keys: where the files are, and the side of their central squares."""

    root: str | None
    size: int

    def load(self, source: Source, device: str) -> Tensor:
        """The grey image ``(size, size)``, with its peak at 1."""
        built_in = datasets.photographs()
        one_of("photograph", source.photograph, built_in)
        path = built_in[source.photograph] if self.root is None else Path(self.root, source.file)
        return peak_normalised(path, self.size)[0].to(device)


def peak_normalised(path: Path, size: int) -> Tensor:
    """The central square ``(1, size, size)`` of a picture in grey, with its peak at 1."""
    image = torch.from_numpy(datasets.load(path.expanduser(), size=size))
    return image / image.max()


class Scene(NamedTuple):
    """A capture, the part of the sharp image that it shows, and its PSF."""

    blurred: Tensor
    sharp: Tensor
    psf: Tensor


def capture(sharp: Tensor, psf: Tensor, *, noise_level: float, seed: int) -> Scene:
    """Blur ``(B, C, H, W)`` and crop it, as a camera does, then add Gaussian noise.

    ``psf`` is ``(h, w)`` or ``(B or 1, C or 1, h, w)``.
    """
    if not noise_level >= 0:
        raise ValueError(f"noise_level must not be negative; got {noise_level}")
    if psf.ndim not in (2, 4):
        raise ValueError(f"the experiments take 2-D PSFs; got shape {tuple(psf.shape)}")
    psf = psf.to(sharp)
    blurred, sharp = blur_and_crop(sharp, normalize(psf, 2))
    return Scene(blurred + noise_level * white_noise(blurred, seed), sharp, psf)


def white_noise(like: Tensor, seed: int | torch.Generator) -> Tensor:
    """Gaussian noise with a standard deviation of 1, the same on every device."""
    generator = torch.Generator().manual_seed(seed) if isinstance(seed, int) else seed
    return torch.randn(like.shape, generator=generator).to(like)


def with_noise(x: Tensor, share: float, *, seed: int) -> Tensor:
    """``x`` plus white Gaussian noise whose norm is ``share`` of its own."""
    noise = white_noise(x, seed)
    scaled: Tensor = noise * (share * x.norm() / noise.norm())
    return x + scaled


def noisy(image: Tensor, level: float, generator: torch.Generator) -> Tensor:
    """``image`` plus white Gaussian noise with the standard deviation ``level``."""
    return image + level * white_noise(image, generator)


def relative_error(estimate: Tensor, truth: Tensor, *, stacked: bool = False) -> float:
    """‖estimate − truth‖ / ‖truth‖. For ``stacked`` images or PSFs, it is the mean over the stack."""
    axes = (-2, -1) if stacked else None
    return float(((estimate - truth).norm(dim=axes) / truth.norm(dim=axes)).mean())
