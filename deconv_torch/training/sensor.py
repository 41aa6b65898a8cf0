"""Examples and the loss for ``SensorNetwork``."""

import math
from collections.abc import Sequence

import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, interpolate, smooth_l1_loss

from .. import psf as psfs
from ..learned.sensor_network import Cells, Reading
from ..measure.bands import measure_cells
from ..measure.measurement import Measurement
from ..operators import Gradient
from ..operators.fourier import power, rfft, taper, transfer
from .camera import Camera
from .degradation import Blur, Noise, log_uniform
from .scenes import varied

SIDE = 288
"""The most that an example takes of a picture."""

# These were set by hand, to cover more than users are likely to bring.
_BLUR = Blur({"shake": 0.27, "gaussian": 0.23, "disc": 0.1, "motion": 0.1, "hand": 0.3}, [3, 41], None, 0.15)
_NOISE = Noise("gaussian", [0.0007, 0.08], 0.05)
_CAMERA = Camera(share=0.55, photons=[100, 30000], lights=[0.3, 0.1], jpeg=0.55, masked=0.08)
_WRONG, _CELLS = 0.22, 192


def example(pictures: Sequence[Tensor], random: Generator) -> tuple[Cells, Tensor]:
    """Some cells of one simulated capture, and the ``Reading`` that is right for it, ``(1, 6)``."""
    size = _BLUR.draw_size(random)
    picture = pictures[int(random.integers(len(pictures)))]
    side = min(size + round(log_uniform(56, 1.3 * SIDE, random)), SIDE, *picture.shape[1:])
    top, left = (random.integers(n - side + 1) for n in picture.shape[1:])
    scene = picture[:, top : top + side, left : left + side]
    scene = scene.mean(0, keepdim=True) if random.random() < 0.5 else scene
    scene = varied(scene.rot90(int(random.integers(4)), (1, 2)), random)
    if random.random() < 0.15:  # an object on a plain ground
        ground = float(random.choice([0, 0.03, random.random()]))
        scene = scene.where(scene.mean(0) > scene.mean(0).quantile(random.uniform(0.3, 0.995)), ground)
    told = _BLUR.draw(size, random)
    psf = mistaken(told, random) if random.random() < _WRONG else _BLUR.as_told(told, random)
    shot = _CAMERA.shoot(scene, psf, told, _NOISE, random, exact=True)

    image, sensor = shot.blurred, {name: float(x) for name, x in shot.sensor.parts.items()}
    clipped = (image <= sensor["floor"]) | (image >= sensor["saturation"])
    white = image.amax((1, 2, 3), keepdim=True).clamp_min(1.0 if random.random() < 0.7 else 1e-3)
    cells = measure_cells(Measurement(image, shot.mask), told[None, None], white, clipped)
    chosen = torch.from_numpy(random.permutation(max(cells.weights.shape[1], _CELLS))[:_CELLS])
    chosen = chosen % cells.weights.shape[1]
    levels = [math.log(sensor[name]) for name in ("noise_level", "high_band", "chroma_noise")]
    truth = [*levels, levels[1] < -0.2, sensor["gamma"] > 1, _harm(scene, psf, told) > 1.1]
    return cells._replace(features=cells.features[:, chosen], weights=cells.weights[:, chosen]), torch.tensor(
        [truth]
    )


def loss(reading: Reading, truth: Tensor) -> Tensor:
    """The absolute error of the levels, most of all the first, and the cross-entropy of the rest."""
    found = torch.stack(reading, 1)
    errors = smooth_l1_loss(found[:, :3], truth[:, :3], reduction="none", beta=0.1).mean(0)
    odds = binary_cross_entropy_with_logits(found[:, 3:], truth[:, 3:])
    return errors @ errors.new_tensor([2.0, 1.0, 1.0]) + 3 * odds


def mistaken(told: Tensor, random: Generator) -> Tensor:
    """A PSF that users mistake for ``told``: a narrower one, a turned or mirrored one, or any other."""
    kind, size = random.random(), len(told)
    if kind < 0.45:
        small = 2 * int(size * random.uniform(0.1, 0.45)) + 1
        narrow = interpolate(told[None, None], small, mode="area")[0, 0]
        return psfs.normalize(torch.nn.functional.pad(narrow, [(size - small) // 2] * 4), 2)
    return told.rot90(int(random.integers(1, 4))) if kind < 0.75 else _BLUR.draw(size, random)


def _harm(scene: Tensor, psf: Tensor, told: Tensor) -> float:
    """The squared error after a Wiener filter for ``told``, over that before it, without noise."""
    grey = scene.mean(0)[None, None]
    spectrum = power(rfft((grey - grey.mean()) * taper(grey, 0.1)))
    true, assumed = (transfer(k[None, None], grey.shape[2:]) for k in (psf, told))
    inverse = assumed.conj() / (power(assumed) + 0.03 * Gradient().gram(grey))
    after, before = ((spectrum * power(1 - gain)).sum() + 1e-12 for gain in (true * inverse, true))
    return float(after / before)
