"""Blind deconvolution scored against the truth."""

import math
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import mean
from typing import Any

import torch
from torch import Tensor

from .. import datasets, io, metrics
from ..progress import Report
from ..psf import shake
from ..tasks import deconvolve, deconvolve_blind
from . import figures
from .base import ExperimentConfig, Findings
from .scenes import Scene, capture


@dataclass
class Captures:
    """The ``data`` keys: real captures with their truth, or sharp images under generated shake."""

    root: str | None
    count: int | None
    match: str
    size: int
    noise_level: float

    def load(self, seed: int, device: str) -> Iterator[tuple[float, str, Scene]]:
        """Each capture, ``(1, 1, H, W)``, with the share of the set before it and its name."""
        real = self.root is not None and Path(self.root, "blurred").is_dir()
        files = datasets.image_files(Path(str(self.root), "blurred") if real else self.root)
        files = [file for file in files if Path(file.stem).match(self.match)]
        if not files or (self.count is not None and self.count < 1):
            raise ValueError(f"data.match={self.match!r} and data.count={self.count} leave no capture")
        count = min(self.count or len(files), len(files))
        for index in range(count):
            # The stride is uneven, because an even one would pick the same PSF of every scene.
            file = files[(index * len(files) + index * len(files) // count) // count % len(files)]
            if real:
                name, _, kernel = file.stem.partition("_kernel")
                psf = io.read_psf(file.parents[1] / "psf" / f"kernel{kernel}.npy").data
                sharp = _grey(file.parents[1] / "sharp" / f"{name}.png")
                scene = Scene(_grey(file), sharp, torch.as_tensor(psf, dtype=torch.float32))
            else:
                sharp = _grey(file, min(self.size, *datasets.load(file).shape[1:]))
                kernel_psf = shake(17 + 4 * (index % 3), seed=seed + index)
                scene = capture(sharp, kernel_psf, noise_level=self.noise_level, seed=seed + index)
            yield index / count, file.stem, Scene(*(x.to(device) for x in scene))


def _grey(path: Path, size: int | None = None) -> Tensor:
    return torch.from_numpy(datasets.load(path, size=size))[None]


@dataclass
class Config(ExperimentConfig):
    data: Captures
    method: str
    psf_size: int | None
    error_ratio: bool


def aligned(image: Any, scene: Scene) -> tuple[Any, Any]:
    """An estimate and the truth, cropped and at their best shift: 15 and 10 pixels, or half a larger PSF."""
    half = max(scene.psf.shape) // 2
    return metrics.align(image, scene.sharp, border=max(half, 15), search=10 if half < 15 else half)


def _score(scene: Scene, config: Config) -> tuple[dict[str, Any], Any]:
    size = config.psf_size or max(31, max(scene.psf.shape) | 1)
    with warnings.catch_warnings(record=True) as caught, torch.no_grad():
        warnings.simplefilter("always")
        start = time.perf_counter()
        result = deconvolve_blind(scene.blurred, psf_size=size, method=config.method)
        seconds = time.perf_counter() - start

    def psnr(image: Any) -> float:
        return float(metrics.psnr(*aligned(image, scene)))

    row = {
        "psnr": psnr(result.image),
        "clipped_psnr": psnr(result.image.clip(0, 1)),
        "ssim": float(metrics.ssim(*aligned(result.image, scene))),
        "input_psnr": psnr(scene.blurred),
        "seconds": seconds,
    }
    if config.error_ratio:
        row["true_psf_psnr"] = psnr(deconvolve(scene.blurred, scene.psf).image)
        row["true_psf_tv_psnr"] = psnr(deconvolve(scene.blurred, scene.psf, method="tv").image)
        row["error_ratio"] = 10 ** ((row["true_psf_psnr"] - row["psnr"]) / 10)
    return row | {"warnings": [str(warning.message) for warning in caught]}, result.psf


def run(config: Config, report: Report | None) -> Findings:
    rows, kernels = {}, []
    for share, name, scene in config.data.load(config.seed, config.device):
        if report:
            report(share)
        rows[name], psf = _score(scene, config)
        kernels.append((torch.as_tensor(psf)[0], scene.psf))

    columns = min(len(rows), 4)
    title = "Estimated PSFs, each with the true one on its right"
    sheet, panels = figures.panels(math.ceil(len(rows) / columns), 2 * columns, title=title, size=(1.5, 1.7))
    for axes in panels:
        axes.set_axis_off()
    for index, ((name, row), (found, true)) in enumerate(zip(rows.items(), kernels, strict=True)):
        pair = {f"{row['psnr']:.1f} dB": found, name: true}
        for axes, (label, psf) in zip(panels[2 * index :], pair.items(), strict=False):
            figures.picture(axes, psf / psf.max(), label)
            reach = max(*found.shape, *true.shape) / 2
            middle = [n // 2 for n in psf.shape]
            axes.set(xlim=(middle[1] - reach, middle[1] + reach), ylim=(middle[0] + reach, middle[0] - reach))
            axes.title.set_fontsize("x-small")

    keys = [key for key in next(iter(rows.values())) if key != "warnings"]
    means = {key: mean(row[key] for row in rows.values()) for key in keys}
    worst = min(rows, key=lambda name: rows[name]["psnr"])
    harmed = [name for name, row in rows.items() if row["psnr"] < row["input_psnr"]]
    summary = [
        f"{len(rows)} captures: " + ", ".join(f"{key} {value:.3g}" for key, value in means.items()),
        f"lowest: {worst}, {rows[worst]['psnr']:.2f} dB; worse than the input: {', '.join(harmed) or 'none'}",
    ]
    return Findings({"mean": means, "captures": rows}, {"psfs": sheet}, summary)
