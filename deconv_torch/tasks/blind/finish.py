"""The last stage of a blind task: restoring a photograph with a PSF that is only estimated."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...core import Status
from ...core.observation import fill
from ...operators.convolution import convolve
from ..inputs import magnitude
from ..known_psf import deconvolve
from ..result import Result
from ..statistics import block_noise, describe, noise_level
from .regions import clipped_highlights, richest
from .trust import Estimate, doubt_of, hedged

# An estimated PSF's error acts as noise of this share of the scene's slope, or more if the search has doubts.
_PSF_ERROR, _DOUBTED = 0.035, 0.15
# On a CPU, an image with more values than this gets a short TV solve, which costs less than the learned one.
# So does one whose blur varies, since each of its tiles is solved several times.
_LARGE, _SHORT = 12e6, 25


def finish(image: Tensor, estimate: Estimate, mask: Tensor | None, **options: Any) -> Result:
    """``deconvolve`` one image ``(1, C, H, W)``, allowing for JPEG, for the PSF's error and for clipping."""
    psf, grid = hedged(estimate.psf, doubt := doubt_of(estimate)), estimate.grid
    large = image.is_cpu and image.numel() > _LARGE
    with torch.no_grad():
        unit = magnitude(image)
        plain = image / unit if mask is None else fill(image / unit, mask)
        noise = noise_level(plain, mask).hypot(1.5 * block_noise(plain))
        error = max(_PSF_ERROR, _DOUBTED * math.exp(doubt / 2))
        typical = richest(plain, None, 1024)[0] if large else plain
        noise = unit * noise.maximum(error * describe(typical, psf, noise).slope)
        clipped = clipped_highlights(plain)
        if clipped.any():
            mask = ~clipped if mask is None else mask & ~clipped
    short = large or grid is not None
    options |= {"iterations": _SHORT if short else None, "psf_grid": grid is not None, "channel_axis": 1}
    result = deconvolve(image, psf if grid is None else grid, noise_level=noise, mask=mask, **options)
    result = replace(result, psf=estimate.psf, status=Status.CONVERGED if short else result.status)
    result.params["noise_level"] = noise.flatten().tolist() if noise.numel() > 1 else float(noise)
    if not clipped.any():
        return result
    # No valid pixel has seen a light whose whole trail is clipped. It was at least as bright as that trail.
    mirrored, trail = psf.detach().flip(2, 3), clipped.to(image.dtype)
    share = convolve(trail, mirrored, "reflect")
    light = convolve(trail * image, mirrored, "reflect") / share.clamp_min(0.5)
    restored = torch.as_tensor(result.image)
    return replace(result, image=restored + (light - restored).relu() * ((share - 0.8) / 0.15).clamp(0, 1))
