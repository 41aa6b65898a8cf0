"""Table 1 and Figures 4 and 5 of Hintermüller and Wu, "Bilevel optimization for calibrating point spread
functions in blind deconvolution", for each objective of ``deconvolve_multiframe``."""

import itertools
import statistics
import time
from dataclasses import dataclass
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from ..bilevel import ProjectedGradient
from ..estimators.lower_level import TUNING, LowerLevel
from ..measure.measurement import Measurement
from ..metrics import psnr
from ..progress import Report, shared
from ..psf import gaussian
from ..tasks import MultiframeResult, blur, deconvolve, deconvolve_multiframe
from ..training.simulator import blur_and_crop
from . import figures
from .base import ExperimentConfig, Findings, require_positive
from .figures import Picture
from .scenes import Folder, Source, noisy, relative_error

_MOST_SHOWN = 8


@dataclass
class Config(ExperimentConfig):
    """See ``configs/experiment/multiframe.yaml``."""

    data: Folder
    scene: Source
    frames: list[int]
    trials: int
    methods: list[str]
    model: str
    psf_size: int
    noise_level: float
    cropped: bool
    register: bool
    iterations: int | None


def run(config: Config, report: Report | None) -> Findings:
    """Each trial draws widths from [1, 3] and angles anew. Every method sees the same frames."""
    require_positive(config, "trials", "frames")
    scene, boundary = config.data.load(config.scene, config.device), "unknown" if config.cropped else "zero"
    options: dict[str, Any] = {"psf_size": config.psf_size, "model": config.model, "boundary": boundary}
    options |= {"register": config.register, "iterations": config.iterations, "data_range": 1.0}
    rows: dict[tuple[str, int], list[dict[str, float]]] = {}
    drawn, shown = {}, min(config.frames, key=lambda count: abs(count - _MOST_SHOWN))
    for (count, trial), _ in shared(list(itertools.product(config.frames, range(config.trials))), report):
        frames, psfs, sharp = _observe(config, scene, count, trial)
        known = deconvolve(frames[:, None], psfs[:, None], boundary=boundary).image
        for method in config.methods:
            start = time.process_time()
            result = deconvolve_multiframe(frames, method=method, **options)
            scores = {
                "cpu_seconds": time.process_time() - start,
                "iterations": result.iterations,
                "psf_error": relative_error(torch.as_tensor(result.psf), psfs, stacked=True),
                "frame_psnr": _mean_psnr(result.frames, sharp),
                "fused_psnr": _mean_psnr(result.image, sharp),
                "true_psf_frame_psnr": _mean_psnr(known, sharp),
            }
            if method == "variance":  # Score the true PSFs under the paper's TV prior too.
                observed = Measurement(frames[:, None], None, boundary)
                lower = LowerLevel(observed, TUNING.weight, tolerance=1e-3)
                restored = lower(psfs[:, None], ProjectedGradient.final_smoothing)
                scores["true_psf_tv_frame_psnr"] = _mean_psnr(restored, sharp)
                scores["proximity"] = result.history["proximity"][-1]
            rows.setdefault((method, count), []).append(scores)
            if count == shown and trial == 0:
                drawn[method] = _draw(method, frames, psfs, sharp, result)

    metrics: dict[str, dict[str, Any]] = {method: {} for method in config.methods}
    summary = []
    for (method, count), row in sorted(rows.items()):
        mean = {key: statistics.fmean(scores[key] for scores in row) for key in row[0]}
        spread = statistics.stdev(scores["frame_psnr"] for scores in row) if len(row) > 1 else 0.0
        metrics[method][str(count)] = mean | {"frame_psnr_deviation": spread, "trials": row}
        summary.append(
            f"{method:<10} {count:>2} frames: PSF error {mean['psf_error']:.3f}, "
            f"{mean['frame_psnr']:.2f} ± {spread:.2f} dB a frame ({mean['true_psf_frame_psnr']:.2f} with "
            f"true PSFs), {mean['fused_psnr']:.2f} dB fused, {mean['cpu_seconds']:.0f} CPU s"
        )
    return Findings(metrics, drawn, summary)


def _observe(config: Config, scene: Tensor, count: int, trial: int) -> tuple[Tensor, Tensor, Tensor]:
    """The frames, their PSFs and the part of the scene that they show."""
    generator = torch.Generator().manual_seed((config.seed * 1000 + trial) * 1000 + count)
    wide, high, turn = torch.rand(3, count, generator=generator).to(scene)
    psfs = gaussian(1 + 2 * wide, 1 + 2 * high, 180 * turn - 90, size=config.psf_size)
    sharp = scene.expand(count, 1, -1, -1)
    if config.cropped:
        blurred, sharp = blur_and_crop(sharp, psfs[:, None])
    else:
        blurred = torch.as_tensor(blur(sharp, psfs[:, None], boundary="zero"))
    return noisy(blurred[:, 0], config.noise_level, generator), psfs, sharp[0, 0]


def _mean_psnr(images: Any, sharp: Tensor) -> float:
    stack = torch.as_tensor(images).reshape(-1, 1, *sharp.shape)
    return float(psnr(stack, sharp.expand_as(stack)).mean())


def _draw(method: str, frames: Tensor, psfs: Tensor, sharp: Tensor, result: MultiframeResult) -> Figure:
    shown = range(min(len(frames), _MOST_SHOWN))
    given = [Picture(frames[i], f"frame {i + 1}, true PSF", psfs[i]) for i in shown]
    found = [Picture(result.frames[i], "restored, found PSF", result.psf[i]) for i in shown]
    rows = [*given, Picture(sharp, "sharp")], [*found, Picture(result.image, "fused")]
    return figures.gallery(rows, title=f"Multiframe deconvolution: {method}", size=(2.4, 2.6))
