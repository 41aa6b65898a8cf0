"""The example of Buccini, Donatelli and Ramlau's slides, beside stronger baselines than theirs."""

import math
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import psf as psfs
from ..checks import one_of
from ..errors import DeconvolutionWarning
from ..estimators.semiblind.noisy_psf import measure
from ..operators import Domain
from ..problems import Observation, SemiBlindProblem
from ..progress import Report, shared
from ..solvers import CSeBA, SeBA
from ..tasks import Result, blur, deconvolve, deconvolve_blind, deconvolve_semiblind
from ..terms import Simplex
from . import figures
from .base import ExperimentConfig, Findings, require_positive
from .baselines.bid_admm import bid_admm
from .scenes import Data, capture, relative_error, with_noise


@dataclass
class Config(ExperimentConfig):
    """See ``configs/experiment/semiblind.yaml``."""

    data: Data
    psf: str
    boundary: str
    image_noise: float
    psf_noise: float
    iterations: int = 100
    rounds: int = 70


class Restored(NamedTuple):
    """The images and PSFs of a method that is not a task."""

    image: Tensor
    psf: Tensor


def run(config: Config, report: Report | None) -> Findings:
    """Scores are means over the images; the first is drawn.

    Two baselines get their best setting, picked with the truth. Every other method chooses its own.
    """
    require_positive(config, "image_noise", "psf_noise", "rounds")
    one_of("boundary", config.boundary, ("circular", "unknown"))
    sharp = config.data.load(config.device)
    small = psf = psfs.parse(config.psf).to(sharp)
    if config.boundary == "circular":
        psf = _resized(small, sharp.shape[2:])
        blurred = torch.as_tensor(blur(sharp, small, boundary="circular"))
    else:
        blurred, sharp, _ = capture(sharp, psf, noise_level=0, seed=0)
    blurred = with_noise(blurred, config.image_noise, seed=2 * config.seed)
    noisy = with_noise(psf, config.psf_noise, seed=2 * config.seed + 1)

    known = partial(deconvolve, blurred, boundary=config.boundary)
    semiblind = partial(deconvolve_semiblind, blurred, noisy, boundary=config.boundary)
    measured = measure(noisy[None, None], None)
    rounds = bid_admm(blurred, len(small), boundary=config.boundary, rounds=config.rounds)
    methods: dict[str, Callable[[], Restored | Result]] = {
        "tv_noisy_psf": partial(known, noisy, method="tv"),
        "tv_noisy_psf_best": partial(_best_tv, config, blurred, noisy, sharp),
        "tv_projected_psf": partial(known, Simplex().project(noisy), method="tv"),
        "tv_denoised_psf": partial(known, measured.window.embed(measured.denoised)[0, 0], method="tv"),
        "bid-admm": lambda: _best(rounds, sharp),
        "blind": partial(deconvolve_blind, blurred, psf_size=len(small), boundary=config.boundary),
        "seb-a_raw_start": partial(_from_raw, config, SeBA(), blurred, noisy),
        "cseb-a_raw_start": partial(_from_raw, config, CSeBA(), blurred, noisy),
        "seb-a": partial(semiblind, method="seb-a"),
        "cseb-a": partial(semiblind, method="cseb-a"),
        "auto": semiblind,
        "tv_true_psf": partial(known, psf, method="tv"),
        "auto_true_psf": partial(known, psf),
    }
    figure, (first, *panels, last) = figures.panels(3, 5, title="Semi-blind deconvolution", size=(3.2, 3.4))
    figures.picture(first, blurred[0], "Blurred", psf=_resized(noisy, small.shape))
    figures.picture(last, sharp[0], "Sharp", psf=small)
    metrics, summary = {"blurred": {"image_snr": _snr(blurred, sharp)}}, []
    for ((name, method), _), panel in zip(shared(list(methods.items()), report), panels, strict=True):
        start = time.process_time()
        with warnings.catch_warnings():  # the baselines are meant to be given a bad PSF
            warnings.simplefilter("ignore", DeconvolutionWarning)
            result = method()
        image, found = torch.as_tensor(result.image), torch.as_tensor(result.psf)
        kernels = [_resized(kernel, psf.shape) for kernel in found.reshape(-1, *found.shape[-2:])]
        metrics[name] = row = {"image_snr": _snr(image, sharp), "cpu_seconds": time.process_time() - start}
        line = f"{name:<17} image {row['image_snr']:6.2f} dB"
        if "true" not in name:
            row["psf_snr"] = _snr(torch.stack(kernels), psf.expand(len(kernels), -1, -1))
            line += f"  PSF {row['psf_snr']:6.2f} dB"
        summary.append(line)
        title = f"{name}, {row['image_snr']:.1f} dB"
        figures.picture(panel, image[0], title, psf=_resized(kernels[0], small.shape))
    return Findings(metrics, {"semiblind": figure}, summary)


def _from_raw(config: Config, solver: CSeBA, blurred: Tensor, noisy: Tensor) -> Restored:
    """As in the slides, the whole noisy PSF is measurement and start. The task picks the weights."""
    found = []
    for image in blurred.split(1):
        task = deconvolve_semiblind(image, noisy, method="cseb-a", iterations=1, boundary=config.boundary)
        weights = {name: task.params[name] for name in ("weight", "psf_weight", "fidelity")}
        problem = SemiBlindProblem(Observation(image, noisy[None, None], boundary=config.boundary), **weights)
        start = solver.start(solver.prepare(problem))._replace(psf=problem.measurement.observed)
        solution = solver(problem, iterations=config.iterations, start=start)
        found.append((solution.image, problem.project_psf(solution.state.psf)))
    return Restored(*map(torch.cat, zip(*found, strict=True)))


def _best_tv(config: Config, blurred: Tensor, noisy: Tensor, sharp: Tensor) -> Restored:
    """The slides' TV, with x ≥ 0 and the best of eight weights."""
    solve = partial(deconvolve, blurred, noisy, method="tv", nonnegative=True, boundary=config.boundary)
    return _best(((torch.as_tensor(solve(weight=1e-4 * 2**n).image), noisy) for n in range(8)), sharp)


def _best(candidates: Iterable[tuple[Tensor, Tensor]], sharp: Tensor) -> Restored:
    return Restored(*max(candidates, key=lambda pair: _snr(pair[0], sharp)))


def _snr(estimates: Tensor, truths: Tensor) -> float:
    errors = [relative_error(*pair) for pair in zip(estimates, truths, strict=True)]
    return float(np.mean([-20 * math.log10(error) for error in errors]))


def _resized(psf: Tensor, size: torch.Size) -> Tensor:
    """A 2-D PSF, padded or cropped about its centre."""
    both = [max(pair) for pair in zip(psf.shape, size, strict=True)]
    return Domain.around(size, both).crop(Domain.around(psf.shape, both).embed(psf[None, None]))[0, 0]
