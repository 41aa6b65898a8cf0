"""The automatic TV weight beside the best one, on images that it was not fitted to."""

import os
from pathlib import Path

import torch

import deconv_torch as dt
from deconv_torch.experiments.scenes import capture

from .timing import Bench


@torch.no_grad()
def beside_the_best(bench: Bench) -> None:
    """The loss in dB on the middles of ``set12`` in ``DECONV_DATA``, or else of the built-in photographs."""
    root = os.environ.get("DECONV_DATA")
    files = dt.datasets.image_files(Path(root, "set12") if root else None)
    factors = 2 ** (torch.arange(-3, 4) * 2 / 3)
    for noise in 0.005, 0.02, 0.05:
        losses = []
        for i, file in enumerate(files):
            rank = i // 2 % 3
            psf = (
                dt.psf.gaussian((1.0, 1.6, 2.5)[rank])
                if i % 2
                else dt.psf.motion((7.0, 11.0, 17.0)[rank], 25.0 * i)
            )
            sharp = torch.from_numpy(dt.datasets.load(file, size=160))[None].to(bench.device)
            scene = capture(sharp, psf, noise_level=noise, seed=i)
            weight = dt.deconvolve(scene.blurred, psf, method="tv", iterations=1).params["weight"]
            images = dt.deconvolve(scene.blurred.expand(7, -1, -1, -1), psf, weight=weight * factors).image
            scores = dt.metrics.psnr(images, scene.sharp.expand_as(images))
            losses.append(scores.max() - scores[3])
        motion, gaussian = torch.stack(losses[::2]).mean(), torch.stack(losses[1::2]).mean()
        print(f"  noise {noise:.1%}: motion {motion:.2f}, Gaussian {gaussian:.2f}, worst {max(losses):.2f}")
