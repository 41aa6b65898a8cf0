"""Learn the TV weight through the solver, beside a grid search and the automatic weight."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from .. import psf as psfs
from ..metrics import psnr
from ..nn import TVDeconvolution
from ..progress import Report, shared, stage
from ..tasks import deconvolve
from . import figures
from .base import ExperimentConfig, Findings, require_positive
from .configuration import build
from .scenes import Data, Scene, capture


@dataclass
class Grid:
    """Weights in equal ratios."""

    low: float
    high: float
    count: int


@dataclass
class Config(ExperimentConfig):
    """See ``configs/experiment/learn_weight.yaml``."""

    data: Data
    psf: str | None
    psf_size: int
    noise_level: float
    weight: float
    iterations: int
    smoothing: float
    gradient: str
    optimizer: dict[str, Any]
    steps: int
    grid: Grid


def learn(
    layer: TVDeconvolution, optimizer: torch.optim.Optimizer, scene: Scene, steps: int, report: Report | None
) -> dict[str, list[float]]:
    """Raise the mean PSNR of ``layer`` on ``scene``. Returns every weight on the way, and its PSNR."""

    def closure() -> Any:
        optimizer.zero_grad()
        loss = -_score(layer, scene)
        loss.backward()
        return loss

    weights, scores = [layer.weight.item()], []
    for _ in shared(range(steps), report):
        loss: Any = optimizer.step(closure)
        scores.append(-loss.item())
        weights.append(layer.weight.item())
    with torch.no_grad():
        return {"weight": weights, "psnr": [*scores, _score(layer, scene).item()]}


def draw_path(axes: Axes, path: dict[str, list[float]]) -> None:
    """Draw what ``learn`` returned as PSNR against weight."""
    weights, scores = path["weight"], path["psnr"]
    axes.semilogx(weights, scores, ".-", color=figures.BLUE, linewidth=0.8, label="gradient steps")
    axes.tick_params(which="minor", labelbottom=False)
    axes.plot(weights[0], scores[0], "o", color=figures.BLUE, label=f"start, {weights[0]:.2g}")
    axes.plot(weights[-1], scores[-1], "*", color=figures.RED, ms=14, label=f"learned, {weights[-1]:.2g}")


def run(config: Config, report: Report | None) -> Findings:
    """All three weights are scored on the same images, whose truth only the automatic one never sees."""
    require_positive(config, "steps", "weight", "grid.low", "grid.high", "grid.count")
    psf = psfs.shake(config.psf_size, seed=config.seed) if config.psf is None else psfs.parse(config.psf)
    scene = capture(config.data.load(config.device), psf, noise_level=config.noise_level, seed=config.seed)

    def layer_at(weight: float) -> TVDeconvolution:
        return TVDeconvolution(
            weight, iterations=config.iterations, smoothing=config.smoothing, gradient=config.gradient
        ).to(config.device)

    layer = layer_at(config.weight)
    optimizer = build(config.optimizer, layer.parameters())
    path = learn(layer, optimizer, scene, config.steps, stage(report, 0, 0.85))
    with torch.no_grad():
        weights = np.geomspace(config.grid.low, config.grid.high, config.grid.count).tolist()
        scores = [_score(layer_at(weight), scene).item() for weight in weights]
        automatic = deconvolve(scene.blurred, scene.psf, method="tv")
        restored = layer(scene.blurred, scene.psf)
    chosen = np.ravel(automatic.params["weight"])
    results = {
        "learned": {"weight": path["weight"][-1], "psnr": path["psnr"][-1]},
        "grid_search": {"weight": weights[int(np.argmax(scores))], "psnr": max(scores)},
        "automatic": {
            "weight": float(np.exp(np.log(chosen).mean())),
            "psnr": psnr(torch.as_tensor(automatic.image), scene.sharp).mean().item(),
        },
    }

    figure, (curve, *pictures) = figures.panels(1, 4, title="Learning the TV weight", size=(3.8, 3.7))
    curve.semilogx(weights, scores, color="0.7", linewidth=3, label="grid search")
    draw_path(curve, path)
    curve.plot(*results["automatic"].values(), "D", color=figures.GREEN, label="automatic")
    figures.chart(curve, "weight", "mean PSNR (dB)")
    figures.picture(pictures[0], scene.blurred[0], "Blurred", psf=scene.psf)
    figures.picture(pictures[1], restored[0], "With the learned weight")
    figures.picture(pictures[2], scene.sharp[0], "Sharp")
    metrics: dict[str, Any] = {"blurred": {"psnr": psnr(scene.blurred, scene.sharp).mean().item()}, **results}
    metrics |= {"history": path, "grid": {"weight": weights, "psnr": scores}}
    summary = [f"{name:<12} weight {r['weight']:.2e}  {r['psnr']:.2f} dB" for name, r in results.items()]
    return Findings(metrics, {"learn_weight": figure}, summary)


def _score(layer: TVDeconvolution, scene: Scene) -> Tensor:
    restored: Tensor = layer(scene.blurred, scene.psf)
    return psnr(restored, scene.sharp).mean()
