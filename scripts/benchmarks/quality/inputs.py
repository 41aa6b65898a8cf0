"""The public data sets, and captures that are simulated from a seed without the library's own simulators."""

import csv
import importlib.util
import io
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from scipy import signal
from torch.nn.functional import interpolate

import deconv_torch as dt

# These come with scikit-image. They are mostly textures and print, which blind deconvolution finds hard.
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


class MissingDataError(Exception):
    """A public data set is not where it should be."""


class Capture(NamedTuple):
    """A blurred image and its truth, of one shape, with the true PSF."""

    blurred: np.ndarray
    sharp: np.ndarray
    psf: np.ndarray


def data(name: str | Path) -> Path:
    """The file or folder ``name`` in the folder that ``DECONV_DATA`` names."""
    if not (root := os.environ.get("DECONV_DATA")):
        raise MissingDataError("set DECONV_DATA to the folder of the public data sets")
    if not (path := Path(root, name)).exists():
        raise MissingDataError(f"{path} does not exist")
    return path


def load(name: str | Path, *, colour: bool = False, size: int | None = None) -> np.ndarray:
    """A picture of the public data sets, as ``(C, H, W)``."""
    return dt.datasets.load(data(name), colour=colour, size=size)


def set12(count: int = 12, size: int | None = None) -> Iterator[tuple[int, str, np.ndarray]]:
    """The index, the name and the pixels ``(1, H, W)`` of the first images of Set12."""
    for index in range(count):
        yield index, f"{index + 1:02}", load(f"set12/{index + 1:02}.png", size=size)


def levin_psf(index: int) -> np.ndarray:
    return np.load(data(f"levin/psf/kernel{index % 8 + 1}.npy"))


def levin() -> Iterator[tuple[str, Capture]]:
    """Levin et al.'s 32 real captures by name, with their measured PSFs."""
    for scene, kernel in np.ndindex(4, 8):
        name = f"im{scene + 1}_kernel{kernel + 1}"
        blurred, sharp = load(f"levin/blurred/{name}.png"), load(f"levin/sharp/im{scene + 1}.png")
        yield name, Capture(blurred[0], sharp[0], levin_psf(kernel))


def camera_files() -> list[dict[str, str]]:
    """The ``kind`` of each capture in ``camera``, and the names of its ``file``, ``psf`` and ``truth``."""
    return list(csv.DictReader(data("camera/scores.csv").read_text().splitlines()))


def camera() -> Iterator[tuple[str, str, Capture]]:
    """The kind, the name and the RGB pixels of each capture in ``camera``."""
    for row in camera_files():
        blurred, sharp = (load(f"camera/{row[key]}", colour=True) for key in ("file", "truth"))
        psf = np.load(data(f"camera/{row['psf']}"))
        yield row["kind"], Path(row["file"]).stem, Capture(blurred, sharp, psf)


def unseen_scenes() -> list[Path]:
    """Photographs that no constant and no weight of the library was fitted to."""
    samples = Path(importlib.util.find_spec("skimage").origin).parent / "data"
    public = [file for name in ("set12", "kohler/sharp") for file in dt.datasets.image_files(data(name))]
    return [*dt.datasets.image_files(), *(samples / name for name in SAMPLES), *public]


def log_uniform(least: float, most: float, random: np.random.Generator) -> float:
    return math.exp(random.uniform(math.log(least), math.log(most)))


def square(file: Path, side: int, colour: bool, random: np.random.Generator) -> np.ndarray:
    """``(C, side, side)`` from a picture that is reduced at random, or mirrored where it is too small."""
    picture = torch.from_numpy(dt.datasets.load(file, colour=colour))[None]
    if (least := side / min(picture.shape[2:])) < 1:
        scale = log_uniform(max(least * 1.01, 0.35), 1.01, random)
        picture = interpolate(picture, scale_factor=scale, mode="bicubic", antialias=True).clamp(0, 1)
    padded = np.pad(picture[0], [(0, 0), *((0, max(side - n, 0)) for n in picture.shape[2:])], "symmetric")
    top, left = (random.integers(n - side + 1) for n in padded.shape[1:])
    return padded[:, top : top + side, left : left + side].copy()


def with_white_noise(
    scene: np.ndarray, psf: np.ndarray | torch.Tensor, level: float, seed: int | np.random.Generator
) -> Capture:
    """Blur ``(C, H, W)``, keep the pixels that the scene fully determines, and add Gaussian noise."""
    psf = np.asarray(psf)
    blurred = signal.fftconvolve(scene, psf[None], "valid")
    noisy = blurred + level * np.random.default_rng(seed).standard_normal(blurred.shape)
    (top, left), (height, width) = ((n - 1) // 2 for n in psf.shape), blurred.shape[1:]
    return Capture(noisy.astype(np.float32), scene[:, top : top + height, left : left + width], psf)


def through_a_camera(
    scene: np.ndarray, psf: np.ndarray | torch.Tensor, random: np.random.Generator
) -> Capture:
    """Blur the light of ``(C, H, W)``, count 300 to 20,000 photons at white, and store eight bits.

    A quarter of the captures are overexposed, so that they clip, and 60% are compressed as JPEG.
    """
    exposure = random.uniform(1.3, 2.5) if random.random() < 0.25 else 1.0
    light, truth, psf = with_white_noise(exposure * scene**2.2, psf, 0.0, 0)
    photons = log_uniform(300, 20000, random)
    # Gaussian noise of the photons' variance stands in for Poisson draws. Those use a varying number of
    # random values, so one rounding error in the blur could change the noise of all later pixels.
    light = light + np.sqrt(light.clip(0) / photons) * random.standard_normal(light.shape)
    values = (255 * light.clip(0, 1) ** (1 / 2.2)).round().astype(np.uint8).transpose(1, 2, 0).squeeze()
    if random.random() < 0.6:
        Image.fromarray(values).save(stream := io.BytesIO(), "JPEG", quality=int(random.integers(65, 96)))
        values = np.asarray(Image.open(stream))
    blurred = np.atleast_3d(values).transpose(2, 0, 1) / np.float32(255)
    return Capture(blurred, truth.clip(0, 1) ** (1 / 2.2), psf)


def shakes() -> Iterator[tuple[str, Capture]]:
    """31 grey scenes of 320 pixels by name, under shakes of 13 to 29 pixels, with 1% noise."""
    files = unseen_scenes()
    for index in range(31):
        random, file = np.random.default_rng([2, index]), files[index % len(files)]
        psf = dt.psf.shake(13 + 4 * (index % 5), seed=index)
        scene = square(file, 319 + len(psf), False, random)
        yield f"{index}_{file.stem}", with_white_noise(scene, psf, 0.01, random)
