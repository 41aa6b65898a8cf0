"""Sets for ``deconvolve`` on photographs."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch

import deconv_torch as dt
from deconv_torch.cli import main as deconv

from . import inputs
from .inputs import Capture, data, load, with_white_noise
from .scoring import CHANGE, LOSS, PSNR, Score, aligned_psnr, call, displayed_psnr, psnr

TV = {"method": "tv", "norm": "colour"}


def restored(
    figure: str,
    name: str,
    capture: Capture,
    score: Callable[[np.ndarray, np.ndarray], float] = psnr,
    **options: Any,
) -> Score:
    """The PSNR of ``deconvolve`` with these ``options``, by the function ``score``."""
    result, warned = call(dt.deconvolve, capture.blurred, capture.psf, **options)
    after, before = (score(image, capture.sharp) for image in (result.image, capture.blurred))
    return Score(figure, name, after, PSNR, before, warned)


def set12() -> Iterator[Score]:
    """Set12 under Levin et al.'s kernels, with 1% noise."""
    for index, name, scene in inputs.set12():
        capture = with_white_noise(scene, inputs.levin_psf(index), 0.01, index)
        yield restored("default", name, capture)
        yield restored("tv", name, capture, **TV)


def levin() -> Iterator[Score]:
    """Levin et al.'s 32 real captures, with their measured PSFs."""

    def score(image: np.ndarray, truth: np.ndarray) -> float:
        return psnr(*dt.metrics.align(image, truth))

    for name, capture in inputs.levin():
        yield restored("default", name, capture, score)
        yield restored("tv", name, capture, score, **TV)


def photographs() -> Iterator[Score]:
    """The middles of the built-in photographs, under several kinds of blur and levels of noise."""
    psfs = {"shake": dt.psf.shake(19, seed=1), "gaussian": dt.psf.gaussian(1.6), "disc": dt.psf.disc(3.0)}
    grey = [(blur, level, False) for blur in ("shake", "gaussian") for level in (0.003, 0.01, 0.05)]
    for blur, level, colour in [
        *grey,
        ("disc", 0.01, False),
        ("shake", 0.01, True),
        ("gaussian", 0.02, True),
    ]:
        for index, path in enumerate(dt.datasets.image_files()):
            scene = dt.datasets.load(path, colour=colour, size=256)
            if not colour or np.ptp(scene, axis=0).any():
                figure = f"{'colour ' * colour}{blur} {level:.1%}"
                yield restored(figure, path.stem, with_white_noise(scene, psfs[blur], level, index))


def camera() -> Iterator[Score]:
    """Three scenes through a simulated camera, in six kinds of capture."""
    for kind, name, capture in inputs.camera():
        yield restored(kind, name, capture, displayed_psnr)


def camera_command() -> Iterator[Score]:
    """Two of those kinds through ``deconv restore``, which also sees the type of the file."""
    for row in inputs.camera_files():
        if row["kind"] in ("jpeg90", "lamps"):
            file, psf, truth = (data(f"camera/{row[key]}") for key in ("file", "psf", "truth"))
            with TemporaryDirectory() as folder:
                output = Path(folder, "restored.png")
                if status := deconv(["restore", str(file), "--psf", str(psf), "-o", str(output), "-q"]):
                    raise RuntimeError(f"deconv restore ended with status {status} on {file}")
                result, blurred, sharp = (dt.datasets.load(at, colour=True) for at in (output, file, truth))
            yield Score(row["kind"], file.stem, psnr(result, sharp), PSNR, psnr(blurred, sharp))


def outliers() -> Iterator[Score]:
    """Cho, Wang and Lee's two scenes with clipped lights and hot pixels, and their published results."""
    score = partial(displayed_psnr, border=20)
    for name in "city", "street":
        blurred, sharp, published = (
            load(f"outliers/{name}/{part}.png", colour=True) for part in ("blurred", "sharp", "published")
        )
        yield restored(name, name, Capture(blurred, sharp, load(f"outliers/{name}/psf.png")[0]), score)
        yield Score(f"{name} as published", name, score(published, sharp))


def hot_pixel() -> Iterator[Score]:
    """How much one hot pixel changes the result further than 16 pixels from it."""
    sharp = torch.from_numpy(dt.datasets.load(dt.datasets.photographs()["camera"]))[None, :, :256, :256]
    psf, noise = (
        dt.psf.shake(15, seed=0),
        torch.randn(sharp.shape, generator=torch.Generator().manual_seed(0)),
    )
    image = (dt.blur(sharp, psf, boundary="reflect") + 0.01 * noise).relu()
    hot = image.clone()
    hot[..., 100, 100] = 50
    for method in "auto", "tv", "wiener", "richardson-lucy":
        (plain, _), (spoiled, warned) = (call(dt.deconvolve, x, psf, method=method) for x in (image, hot))
        change = spoiled.image - plain.image
        change[..., 84:117, 84:117] = 0
        yield Score(method, "camera", float(100 * change.norm() / plain.image.norm()), CHANGE, warned=warned)


def tv_weight() -> Iterator[Score]:
    """What the automatic TV weight loses against the best of seven, on the middles of Set12."""
    factors = 2 ** (torch.arange(-3, 4) * 2 / 3)
    for level in 0.005, 0.02, 0.05:
        for index, name, scene in inputs.set12(size=160):
            width = index // 2 % 3
            if index % 2:
                blur, psf = "gaussian", dt.psf.gaussian((1.0, 1.6, 2.5)[width])
            else:
                blur, psf = "motion", dt.psf.motion((7.0, 11.0, 17.0)[width], 25.0 * index)
            clean, sharp, _ = map(torch.from_numpy, with_white_noise(scene, psf, 0.0, 0))
            blurred = clean + level * torch.randn(clean.shape, generator=torch.Generator().manual_seed(index))
            weight = call(dt.deconvolve, blurred[None], psf, method="tv", iterations=1)[0].params["weight"]
            batch = blurred.expand(7, -1, -1, -1)
            images = call(dt.deconvolve, batch, psf, method="tv", weight=weight * factors)[0].image
            scores = dt.metrics.psnr(images, sharp.expand_as(images))
            yield Score(f"{blur} {level:.1%}", name, float(scores.max() - scores[3]), LOSS)


def wrong_psf() -> Iterator[Score]:
    """Generated captures, each restored with its own PSF and with that PSF turned by a quarter."""
    for index, file in enumerate(inputs.unseen_scenes()):
        random = np.random.default_rng([4, index])
        psf = dt.psf.shake(9 + 4 * (index % 5), seed=100 + index)
        scene = inputs.square(file, 175 + len(psf), index % 3 == 0, random)
        capture, name = inputs.through_a_camera(scene, psf, random), f"{index}_{file.stem}"
        yield restored("right", name, capture, displayed_psnr)
        yield restored("wrong", name, capture._replace(psf=np.rot90(capture.psf).copy()), displayed_psnr)


def shakes() -> Iterator[Score]:
    """The generated shakes of ``blind-shakes``, by TV with the true PSF."""
    for name, capture in inputs.shakes():
        yield restored("tv", name, capture, partial(aligned_psnr, psf_size=len(capture.psf)), method="tv")
