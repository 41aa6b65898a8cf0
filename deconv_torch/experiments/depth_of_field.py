"""Design a phase mask end to end, so that one filter restores a scene at any depth.

This follows Sitzmann et al., "End-to-end optimization of optics and image processing for achromatic extended
depth of field and super-resolution imaging". Its baselines are a clear pupil, and the cubic mask of Dowski
and Cathey, "Extended depth of field through wave-front coding", whose strength is trained in the same way.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..metrics import psnr
from ..nn import Blur, WienerDeconvolution
from ..progress import Report, shared, stage
from ..psf.pupil import wavefront
from . import figures
from .base import ExperimentConfig, Findings, require_positive
from .lens import UNSEEN, spill, through_focus, wider
from .scenes import Data, capture, noisy

# x³ + y³ as Noll's polynomials 7 to 10, without its tilt, with 1 radian RMS.
_CUBIC = (0.5, 0.5, -0.5, 0.5)


@dataclass
class Config(ExperimentConfig):
    """See ``configs/experiment/depth_of_field.yaml``."""

    data: Data
    held_out: int
    defocus: float
    depths: int
    modes: int
    noise_level: float
    psf_size: int
    patch: int
    iterations: int
    steps: int
    lr: float


class Camera(nn.Module):
    """A mask, ``amounts @ shapes`` in Noll's polynomials, and one Wiener filter for every depth."""

    def __init__(self, shapes: Tensor, amounts: Tensor, config: Config) -> None:
        super().__init__()
        self.config, self.shapes = config, shapes.to(config.device)
        self.amounts = nn.Parameter(amounts)
        self.filter = WienerDeconvolution(3e-3, boundary="circular")
        self.to(config.device)

    def mask(self) -> Tensor:
        return self.amounts @ self.shapes

    def depths(self, count: int) -> Tensor:
        return torch.linspace(-self.config.defocus, self.config.defocus, count, device=self.shapes.device)

    def psfs(self) -> Tensor:
        """Those at the depths of training. The filter assumes their mean."""
        return through_focus(self.mask(), self.depths(self.config.depths), self.config.psf_size)


def train(camera: Camera, images: Tensor, report: Report | None) -> None:
    """Lower the squared error over all depths, on a random patch of one image at each step.

    The patch is taken as periodic, which makes the Wiener layer one filter instead of a solve. Light that
    leaves the PSF's window would seem to do no harm, so it is penalised.
    """
    config, generator = camera.config, torch.Generator().manual_seed(camera.config.seed)
    optimizer = torch.optim.Adam(camera.parameters(), config.lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, config.steps)
    for step, _ in shared(range(config.steps), report):
        top, left = torch.randint(config.data.size - config.patch + 1, (2,), generator=generator).tolist()
        sharp = images[step % len(images), :, top : top + config.patch, left : left + config.patch]
        sharp, kernels = sharp.expand(1, config.depths, -1, -1), camera.psfs()
        blurred = noisy(Blur(boundary="circular")(sharp, kernels[None]), config.noise_level, generator)
        optimizer.zero_grad()
        error = (camera.filter(blurred, kernels.mean(0)) - sharp).square().mean()
        (error.log() + spill(camera.mask(), config.psf_size)).backward()
        optimizer.step()
        schedule.step()


def run(config: Config, report: Report | None) -> Findings:
    """The score is of true crops, blurred by wider PSFs than training saw, which hold more stray light."""
    require_positive(config, "held_out", "defocus", "psf_size", "patch", "iterations", "steps", "lr")
    if config.modes < 10 or config.depths < 2:
        raise ValueError("modes must be 10 or more, to hold the cubic mask, and depths must be 2 or more")
    wide = wider(config.psf_size)
    if config.patch < config.psf_size:
        raise ValueError(f"patch must be at least psf_size, {config.psf_size}")
    if config.data.size < (least := max(wide + config.psf_size, config.patch)):
        raise ValueError(f"data.size must be at least {least} for this psf_size and patch")
    images = config.data.load(config.device)
    if config.held_out >= len(images):
        raise ValueError(f"held_out={config.held_out} leaves none of the {len(images)} images to train on")
    seen, unseen = images[: -config.held_out], images[-config.held_out :]

    every = torch.eye(config.modes)
    # A clear pupil is a saddle point, since a mask and its half turn are equally good. So start beside it.
    start = 0.1 * torch.randn(config.modes - UNSEEN, generator=torch.Generator().manual_seed(config.seed))
    cameras = {
        "clear": Camera(every[:0], torch.zeros(0), config),
        "cubic": Camera(torch.tensor([_CUBIC]) @ every[6:10], torch.ones(1), config),
        "learned": Camera(every[UNSEEN:], start, config),
    }
    title = "A phase mask for depth of field, on an unseen image"
    figure, panels = figures.panels(3, 4, title=title, size=(3.4, 3.2))
    curves = panels[0]
    metrics, summary = {}, []
    for number, (name, camera) in enumerate(cameras.items()):
        train(camera, seen, stage(report, number / 3, (number + 1) / 3))
        with torch.no_grad():
            mask, depths = camera.mask(), camera.depths(2 * config.depths - 1)
            kernels = through_focus(mask, depths, wide)
            copies = unseen.expand(-1, len(depths), -1, -1)
            scene = capture(copies, kernels[None], noise_level=config.noise_level, seed=config.seed)
            layer = WienerDeconvolution(camera.filter.weight, iterations=config.iterations).to(config.device)
            restored, sharp = layer(scene.blurred, camera.psfs().mean(0)), scene.sharp
        scores = psnr(restored.flatten(0, 1)[:, None], sharp.flatten(0, 1)[:, None]).view(len(unseen), -1)
        scores = scores.mean(0)
        metrics[name] = {
            "psnr": scores.mean().item(),
            "worst_psnr": scores.min().item(),
            "best_psnr": scores.max().item(),
            "weight": camera.filter.weight.item(),
            "psnr_by_depth": scores.tolist(),
            "coefficients": mask.tolist(),
        }
        summary.append(f"{name:<8} {scores.mean():.2f} dB; {scores.min():.2f} to {scores.max():.2f} by depth")

        curves.plot(depths.tolist(), scores.tolist(), ".-", color=figures.COLOURS[number], label=name)
        first, *row = panels[4 * number : 4 * number + 4]
        for panel, at in zip(row, (0, len(depths) // 2, -1), strict=True):
            label = f"{name.title()}, defocus {depths[at]:g}"
            figures.picture(panel, restored[0, at], label, psf=kernels[at])
        if number:
            u = torch.linspace(-1, 1, 129)
            phase = wavefront(mask.cpu(), u).masked_fill(torch.hypot(u[:, None], u) > 1, math.nan)
            limit = float(phase.nan_to_num().abs().max())
            figure.colorbar(first.imshow(phase.numpy(), "RdBu", vmin=-limit, vmax=limit), shrink=0.7)
            first.set_title(f"{name.title()} mask (radians)")
            first.set_axis_off()
    figures.chart(curves, "defocus (radians RMS)", "PSNR (dB)")
    return Findings(metrics, {"depth_of_field": figure}, summary)
