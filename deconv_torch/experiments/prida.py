"""The experiments of Ravi, Mehta and Singh, "Robust Blind Deconvolution via Mirror Descent".

The paper defines neither its error nor its noise unit. Here noise is in grey levels of 255, and the error
is the mean squared error of the solver's own image at its best shift, for values in [0, 1].
"""

import statistics
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import datasets, metrics
from ..checks import one_of
from ..estimators.blind.descent import descend_pyramid
from ..operators import Domain
from ..progress import Report, shared
from ..psf import shake
from ..solvers import PRIDA, Alternating
from ..tasks import deconvolve
from . import figures
from .base import ExperimentConfig, Findings, run_parts
from .baselines.log_prior import LogPrior
from .blind_benchmark import Captures, aligned
from .figures import Picture
from .scenes import Scene, capture, white_noise

_SOLVERS: dict[str, Callable[[], Any]] = {
    "prida": PRIDA,
    "alternating": Alternating,
    "alternating-equal": partial(Alternating, image_step=PRIDA().image_step),
    "log-prior": LogPrior,
}


@dataclass
class Lai:
    """The ``lai`` keys: central squares of the captures in ``root`` that fit ``match``."""

    root: str | None = None
    match: str = "*_01_kernel_01"
    size: int = 384
    weight: float = 2e-4


@dataclass
class Config(ExperimentConfig):
    """See ``configs/experiment/prida.yaml``."""

    data: Captures
    psf_size: int | None
    weight: float
    iterations: int
    noise_levels: list[float]
    lightness_variances: list[float]
    parts: list[str] = field(default_factory=lambda: ["table", "convergence", "colour"])
    solvers: list[str] = field(default_factory=lambda: ["prida", "alternating"])
    colour_norm: str = "colour"
    lai: Lai = field(default_factory=Lai)

    def __post_init__(self) -> None:
        for name in self.solvers:
            one_of("solvers", name, _SOLVERS)
        if "lai" in self.parts and self.lai.root is None:
            raise ValueError("the part lai needs lai.root")


@torch.no_grad()
def run(config: Config, report: Report | None) -> Findings:
    """Table 1 with Figure 4, Figure 3, Figure 5, and the run on Lai et al.'s images."""
    parts = {"table": _table, "convergence": _convergence, "colour": _colour, "lai": _lai}
    return run_parts(parts, config.parts, config, report)


def _solve(config: Config, name: str, images: Tensor, scene: Scene, **options: Any) -> Any:
    size = (config.psf_size or max(scene.psf.shape) | 1,) * 2
    options = {"weight": config.weight, "iterations": config.iterations} | options
    return descend_pyramid(_SOLVERS[name](), images, size, **options)


def _scenes(config: Config) -> list[Scene]:
    return [scene for *_, scene in config.data.load(config.seed, config.device)]


def _noise(like: Tensor, levels: list[float], seed: int) -> Tensor:
    """One pattern of noise for ``(1, C, H, W)``, at each standard deviation."""
    return like.new_tensor(levels).view(-1, 1, 1, 1) * white_noise(like, seed)


def _psnrs(images: Tensor, scene: Scene) -> list[float]:
    return [float(metrics.psnr(*aligned(image, scene))) for image in images.split(1)]


def _errors(images: Tensor, scene: Scene) -> list[float]:
    return [10 ** (-psnr / 10) for psnr in _psnrs(images, scene)]


def _columns(numbers: list[float]) -> str:
    return "  ".join(f"{number:.4f}" for number in numbers)


