"""The last stage of a blind task: restoring a photograph with a PSF that is only estimated."""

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
        options |= {"noise_level": noise, "channel_axis": 1}

        # A clipped pixel says only that the light was at least so bright. Its neighbours say how bright.
        clipped, surplus = clipped_highlights(plain), image.new_zeros(())
        if clipped.any():
            rough = options | {"method": "tv", "iterations": 20, "progress": False}
            scene = deconvolve(image, psf, mask=~clipped if mask is None else mask & ~clipped, **rough).image
            surplus = (convolve(torch.as_tensor(scene), psf, "reflect") - image).relu() * clipped
    result = deconvolve(image + surplus, psf, mask=mask, **options)
    result.params["noise_level"] = noise.flatten().tolist() if noise.numel() > 1 else float(noise)
    return result
