"""Generated captures for blind deconvolution, across size, noise, compression, clipping and kind of blur."""

import importlib.util
import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

import deconv_torch as dt
from deconv_torch.training.camera import Camera
from deconv_torch.training.degradation import Blur, Noise, log_uniform
from deconv_torch.training.screening import without
from deconv_torch.training.simulator import Simulator

from .cameras import data_root

BLURS = {
    "shake": Blur({"shake": 1, "hand": 1.5, "motion": 0.4}, [3, 3], None, 0.0),
    "defocus": Blur({"disc": 3, "gaussian": 2}, [3, 3], None, 0.0),
}
CAMERA = Camera(share=0.55, photons=[200, 20000], lights=[0.2, 0.1], jpeg=0.6, masked=0.0)
SIMULATOR = Simulator(BLURS["shake"], Noise("gaussian", [0.002, 0.05], 0.0), CAMERA)
SAMPLES = (
    "brick.png",
    "grass.png",
    "gravel.png",
    "moon.png",
    "page.png",
    "text.png",
    "motorcycle_left.png",
    "ihc.png",
    "retina.jpg",
    "hubble_deep_field.jpg",
)


class Generated(NamedTuple):
    """Images ``(1, C, H, W)``, the PSF ``(h, w)``, the kind of blur, and whether it acted in linear light."""

    blurred: Tensor
    sharp: Tensor
    psf: Tensor
    kind: str
    encoded: bool


def scenes(tuning: bool) -> list[Path]:
    """The training photographs, for tuning. Otherwise scenes that no constant or weight was fitted to."""
    root = data_root()
    if tuning:
        return without(
            dt.datasets.image_files(root / "open_photos"), ["gb82_flowers", "gb82_house", "gb82_nyc"]
        )
    samples = Path(importlib.util.find_spec("skimage").origin).parent / "data"
    files = [*dt.datasets.image_files(), *(samples / name for name in SAMPLES)]
    return files + [file for at in ("set12", "kohler/sharp") for file in dt.datasets.image_files(root / at)]


def square(file: Path, side: int, colour: bool, random: np.random.Generator) -> Tensor:
    """``(C, side, side)`` from a picture that is reduced at random, or mirrored where it is too small."""
    picture = torch.from_numpy(dt.datasets.load(file, colour=colour))[None]
    if (least := side / min(picture.shape[2:])) < 1:
        scale = log_uniform(max(least * 1.01, 0.35), 1.01, random)
        picture = interpolate(picture, scale_factor=scale, mode="bicubic", antialias=True).clamp(0, 1)
    picture = np.pad(picture[0], [(0, 0), *((0, max(side - n, 0)) for n in picture.shape[2:])], "symmetric")
    top, left = (random.integers(n - side + 1) for n in picture.shape[1:])
    return torch.from_numpy(picture[:, top : top + side, left : left + side].copy())


def mixed(count: int, *, tuning: bool, largest: int = 1000) -> Iterator[Generated]:
    """Sides from 64 pixels, even in the logarithm. 60% have shake, 25% defocus, and 15% no blur."""
    files = scenes(tuning)
    for index in range(count):
        random = np.random.default_rng([tuning, index])
        side = round(log_uniform(64, largest, random))
        kind = str(random.choice(["shake", "defocus", "none"], p=[0.6, 0.25, 0.15]))
        size = round(log_uniform(7, min(max(side / (5 if kind == "shake" else 7), 9), 151), random)) | 1
        psf = torch.ones(1, 1) if kind == "none" else BLURS[kind].draw(size, random)
        scene = square(files[index % len(files)], side + len(psf) - 1, random.random() < 0.3, random)
        shot = SIMULATOR.capture(scene, psf, random)
        yield Generated(shot.blurred, shot.sharp, psf, kind, bool(shot.sensor.gamma > 1))


def shaken(count: int, *, tuning: bool) -> Iterator[Generated]:
    """Grey scenes of 320 pixels under shake of 13 to 29, with 1% noise."""
    files = scenes(tuning)
    for index in range(count):
        random = np.random.default_rng([2 + tuning, index])
        psf = dt.psf.shake(13 + 4 * (index % 5), seed=1000 * tuning + index)
        sharp = square(files[index * max(len(files) // count, 1) % len(files)], 319 + len(psf), False, random)
        blurred, inner = dt.blur(sharp[None], psf, boundary="valid"), slice(len(psf) // 2, -(len(psf) // 2))
        noise = torch.from_numpy(random.normal(0, 0.01, blurred.shape)).float()
        yield Generated(blurred + noise, sharp[None, :, inner, inner], psf, "shake", False)


def score(image: Tensor, sharp: Tensor, size: int) -> float:
    """The PSNR at the best shift, less a border of half the PSF's ``size``."""
    border = max(math.ceil(size / 2), 4)
    pair = dt.metrics.align(image.clip(0, 1), sharp, border=border, search=border)
    return min(float(dt.metrics.psnr(*pair)), 100.0)  # a flat crop can be exact
