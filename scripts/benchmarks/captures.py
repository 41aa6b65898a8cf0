"""Captures from the simulator that training uses, across size, noise, compression, clipping and blur."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import deconv_torch as dt
from deconv_torch.training.camera import Camera
from deconv_torch.training.degradation import Blur, Noise
from deconv_torch.training.screening import without
from deconv_torch.training.simulator import Simulator

from .quality.inputs import data, log_uniform, square, unseen_scenes

BLURS = {
    "shake": Blur({"shake": 1, "hand": 1.5, "motion": 0.4}, [3, 3], None, 0.0),
    "defocus": Blur({"disc": 3, "gaussian": 2}, [3, 3], None, 0.0),
}
CAMERA = Camera(share=0.55, photons=[200, 20000], lights=[0.2, 0.1], jpeg=0.6, masked=0.0)
SIMULATOR = Simulator(BLURS["shake"], Noise("gaussian", [0.002, 0.05], 0.0), CAMERA)


class Generated(NamedTuple):
    """Images ``(1, C, H, W)``, the PSF ``(h, w)``, the kind of blur, and whether it acted in linear light."""

    blurred: Tensor
    sharp: Tensor
    psf: Tensor
    kind: str
    encoded: bool


def scenes(tuning: bool) -> list[Path]:
    """The training photographs, for tuning. Otherwise scenes that no constant or weight was fitted to."""
    if not tuning:
        return unseen_scenes()
    return without(dt.datasets.image_files(data("open_photos")), ["gb82_flowers", "gb82_house", "gb82_nyc"])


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
        shot = SIMULATOR.capture(torch.from_numpy(scene), psf, random)
        yield Generated(shot.blurred, shot.sharp, psf, kind, bool(shot.sensor.gamma > 1))
