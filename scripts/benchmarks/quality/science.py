"""Sets for ``deconvolve`` in microscopy and astronomy."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy import signal

import deconv_torch as dt

from ..cells import Stack, correlation, stack
from .inputs import data
from .scoring import CORRELATION, FLUX_ERROR, RELATIVE_ERROR, Score, call, relative_error


def best_richardson_lucy(made: Stack) -> float:
    """The best correlation of Richardson-Lucy, looked at every 5 of 150 steps, given the true offset."""
    image, psf = (torch.from_numpy(x.astype("f4"))[None, None] for x in (made.counts, made.psf))
    observation = dt.core.Observation(
        image, psf, noise="poisson", background=torch.full((1,) * 5, made.offset)
    )
    solution = dt.solvers.RichardsonLucy(boost=1)(
        observation.problem(constraint=dt.terms.NonNegative()),
        iterations=150,
        monitor=lambda state: {"score": correlation(observation.domain.crop(state.x).numpy(), made.truth)},
    )
    return max(solution.history["score"])


def cells() -> Iterator[Score]:
    """Six simulated stacks at two exposures. The constants of ``counts`` were set on seeds from 100."""
    for photons in 100, 2000:
        for seed in range(6):
            made, name = stack(seed, photons), f"seed{seed}"
            before = correlation(made.counts, made.truth)
            for label, method in ("default", "auto"), ("tv", "tv"):
                result, warned = call(
                    dt.deconvolve, made.counts, made.psf, voxel_size=made.voxel_size, method=method
                )
                after = correlation(result.image, made.truth)
                yield Score(f"{photons} photons {label}", name, after, CORRELATION, before, warned)
            yield Score(
                f"{photons} photons richardson-lucy", name, best_richardson_lucy(made), CORRELATION, before
            )


def stars() -> Iterator[Score]:
    """The error of the mean flux of 36 stars of each brightness, in squares of 8 σ, on four skies."""
    random, peaks = np.random.default_rng(7), np.array([20, 60, 300, 1800])
    places = np.mgrid[20:480:40, 20:480:40].reshape(2, -1)
    for width, level, slope in (1.3, 200, 0), (2.0, 1000, 0), (3.0, 50, 0), (2.0, 400, 0.6):
        psf, scene, reach = dt.psf.gaussian(width).numpy(), np.zeros((480, 480)), round(4 * width)
        sky = level * (1 + slope * np.linspace(-0.5, 0.5, 480))
        brightness = random.permutation(np.repeat(peaks, 36))
        scene[tuple(places)] = fluxes = brightness * level**0.5 / psf.max()
        image = random.poisson(signal.fftconvolve(scene, psf, "same").clip(0) + sky).astype("u2")
        result, warned = call(dt.deconvolve, image, psf)
        apertures = [np.s_[y - reach : y + reach + 1, x - reach : x + reach + 1] for y, x in places.T]
        shares = [
            np.array([light[at].sum() for at in apertures]) / fluxes
            for light in (result.image - sky, image - sky)
        ]
        for peak in peaks:
            after, before = (100 * abs(float(share[brightness == peak].mean()) - 1) for share in shares)
            figure = f"{peak} times the noise{' on a slope' * bool(slope)}"
            yield Score(figure, f"sigma{width}_sky{level}", after, FLUX_ERROR, before, warned)


def bars() -> Iterator[Score]:
    """The stack of bars of the EPFL Biomedical Imaging Group."""
    image, psf, truth = (
        dt.io.read(data(f"microscopy/bars/{name}.tif")).data.astype(np.float32)
        for name in ("data", "kernel", "actual")
    )
    for method in "auto", "richardson-lucy":
        result, warned = call(dt.deconvolve, image, psf, method=method, noise="poisson", boundary="circular")
        after, before = (correlation(x, truth) for x in (result.image, image))
        yield Score(method, "bars", after, CORRELATION, before, warned)


def satellite() -> Iterator[Score]:
    """The satellite of RestoreTools."""
    image, psf, truth = (
        np.load(data(f"restoretools/satellite_{name}.npy")) for name in ("blurred", "psf", "sharp")
    )
    for figure, options in {"nonnegative": {"nonnegative": True}, "counts": {"method": "counts"}}.items():
        result, warned = call(dt.deconvolve, image.astype(np.float32), psf, **options)
        after, before = (relative_error(x, truth) for x in (result.image, image))
        yield Score(figure, "satellite", after, RELATIVE_ERROR, before, warned)
