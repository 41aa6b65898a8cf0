"""Recover a pupil's aberrations from a focused and a defocused image of an unknown scene.

The objective is that of Gonsalves, "Phase retrieval and diversity in adaptive optics", from which the scene
has been eliminated: Σ |Y₁ H₂ − Y₂ H₁|² / (|H₁|² + |H₂|²) over all frequencies.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..metrics import psnr
from ..nn import Blur, TVDeconvolution
from ..progress import Report, stage
from . import figures
from .base import ExperimentConfig, Findings, require_positive
from .lens import UNSEEN, through_focus, wider
from .scenes import Data, capture

# Keeps the objective's quotient finite beyond the cut-off frequency; |H|² is 1 at frequency zero.
_FLOOR = 1e-5


@dataclass
class Config(ExperimentConfig):
    """See ``configs/experiment/phase_diversity.yaml``."""

    data: Data
    modes: int
    aberration: float
    diversity: float
    noise_level: float
    psf_size: int
    steps: int
    weight: float


def psf_pair(coefficients: Tensor, diversity: float, size: int) -> Tensor:
    """The focused and the defocused PSF ``(B, 2, size, size)``, for ``(B, J)`` from Noll's fourth on."""
    return through_focus(pad(coefficients, (UNSEEN, 0)), coefficients.new_tensor([0, diversity]), size)


def disagreement(images: Tensor, pair: Tensor) -> Tensor:
    """Gonsalves's objective for each pair of ``images`` ``(B, 2, H, W)``.

    Each image is blurred by the other's PSF. With the true PSFs the two agree wherever the blur needs no
    pixel from outside, so the images may be crops.
    """
    crossed = Blur(boundary="valid")(images, pair.flip(1))
    difference = crossed[:, 0] - crossed[:, 1]
    rows, columns = (torch.hann_window(n, device=images.device).sqrt() for n in difference.shape[1:])
    spectrum = torch.view_as_real(torch.fft.rfft2(difference * rows[:, None] * columns, norm="ortho"))
    gain = torch.view_as_real(torch.fft.rfft2(pair, difference.shape[1:])).square().sum((1, -1))
    return (spectrum.square().sum(-1) / (gain + _FLOOR)).mean((1, 2))


def recover(images: Tensor, config: Config, report: Report | None) -> Tensor:
    """The coefficients ``(B, J)`` that L-BFGS finds from a flat wavefront."""
    found = images.new_zeros(len(images), config.modes - UNSEEN, requires_grad=True)
    optimizer = torch.optim.LBFGS([found], max_iter=config.steps, line_search_fn="strong_wolfe")
    calls = 0

    def closure() -> Any:
        nonlocal calls
        optimizer.zero_grad()
        # The logarithm weighs all scenes alike, whatever their contrast.
        loss = (disagreement(images, psf_pair(found, config.diversity, config.psf_size)) + 1e-20).log().sum()
        loss.backward()
        calls += 1
        if report:
            report(min(calls / (1.25 * config.steps), 1))
        return loss

    optimizer.step(closure)
    return found.detach()


def run(config: Config, report: Report | None) -> Findings:
    """The captures are made with PSFs half as wide again as those that are fitted."""
    require_positive(config, "aberration", "psf_size", "steps", "weight")
    if config.modes <= UNSEEN or config.diversity == 0:
        raise ValueError("modes must be 4 or more, and diversity must not be 0")
    wide = wider(config.psf_size)
    if config.data.size < (least := wide + 2 * config.psf_size):
        raise ValueError(f"data.size must be at least {least} for psf_size={config.psf_size}")
    sharp = config.data.load(config.device)
    generator = torch.Generator().manual_seed(config.seed)
    truth = torch.randn(len(sharp), config.modes - UNSEEN, generator=generator).to(sharp)
    truth = config.aberration * truth / truth.norm(dim=1, keepdim=True)
    true_pair = psf_pair(truth, config.diversity, wide)
    scene = capture(sharp.expand(-1, 2, -1, -1), true_pair, noise_level=config.noise_level, seed=config.seed)

    found = recover(scene.blurred, config, stage(report, 0, 0.8))
    errors = (found - truth).norm(dim=1)
    focused, wanted = scene.blurred[:, :1], scene.sharp[:, :1]
    layer = TVDeconvolution(config.weight, iterations=60, compile=False).to(config.device)
    with torch.no_grad():
        assumed = {"no_aberration": 0 * truth, "recovered": found, "true": truth}
        kernels = {k: psf_pair(x, config.diversity, config.psf_size)[:, :1] for k, x in assumed.items()}
        images = {"blurred": focused} | {name: layer(focused, kernel) for name, kernel in kernels.items()}
    scores = {name: psnr(image, wanted).mean().item() for name, image in images.items()}

    shown = int(errors.argsort()[(len(errors) - 1) // 2])
    title = "Aberrations from a focused and a defocused image (the median scene)"
    figure, panels = figures.panels(2, 3, title=title, size=(3.8, 3.5))
    figures.picture(panels[0], focused[shown], "Focused", psf=true_pair[shown, 0])
    figures.picture(panels[1], scene.blurred[shown, 1], "Defocused", psf=true_pair[shown, 1])
    indices = np.arange(UNSEEN, config.modes) + 1
    panels[2].bar(indices - 0.2, truth[shown].tolist(), 0.4, color="0.6", label="true")
    panels[2].bar(indices + 0.2, found[shown].tolist(), 0.4, color=figures.BLUE, label="recovered")
    figures.chart(panels[2], "Noll's index", "radians RMS")
    for panel, name, words in ((3, "no_aberration", "a perfect lens's"), (4, "recovered", "the recovered")):
        figures.picture(panels[panel], images[name][shown], f"With {words} PSF", psf=kernels[name][shown])
    figures.picture(panels[5], wanted[shown], "Sharp")

    metrics = {
        "wavefront_error": {"mean": errors.mean().item(), "worst": errors.max().item()},
        "psnr": scores,
        "coefficients": {"true": truth.tolist(), "recovered": found.tolist()},
    }
    summary = [
        f"wavefront error {errors.mean():.3f} rad RMS (worst {errors.max():.3f}), of {config.aberration:g}",
        *(f"{name.replace('_', ' '):<14} {score:.2f} dB" for name, score in scores.items()),
    ]
    return Findings(metrics, {"phase_diversity": figure}, summary)
