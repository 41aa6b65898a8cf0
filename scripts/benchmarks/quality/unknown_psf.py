"""Sets for the tasks that estimate the PSF. Blind deconvolution is not told the size of the blur."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import deconv_torch as dt

from . import inputs
from .inputs import Capture, data, load, with_white_noise
from .scoring import PSNR, RELATIVE_ERROR, Score, aligned_psnr, call, psnr, relative_error


def psf_error(estimate: np.ndarray, truth: np.ndarray) -> float:
    """The relative error of a PSF whose window may be larger or smaller than the true one's."""
    side = max(*estimate.shape, *truth.shape)
    centred = (
        np.pad(psf, [(side // 2 - n // 2, side - side // 2 - n + n // 2) for n in psf.shape])
        for psf in (estimate, truth)
    )
    return relative_error(*centred)


def image_and_psf(figure: str, name: str, capture: Capture, result: Any, warned: bool) -> Iterator[Score]:
    after, before = (psnr(image, capture.sharp) for image in (result.image, capture.blurred))
    yield Score(f"{figure} image", name, after, PSNR, before, warned)
    yield Score(f"{figure} PSF", name, psf_error(np.squeeze(result.psf), capture.psf), RELATIVE_ERROR)


def semiblind() -> Iterator[Score]:
    """Four middles of Set12 with 1% noise, from a PSF whose own noise has 30% of its norm."""
    for blur, psf in {"gaussian": dt.psf.gaussian(2.0, size=17), "shake": dt.psf.shake(17, seed=5)}.items():
        for index, name, scene in inputs.set12(4, size=192):
            random = np.random.default_rng([5, index])
            capture = with_white_noise(scene, psf, 0.01, random)
            noise = random.standard_normal(capture.psf.shape, dtype=np.float32)
            guess = capture.psf + 0.3 * noise * np.linalg.norm(capture.psf) / np.linalg.norm(noise)
            yield from image_and_psf(
                blur, name, capture, *call(dt.deconvolve_semiblind, capture.blurred, guess)
            )


def parametric() -> Iterator[Score]:
    """Middles of Set12 with 1% noise: seven under a Gaussian of σ = 2, and three under a disc of radius 4."""
    for model, psf, count in ("gaussian", dt.psf.gaussian(2.0), 7), ("disc", dt.psf.disc(4.0), 3):
        for index, name, scene in inputs.set12(count, size=256):
            capture = with_white_noise(scene, psf, 0.01, index)
            outcome = call(dt.deconvolve_parametric, capture.blurred, model=model)
            yield from image_and_psf(model, name, capture, *outcome)


def calibration() -> Iterator[Score]:
    """Three middles of Set12 with 2% noise, and a reference with 10%, under three kinds of blur."""
    psfs = {
        "gaussian": dt.psf.gaussian(1.8, size=13),
        "motion": dt.psf.motion(9.0, 30.0),
        "disc": dt.psf.disc(5.0),
    }
    for blur, psf in psfs.items():
        for index, name, scene in inputs.set12(3, size=256):
            random = np.random.default_rng([6, index])
            capture = with_white_noise(scene, psf, 0.02, random)
            reference = capture.sharp + 0.1 * random.standard_normal(capture.sharp.shape, dtype=np.float32)
            yield from image_and_psf(blur, name, capture, *call(dt.calibrate_psf, capture.blurred, reference))


def multiframe() -> Iterator[Score]:
    """Four middles of Set12, each in four frames with 2% noise and a random Gaussian PSF for each frame."""
    for index, name, scene in inputs.set12(4, size=160):
        random = np.random.default_rng([7, index])
        psfs = [
            dt.psf.gaussian(*random.uniform([1, 1, 0], [2.8, 2.8, 180]).tolist(), size=19) for _ in range(4)
        ]
        captures = [with_white_noise(scene, psf, 0.02, random) for psf in psfs]
        frames, sharp = np.concatenate([capture.blurred for capture in captures]), captures[0].sharp[0]
        result, warned = call(dt.deconvolve_multiframe, frames)
        yield Score("image", name, psnr(result.image, sharp), PSNR, psnr(frames.mean(0), sharp), warned)
        errors = [psf_error(found, capture.psf) for found, capture in zip(result.psf, captures, strict=True)]
        yield Score("PSF", name, float(np.mean(errors)), RELATIVE_ERROR)


def blind(figure: str, name: str, blurred: np.ndarray, sharp: np.ndarray, psf_size: int) -> Score:
    """The score of ``deconvolve_blind`` on ``(C, H, W)``. The ``psf_size`` only sets the unscored border."""
    result, warned = call(dt.deconvolve_blind, blurred[None])
    after, before = (aligned_psnr(image, sharp, psf_size) for image in (result.image[0], blurred))
    return Score(figure, name, after, PSNR, before, warned)


def blind_levin() -> Iterator[Score]:
    """Levin et al.'s 32 real captures."""
    for name, capture in inputs.levin():
        yield blind("default", name, capture.blurred[None], capture.sharp[None], 30)


def lai() -> Iterator[tuple[str, Capture]]:
    """Lai et al.'s captures by name, in grey."""
    for file in dt.datasets.image_files(data("lai/blurred")):
        scene, _, kernel = file.stem.rpartition("_kernel_")
        psf = np.load(data(f"lai/psf/kernel_{kernel}.npy"))
        yield file.stem, Capture(dt.datasets.load(file), load(f"lai/sharp/{scene}.png"), psf)


def blind_lai() -> Iterator[Score]:
    """Ten of Lai et al.'s scenes under their four kernels, in grey."""
    for name, (blurred, sharp, psf) in lai():
        yield blind(
            "saturated" if name.startswith("saturated") else "unsaturated", name, blurred, sharp, len(psf)
        )


def blind_kohler() -> Iterator[Score]:
    """Twelve of Köhler et al.'s real captures, in grey."""
    for file in dt.datasets.image_files(data("kohler/blurred")):
        sharp = load(f"kohler/sharp/{file.stem.partition('_')[0]}.jpg")
        yield blind("default", file.stem, dt.datasets.load(file), sharp, 160)


def blind_shakes() -> Iterator[Score]:
    """31 generated shakes of scenes that nothing was fitted to."""
    for name, (blurred, sharp, psf) in inputs.shakes():
        yield blind("default", name, blurred, sharp, len(psf))


def blind_camera() -> Iterator[Score]:
    """The 18 captures of ``camera``, in colour."""
    for kind, name, (blurred, sharp, psf) in inputs.camera():
        figure = "night" if kind == "lamps" else "dim" if kind.startswith("dim") else "well lit"
        yield blind(figure, name, blurred, sharp, len(psf))


def blind_mixed() -> Iterator[Score]:
    """Small generated camera captures under shake, defocus or no blur."""
    for index, file in enumerate(inputs.unseen_scenes()[::2]):
        random, kind = np.random.default_rng([8, index]), ("shake", "defocus", "no blur")[index % 3]
        side = round(inputs.log_uniform(64, 320, random))
        psf = {
            "shake": dt.psf.shake(max(side // 12, 7) | 1, seed=200 + index),
            "defocus": dt.psf.disc(max(side / 60, 2.0)),
            "no blur": np.ones((1, 1), np.float32),
        }[kind]
        scene = inputs.square(file, side + len(psf) - 1, index % 2 == 0, random)
        blurred, sharp, _ = inputs.through_a_camera(scene, psf, random)
        yield blind(kind, f"{index}_{file.stem}", blurred, sharp, len(psf))
