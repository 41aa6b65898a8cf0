"""The last stage of a blind task: restoring a photograph with a PSF that is only estimated."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...core.observation import fill
from ...operators.convolution import convolve
from ..inputs import magnitude
from ..known_psf import deconvolve
from ..result import Result
from ..statistics import block_noise, describe, noise_level
from .regions import clipped_highlights

# An estimated PSF's error acts as noise of this share of the scene's slope.
_PSF_ERROR = 0.035


def finish(image: Tensor, psf: Tensor, mask: Tensor | None, **options: Any) -> Result:
    """``deconvolve`` one image ``(1, C, H, W)``, allowing for JPEG, for the PSF's error and for clipping."""
    with torch.no_grad():
        unit = magnitude(image)
        plain = image / unit if mask is None else fill(image / unit, mask)
        noise = noise_level(plain, mask).hypot(1.5 * block_noise(plain))
        noise = unit * noise.maximum(_PSF_ERROR * describe(plain, psf, noise).slope)
        clipped = clipped_highlights(plain)
        if clipped.any():
            mask = ~clipped if mask is None else mask & ~clipped
    result = deconvolve(image, psf, noise_level=noise, mask=mask, channel_axis=1, **options)
    result.params["noise_level"] = noise.flatten().tolist() if noise.numel() > 1 else float(noise)
    if not clipped.any():
        return result
    # No valid pixel has seen a light whose whole trail is clipped. It was at least as bright as that trail.
    mirrored, trail = psf.detach().flip(2, 3), clipped.to(image.dtype)
    share = convolve(trail, mirrored, "reflect")
    light = convolve(trail * image, mirrored, "reflect") / share.clamp_min(0.5)
    restored = torch.as_tensor(result.image)
    return replace(result, image=restored + (light - restored).relu() * ((share - 0.8) / 0.15).clamp(0, 1))