def _table(config: Config, report: Report | None) -> Findings:
    """Each solver's own image is scored, and so is TV with its PSF and a weight that suits the noise."""
    levels, pictures = config.noise_levels, []
    errors: dict[str, list[list[float]]] = {}
    for index, (scene, share) in enumerate(shared(_scenes(config), report)):
        noisy = scene.blurred + _noise(scene.blurred, levels, config.seed + index) / 255
        truth = scene.psf.expand(len(levels), -1, -1)
        shown = {"input": (noisy, truth)}
        errors.setdefault("input", []).append(_errors(noisy, scene))
        for name, watch in shared(config.solvers, share):
            found = _solve(config, name, noisy, scene, report=watch)
            shown[name] = found.image, found.state.psf
            restored = torch.as_tensor(deconvolve(noisy, found.state.psf, method="tv").image)
            errors.setdefault(name, []).append(_errors(found.image, scene))
            errors.setdefault(f"{name}, then TV", []).append(_errors(restored, scene))
        shown["truth"] = scene.sharp.expand_as(noisy), truth
        for at in sorted({0, len(levels) // 2, len(levels) - 1}) if index == 0 else ():
            noise = f"noise {levels[at]:g}"
            pictures.append([Picture(x[at], f"{name}, {noise}", psf[at]) for name, (x, psf) in shown.items()])
    figure = figures.gallery(pictures, title="Figure 4: results under noise", size=(2.8, 3))
    table = {name: torch.tensor(values).mean(0).tolist() for name, values in errors.items()}
    summary = ["mean squared error at noise " + ", ".join(f"{level:g}" for level in levels) + ":"]
    summary += [f"  {name:28}{_columns(row)}" for name, row in table.items()]
    return Findings({"noise_levels": levels, "error": table, "errors": errors}, {"noise": figure}, summary)


def _convergence(config: Config, report: Report | None) -> Findings:
    """No noise is added. The logarithmic prior has another energy, and takes no part."""
    names, scenes = [name for name in config.solvers if name != "log-prior"], _scenes(config)
    figure, panels = figures.panels(1, min(len(scenes), 4), title="Figure 3: the finest level")
    energies: dict[str, list[float]] = {name: [] for name in names}
    for index, (scene, share) in enumerate(shared(scenes, report)):
        for name, watch in shared(names, share):
            history = _solve(config, name, scene.blurred, scene, energies=True, report=watch).history
            energies[name].append(history["energy"][-1])
            if index < len(panels):
                panels[index].semilogy(history["iteration"], history["energy"], label=name)
                figures.chart(panels[index], "iteration", "energy", title=f"capture {index + 1}")
    means = {name: statistics.fmean(values) for name, values in energies.items()}
    summary = [f"last energy, {name:18}{_columns(row)}" for name, row in energies.items()]
    return Findings({"energy": means, "energies": energies}, {"convergence": figure}, summary)


def _colour(config: Config, report: Report | None) -> Findings:
    from kornia.color import lab_to_rgb, rgb_to_lab

    picture = datasets.load(datasets.photographs()["chelsea"], colour=True, size=config.data.size)
    sharp = torch.from_numpy(picture)[None].to(config.device)
    scene = capture(sharp, shake(11, seed=config.seed), noise_level=0, seed=0)
    variances = config.lightness_variances
    lab = rgb_to_lab(scene.blurred).repeat(len(variances), 1, 1, 1)
    lab[:, :1] += _noise(lab[:1, :1], [variance**0.5 for variance in variances], config.seed)
    noisy = lab_to_rgb(lab)
    found = _solve(config, "prida", noisy, scene, norm=config.colour_norm, report=report)
    given = [Picture(x, f"variance {v:g}", scene.psf) for x, v in zip(noisy, variances, strict=True)]
    restored = [Picture(x, "restored", psf) for x, psf in zip(found.image, found.state.psf, strict=True)]
    figure = figures.gallery([given, restored], title="Figure 5: noise on the lightness", size=(3, 3.2))
    scores = {"variance": variances, "input": _errors(noisy, scene), "prida": _errors(found.image, scene)}
    return Findings({"colour": scores}, {"colour": figure}, [])


def _lai(config: Config, report: Report | None) -> Findings:
    lai = config.lai
    captures = list(Captures(lai.root, None, lai.match, lai.size, 0.0).load(config.seed, config.device))
    scores, given, restored = {}, [], []
    for (_, name, whole), watch in shared(captures, report):
        square = Domain.around([min(lai.size, n) for n in whole.blurred.shape[2:]], whole.blurred.shape[2:])
        scene = Scene(square.crop(whole.blurred), square.crop(whole.sharp), whole.psf)
        found = _solve(config, "prida", scene.blurred, scene, weight=lai.weight, report=watch)
        known = torch.as_tensor(deconvolve(scene.blurred, scene.psf, method="tv").image)
        before, after, best = _psnrs(torch.cat([scene.blurred, found.image, known]), scene)
        scores[name] = {"input_psnr": before, "psnr": after, "true_psf_tv_psnr": best}
        given.append(Picture(scene.blurred[0], f"{name}, {before:.1f} dB", scene.psf))
        restored.append(Picture(found.image[0], f"{after:.1f} dB", found.state.psf[0]))
    figure = figures.gallery([given, restored], title="PRIDA on Lai et al.'s images", size=(3.2, 3.4))
    summary = [f"{name}: {row['input_psnr']:.2f} to {row['psnr']:.2f} dB" for name, row in scores.items()]
    return Findings({"lai": scores}, {"lai": figure}, summary)
