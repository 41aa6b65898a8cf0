"""Recognise PSFs that cannot be used, and those that need preparing first.

The tests run in NumPy, whose overhead on tiny arrays is a fraction of torch's. A "stack" has one PSF for
each index of its first axis, and every test reports on the worst of them.
"""

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ..backend.internals import as_numpy
from ..errors import warn
from .geometry import last_axes

Floats = NDArray[np.float64]

# Fewer pixels than this say nothing reliable about a background.
_FEWEST_PIXELS = 100


def check(psf: Tensor, ndim: int) -> None:
    """Refuse an unusable PSF, and warn about one that looks unprepared.

    Each PSF spans the last ``ndim`` axes; leading axes are separate PSFs. The values are read on the host.

    Raises:
        ValueError: A PSF is empty, all zero or not finite, or its sum is not positive.

    Warns:
        DeconvolutionWarning: A PSF is corner-centred or off centre, or has an offset or negative values.
    """
    stack = require_usable(psf, ndim)
    light, offset = separate(stack)
    causes = []
    if corner_centred(light):
        causes.append("looks corner-centred")
    elif distance := _displacement(light):
        causes.append(f"is off centre by {distance:.1f} pixels")
    if offset:
        causes.append(f"sits on a background of about {offset:.3g} (a camera offset?)")
    negative = (-_total(np.minimum(stack, 0)) / _total(np.abs(stack))).max()
    if negative > 1e-3:
        causes.append(f"has negative values ({negative:.1%} of its absolute sum)")
    if causes:
        warn(
            f"the PSF {' and '.join(causes)}; deconv_torch.psf.prepare (on the command line, --prepare-psf "
            "or deconv psf prepare) removes the background, centres it at size // 2 and crops it"
        )


def require_usable(psf: Tensor, ndim: int, *, positive_sum: bool = True) -> Floats:
    """The PSFs as a stack, unless one of them cannot be normalised."""
    last_axes(psf, ndim)
    if psf.numel() == 0:
        raise ValueError(f"the PSF is empty: its shape is {tuple(psf.shape)}")
    if psf.is_complex():
        raise ValueError("the PSF is complex; pass its intensity")
    stack: Floats = as_numpy(psf.cpu().double()).reshape(-1, *psf.shape[-ndim:])
    subject = "the PSF" if len(stack) == 1 else "one of the PSFs"
    if count := np.count_nonzero(~np.isfinite(stack)):
        raise ValueError(f"{subject} is not finite: NaN or infinity in {count} of {stack.size} values")
    if not _total(np.abs(stack)).all():
        raise ValueError(f"{subject} is all zero")
    if positive_sum and (least := _total(stack).min()) <= 0:
        raise ValueError(f"{subject} sums to {least:.3g}, but its sum must be positive")
    return stack


def separate(stack: Floats) -> tuple[Floats, float]:
    """A rough split into each PSF's light, with sum 1, and the flat offset beneath it (0 if none).

    Where a spot stands far above the median pixel, the light is that spot. Otherwise it is the whole PSF.
    """
    flat = stack.reshape(len(stack), -1)
    pixels = flat.shape[1]
    light, offset = np.maximum(flat, 0), 0.0
    if pixels >= _FEWEST_PIXELS:
        ranks = [pixels // 4, pixels // 2, pixels - 1]
        quartile, level, peak = np.partition(flat, ranks)[:, ranks].T[..., None]
        scatter = level - quartile
        has_spot = peak - level > np.maximum(10 * scatter, 0.2 * level)
        bright = flat - level > np.maximum(7 * scatter, 0.02 * (peak - level))
        light = np.where(has_spot, (flat - level) * bright, light)
        # An offset is flat, where the wings of a PSF keep falling.
        has_offset = has_spot & (scatter < 0.15 * level) & (level > 0.05 * flat.mean(axis=1, keepdims=True))
        offset = float((level * has_offset).max())
    light /= np.maximum(light.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    return light.reshape(stack.shape), offset


def corner_centred(light: Floats) -> bool:
    """Whether the light gathers around index 0, wrapping at the edges, as ``ifftshift`` leaves it."""
    pixels = light[0].size
    if pixels >= 9 and _mirrored_about_corner(light):
        return True
    if pixels < 25:
        # So few random values often lean towards the corners; only a dominant first entry is evidence.
        return bool(pixels >= 9 and light.reshape(-1, pixels)[:, 0].max() > 0.5)
    profiles = _profiles(light)
    about_centre = sum(profile @ offset**2 for profile, offset in profiles)
    about_corner = sum(profile @ np.fft.ifftshift(offset) ** 2 for profile, offset in profiles)
    return bool(np.any(about_corner < 0.45 * about_centre))


def _mirrored_about_corner(light: Floats) -> bool:
    """Whether a PSF peaks at index 0 and is symmetric about it, which shows even if it fills its array."""
    axes = tuple(range(1, light.ndim))
    flat = light.reshape(len(light), -1)
    middle = light[(slice(None), *(length // 2 for length in light.shape[1:]))]
    peaks_there = (flat[:, 0] >= 0.95 * flat.max(axis=1)) & (flat[:, 0] > 1.05 * middle)
    if not peaks_there.any():
        return False
    asymmetry = _total((light - np.roll(np.flip(light, axes), 1, axes)) ** 2)
    return bool(np.any(peaks_there & (asymmetry < 0.02 * flat.shape[1] * flat.var(axis=1))))


def _displacement(light: Floats) -> float:
    """How far the light lies from the centre, in pixels, or 0 if that is nothing unusual."""
    if light[0].size < _FEWEST_PIXELS:
        return 0.0
    profiles = _profiles(light)
    mean = np.array([profile @ offset for profile, offset in profiles])
    variance = np.array([profile @ offset**2 for profile, offset in profiles]) - mean**2
    # Camera shake is often a few pixels off centre, but by little compared with its own extent.
    unusual = (mean**2 > np.maximum(2 * variance, 2.0**2)).any(axis=0)
    return float((np.linalg.norm(mean, axis=0) * unusual).max())


def _total(stack: Floats) -> Floats:
    return np.asarray(stack.sum(axis=tuple(range(1, stack.ndim))))


def _profiles(stack: Floats) -> list[tuple[Floats, NDArray[np.int64]]]:
    """For each axis, the mass at every position along it and those positions' offsets from the centre."""
    axes = set(range(1, stack.ndim))
    profiles = (stack.sum(axis=tuple(axes - {axis})) for axis in axes)
    return [(profile, np.arange(profile.shape[1]) - profile.shape[1] // 2) for profile in profiles]
