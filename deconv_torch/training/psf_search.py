"""Training the PSF search on its own mistakes.

Many searches are under way at once. Each training step advances one of them by two steps, and moves the
weights so that those would have ended nearer the true PSF.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from .. import psf as psfs
from ..backend.trees import map_tensors
from ..estimators.blind.pyramid import RATIO, Pyramid, guesses
from ..estimators.blind.scores import psf_error
from ..learned.psf_search import PSFSearch
from ..measure.measurement import Measurement
from ..problems.sensor import SRGB, ToneCurve
from ..psf.resampling import rescaled
from ..solvers.sparse_edges import EdgeState
from .camera import Camera
from .degradation import Blur, Noise, hand_path, smooth
from .scenes import collage, smooth_field, turned, with_lamps
from .simulator import Simulator

_SIMULATOR = Simulator(
    Blur({"gaussian": 2, "disc": 3, "motion": 2}, [3, 3], None, 0.0),
    Noise("gaussian", [0.0015, 0.055], 0.1),
    Camera(share=0.45, photons=[150, 30000], lights=[0.15, 0.12], jpeg=0.6, masked=0.0),
)
_CURVE = ToneCurve(SRGB, 1.0, torch.empty(1, 1, 1))
_SEARCHES = 24
_SIZES = (9, 63)
# The PSF prior is cheap, so each step also shows it this many recent cases of one size, turned at random.
_REPLAYED, _REMEMBERED = 3, 64


def losses(
    model: PSFSearch, pictures: Sequence[Tensor], batch: int, random: Generator, device: torch.device
) -> Iterator[tuple[Tensor, dict[str, Tensor]]]:
    """Endlessly, the loss of two steps of one search, and the mean logarithm of its ``psf_error``."""

    def searches() -> Iterator[tuple[EdgeState, Tensor]]:
        while True:
            yield from _search(model, pictures, batch, random, device)

    running = [searches() for _ in range(_SEARCHES)]
    cases: dict[int, deque[tuple[Tensor, ...]]] = defaultdict(lambda: deque(maxlen=_REMEMBERED))
    while True:
        state, truth = next(running[random.integers(_SEARCHES)])
        cases[truth.shape[2]].append((*map_tensors(Tensor.detach, state.auxiliary[1:]), truth))
        loss, error = _loss(state.psf, state.auxiliary[0], truth)

        kept = list(cases.values())
        counts = np.array([len(same) for same in kept])
        same = kept[random.choice(len(kept), p=counts / counts.sum())]
        drawn = (_augmented(same[i], random) for i in random.integers(len(same), size=_REPLAYED))
        rough, statistics, truth = map(torch.cat, zip(*drawn, strict=True))
        psf, predicted_error = model.psf_prior(rough, statistics)
        yield loss + _loss(psf, predicted_error, truth)[0], {"log_error": error}


def _loss(psf: Tensor, predicted_error: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    error, modulus = psf_error(psf, truth)
    # When the search is unsure, a haze over the whole window has the least error, and no later step recovers
    # from it. So the loss also compares the modulus of the spectrum and the PSF's area. It takes the fourth
    # root of the error, because the logarithm would neglect hard cases and the error itself easy ones.
    found, true = (((x + 1e-6).sqrt() - 1e-3).sum((1, 2, 3)).log() for x in (psf, truth))
    cost = 4 * (0.6 * error + 0.6 * modulus + 0.003) ** 0.25 + 0.7 * (found - true).square()
    logarithm = (error.detach() + 0.004).log()
    return (cost + 0.1 * (predicted_error - logarithm).square()).mean(), logarithm.mean()


def _augmented(case: tuple[Tensor, ...], random: Generator) -> list[Tensor]:
    turns, mirrored = int(random.integers(4)), random.random() < 0.5
    return [x if x.ndim < 4 else (x.mT if mirrored else x).rot90(turns, (2, 3)) for x in case]


def _search(
    model: PSFSearch, pictures: Sequence[Tensor], batch: int, random: Generator, device: torch.device
) -> Iterator[tuple[EdgeState, Tensor]]:
    """The state after every second step of one search on new captures, and the true PSFs at its level."""
    size = int(math.sqrt(random.uniform(*_SIZES) * random.uniform(*_SIZES))) | 1
    side = int(np.clip(size * random.uniform(3, 13), 56, 420))
    captures = [snapshot(pictures, side, size, random) for _ in range(batch)]
    image, truth = (torch.stack(parts).to(device) for parts in zip(*captures, strict=True))
    pyramid = Pyramid.of(Measurement(image), (size, size))

    def crop(whole: Measurement, window: int) -> Measurement:
        side = min(whole.image.shape[2], max(100, int(3.5 * window)))
        start = (whole.image.shape[2] - side) // 2
        return whole[:, :, start : start + side, start : start + side]

    starts = guesses(pyramid.window(pyramid.depth)).to(image)
    psf = starts[random.integers(len(starts), size=batch) * (random.random(batch) < 0.5)]
    for index in range(pyramid.depth, -1, -1):
        part = crop(pyramid.resized(index), max(pyramid.window(index)))
        level = pyramid.level(index, part, pyramid.finer(index, psf))
        plan = model.prepare(level._replace(weight=level.weight * math.exp(random.normal(0, 0.3))))
        state, target = model.start(plan), rescaled(truth, pyramid.window(index), RATIO**index)
        for _ in range(random.integers(1, 3) + (index == 0)):
            # A loss after every single step would teach the search to stand still.
            state = model.step(plan, model.step(plan, state))
            yield state, target
            state = map_tensors(Tensor.detach, state)
        psf = state.psf


def snapshot(pictures: Sequence[Tensor], side: int, size: int, random: Generator) -> tuple[Tensor, Tensor]:
    """A capture ``(1, side, side)`` of a collage of grey ``pictures``, and its PSF ``(1, size, size)``.

    The search only estimates the tone curve, so some captures are left encoded or are wrongly decoded.
    """
    scene, psf, varying = collage(pictures, side + size - 1, random), _psf(size, random)[None], None
    if random.random() < 0.15:
        scene = _CURVE.encode(with_lamps(_CURVE.decode(scene)[0], random))[0]
    if random.random() < 0.12:  # The camera turns or the subject moves, so the blur varies.
        second = turned(psf, random.normal(0, 0.15), random.uniform(0.8, 1.1)).relu()
        varying = psfs.normalize(second + 1e-3 * psf, 2)[0], smooth_field(side, 3, random).sigmoid() ** 2
    shot = _SIMULATOR.capture(scene, psf[0], random, varying=varying)
    image = (255 * shot.blurred[0]).round().clamp(0, 255) / 255
    decoded = random.random() < (0.6 if shot.sensor.parts["gamma"] > 1 else 0.04)
    return _CURVE.decode(image)[0] if decoded else image, psf


def _psf(size: int, random: Generator) -> Tensor:
    """Mostly a camera's path, at an uneven pace, which may fill its window or only the middle of it."""
    kind = random.random()
    if kind < 0.06:
        return psfs.gaussian(0.0, size=size)
    if kind < 0.21:
        return smooth(_SIMULATOR.draw_psf(size, random)[None], random.uniform(0.1, 0.6))[0]
    return psfs.shake(size, seed=int(random.integers(2**63))) if kind < 0.3 else hand_path(size, random)
