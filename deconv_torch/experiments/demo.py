"""What ``deconv demo`` shows. It has no settings, so it has no config."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .. import datasets
from ..backend.layout import Layout
from ..metrics import align, psnr
from ..nn import TVDeconvolution
from ..progress import Report, stage
from ..psf import shake
from ..tasks import deconvolve, deconvolve_blind
from . import figures
from .base import Findings
from .learn_weight import draw_path, learn
from .scenes import Scene, capture

_PSF_SIZE, _NOISE_LEVEL = 19, 0.01
_PATCH = (..., slice(16, 112), slice(64, 160))


def demonstrate(device: str | None, report: Report | None) -> Findings:
    """Restore a shaken photograph three ways: with its PSF, blind, and with a weight learned on a patch."""
    astronaut = datasets.load(datasets.photographs()["astronaut"], colour=True)
    _, photograph = Layout.of(astronaut, 2, device=device)
    scene = capture(avg_pool2d(photograph, 2), shake(_PSF_SIZE, seed=1), noise_level=_NOISE_LEVEL, seed=0)
    known = deconvolve(scene.blurred, scene.psf, progress=stage(report, 0, 0.1) or False)
    blind = deconvolve_blind(scene.blurred, psf_size=_PSF_SIZE, progress=stage(report, 0.1, 0.5) or False)

    layer = TVDeconvolution(3e-2, iterations=20, norm="colour").to(photograph.device)
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.4, betas=(0.5, 0.9))
    patch = Scene(scene.blurred[_PATCH], scene.sharp[_PATCH], scene.psf)
    path = learn(layer, optimizer, patch, 16, stage(report, 0.5, 1))
    with torch.no_grad():
        learned = layer(scene.blurred, scene.psf)

    shown = {
        f"Camera shake and {_NOISE_LEVEL:.0%} noise": (scene.blurred, scene.psf),
        "Restored with the PSF": (torch.as_tensor(known.image), None),
        "Restored blind": (torch.as_tensor(blind.image), blind.psf),
        "TV with the trained weight": (learned, None),
    }
    scores = {name: _score(image, scene.sharp) for name, (image, _) in shown.items()}
    figure, axes = figures.panels(2, 3, title="deconv-torch", size=(3.9, 4.1))
    for panel, (name, (image, psf)) in zip((*axes[:3], axes[4]), shown.items(), strict=True):
        figures.picture(panel, image[0], f"{name}: {scores[name]:.1f} dB", psf=psf)
    figures.picture(axes[3], scene.sharp[0], "Original")
    axes[5].set(title="Learning through the solver", box_aspect=1)
    axes[5].set_axis_off()
    curve = axes[5].inset_axes((0.17, 0.14, 0.8, 0.84))  # This leaves room for the labels.
    draw_path(curve, path)
    curve.set_xlim(5e-4, 5e-2)
    figures.chart(curve, "TV weight", "PSNR on a patch (dB)")
    summary = [f"{name:<27} {score:.1f} dB" for name, score in scores.items()]
    return Findings(scores, {"demo": figure}, summary)


def _score(image: Tensor, sharp: Tensor) -> float:
    """The PSNR at the best shift, which blind deconvolution leaves open. All images are scored alike."""
    return psnr(*align(image, sharp, border=5, search=3)).item()
