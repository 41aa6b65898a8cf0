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
from .scenes import random_crop, varied
from .simulator import Simulator

SIDE = 288
"""The side of the largest square that an example takes from a picture."""

# These were set by hand, to cover more than users are likely to bring.
_BLUR = Blur({"shake": 0.27, "gaussian": 0.23, "disc": 0.1, "motion": 0.1, "hand": 0.3}, [3, 41], None, 0.15)
_SIMULATOR = Simulator(
    _BLUR,
    Noise("gaussian", [0.0007, 0.08], 0.05),
    Camera(share=0.55, photons=[100, 30000], lights=[0.3, 0.1], jpeg=0.55, masked=0.08),
)
# The share of examples that come with a wholly wrong PSF, and the cells that are kept of each example.
_WRONG, _CELLS = 0.22, 192


def example(pictures: Sequence[Tensor], random: Generator) -> tuple[Cells, Tensor]:
    """Some cells of one simulated capture, and the ``Reading`` that is right for it, ``(1, 6)``."""
    size = _BLUR.draw_size(random)
    picture = pictures[int(random.integers(len(pictures)))]
    side = min(size + round(log_uniform(56, 1.3 * SIDE, random)), SIDE, *picture.shape[1:])
    scene = random_crop(picture, side, random)
    scene = scene.mean(0, keepdim=True) if random.random() < 0.5 else scene
    scene = varied(scene.rot90(int(random.integers(4)), (1, 2)), random)
    if random.random() < 0.15:  # an object on a plain ground
        ground = float(random.choice([0, 0.03, random.random()]))
        scene = scene.where(scene.mean(0) > scene.mean(0).quantile(random.uniform(0.3, 0.995)), ground)
    assumed = _BLUR.draw(size, random)
    psf = mistaken(assumed, random) if random.random() < _WRONG else _BLUR.perturbed(assumed, random)
    shot = _SIMULATOR.capture(scene, psf, random, assumed=assumed)

    image, sensor = shot.blurred, {name: float(x) for name, x in shot.sensor.parts.items()}
    clipped = (image <= sensor["floor"]) | (image >= sensor["saturation"])
    white = image.amax((1, 2, 3), keepdim=True).clamp_min(1.0 if random.random() < 0.7 else 1e-3)
    cells = measure_cells(Measurement(image, shot.mask), assumed[None, None], white, clipped)
    chosen = torch.from_numpy(random.permutation(max(cells.weights.shape[1], _CELLS))[:_CELLS])
    levels = [math.log(sensor[name]) for name in ("noise_level", "high_band", "chroma_noise")]
    truth = [*levels, levels[1] < -0.2, sensor["gamma"] > 1, _error_ratio(scene, psf, assumed) > 1.1]
    return some_cells(cells, chosen % cells.weights.shape[1]), torch.tensor([truth])


def some_cells(cells: Cells, indices: Tensor) -> Cells:
    """The cells with these ``indices``, of every image."""
    return cells._replace(features=cells.features[:, indices], weights=cells.weights[:, indices])


def loss(reading: Reading, truth: Tensor) -> Tensor:
    """The absolute error of the three levels, the first counted twice, plus the cross-entropy of the rest."""
    found = torch.stack(reading, 1)
    errors = smooth_l1_loss(found[:, :3], truth[:, :3], reduction="none", beta=0.1).mean(0)
    odds = binary_cross_entropy_with_logits(found[:, 3:], truth[:, 3:])
    return errors @ errors.new_tensor([2.0, 1.0, 1.0]) + 3 * odds


def errors(found: Tensor, truth: Tensor) -> dict[str, Tensor]:
    """The mean absolute error of each level in ``(B, 6)``, and the share of wrong answers to the rest."""
    means = torch.cat([(found - truth)[:, :3].abs(), ((found > 0) != (truth > 0))[:, 3:]], 1).mean(0)
    return dict(zip(Reading._fields, means, strict=True))


def mistaken(assumed: Tensor, random: Generator) -> Tensor:
    """A PSF that users mistake for ``assumed``: a narrower one, a turned or mirrored one, or any other."""
    kind, size = random.random(), len(assumed)
    if kind < 0.45:
        small = 2 * int(size * random.uniform(0.1, 0.45)) + 1
        narrow = interpolate(assumed[None, None], small, mode="area")[0, 0]
        return psfs.normalize(torch.nn.functional.pad(narrow, [(size - small) // 2] * 4), 2)
    return assumed.rot90(int(random.integers(1, 4))) if kind < 0.75 else _BLUR.draw(size, random)


def _error_ratio(scene: Tensor, psf: Tensor, assumed: Tensor) -> float:
    """The squared error after a Wiener filter for ``assumed``, over that before it, without noise."""
    grey = scene.mean(0)[None, None]
    spectrum = power(rfft((grey - grey.mean()) * taper(grey, 0.1)))
    true, assumed = (transfer(k[None, None], grey.shape[2:]) for k in (psf, assumed))
    inverse = assumed.conj() / (power(assumed) + 0.03 * Gradient().gram(grey))
    after, before = ((spectrum * power(1 - gain)).sum() + 1e-12 for gain in (true * inverse, true))
    return float(after / before)
