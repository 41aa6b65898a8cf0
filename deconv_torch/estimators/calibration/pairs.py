"""Bringing references into line with their captures: in position, in gain and in what counts."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from ...measure.noise import noise_level
from ...measure.registration import displacement, translated
from ...operators import Domain
from ...operators.base import average, ratio, total
from ...operators.convolution import convolve
from ...problems.observation import fill
from ...psf import centre_of_mass, gaussian, normalize
from .moments import Moments, moments
from .regression import rough_fit


class Pairs(NamedTuple):
    """Captures ``(P, 1, H, W)``, and references that one PSF turns into them up to an offset.

    Attributes:
        reference: moved by ``shifts`` ``(P, 2)``, and multiplied by ``gains`` ``(P, 1, 1, 1)``.
        valid: where both images are genuine.
        noise: of each reference, before its gain.
        psf: a rough fit to ``sums``; its sum is what the gains still lack.
    """

    capture: Tensor
    reference: Tensor
    valid: Tensor
    shifts: Tensor
    gains: Tensor
    noise: Tensor
    sums: Moments
    psf: Tensor

    @property
    def error(self) -> float:
        """The share of the captures' variation that the rough fit leaves unexplained."""
        return float((self.sums.misfit(self.psf).sum() / self.sums.energy.sum()).detach())

    def offsets(self, gain: Tensor) -> Tensor:
        """What each capture has beyond ``gain`` times its reference."""
        blurred, size = convolve(self.reference, normalize(self.psf, 2), "valid"), self.psf.shape[2:]
        usable = _usable(self.valid, size).to(gain.dtype)
        excess = Domain(blurred.shape[2:], size).crop(self.capture) - gain * blurred
        return ratio(average(excess * usable), average(usable))


def match(
    capture: Tensor, reference: Tensor, mask: Tensor | None, size: Sequence[int], *, register: bool
) -> Pairs:
    """Find each pair's gain and, if asked, the whole-pixel shifts that centre the PSF."""
    known = torch.ones_like(capture, dtype=torch.bool) if mask is None else mask
    if mask is not None:
        capture, reference = fill(capture, mask), fill(reference, mask)
    if not (_varies(capture) & _varies(reference)).any():
        raise ValueError("the image or the reference is constant, so it says nothing of the PSF")
    weights = _activity(capture)

    def at(shifts: Tensor) -> Pairs:
        moved, inside = translated(reference, shifts)
        valid = known & inside & translated(known, shifts)[0]
        return _paired(capture, moved, valid, weights, shifts, size)

    shifts = capture.new_zeros(len(capture), 2, dtype=torch.int64)
    if not register:
        return at(shifts)
    # A PSF's correlation may have several peaks. So one pair is placed, and the others follow its PSF.
    lead = slice(first := int(weights.flatten(1).sum(1).argmax()), first + 1)
    shifts = displacement(capture[lead], reference[lead]).expand_as(shifts)
    if len(capture) > 1:
        alone = match(capture[lead], reference[lead], known[lead], size, register=True)
        return at(displacement(capture, convolve(reference, alone.psf, "reflect")))
    pairs = at(shifts)
    for _ in range(3):
        step = centre_of_mass(pairs.psf, 2)[0].round().long()
        if not step.any() or (centred := at(pairs.shifts + step)).error - pairs.error > abs(pairs.error) / 10:
            break  # it is centred, or too lopsided to fit in its window if it were
        pairs = centred
    return pairs


def _paired(
    capture: Tensor, reference: Tensor, valid: Tensor, weights: Tensor, shifts: Tensor, size: Sequence[int]
) -> Pairs:
    usable = _usable(valid, size)
    if (count := int(usable.sum())) < 2 * size[0] * size[1] + 64:
        raise ValueError(
            f"only {count} pixels have a whole neighbourhood of {size[0]} x {size[1]} in both images; "
            "lower psf_size, or use a larger image"
        )
    inner = Domain(usable.shape[2:], size)
    gains = _gains(capture, reference, usable, size)
    flat = valid & (weights <= weights.flatten(1).median(1).values.view(-1, 1, 1, 1))
    noise = noise_level(reference, flat)
    reference, target, weights = gains * reference, inner.crop(capture), inner.crop(weights) * usable
    sums = moments(target, reference, weights, variance=(gains * noise).square(), centre=True)
    psf = rough_fit(sums, size)
    if not psf.sum() > 0:
        raise ValueError("the image is not a blurred copy of the reference: they do not correlate")
    # Fine texture passes for noise, but only noise is left in the residual.
    left = sums.misfit(psf).sum() + sums.noise.sum() * psf.square().sum()
    left = left - sums.pixels.sum() * (noise_level(capture, valid).square() * weights).sum() / weights.sum()
    share = ratio(1.5 * left, sums.noise.sum() * psf.square().sum()).clamp(0, 1)
    sums = sums._replace(noise=share * sums.noise)
    return Pairs(capture, reference, valid, shifts, gains, noise * share.sqrt(), sums, psf)


def _usable(valid: Tensor, size: Sequence[int]) -> Tensor:
    """The pixels whose whole neighbourhood is valid, so that no boundary rule touches them."""
    return max_pool2d((~valid).float(), tuple(size), 1) == 0


def _gains(capture: Tensor, reference: Tensor, usable: Tensor, size: Sequence[int]) -> Tensor:
    """The slope of each capture on its reference, in averages that are too wide for the blur to matter."""
    y, x = (avg_pool2d(image, tuple(size), 1) for image in (capture, reference))
    x = usable * (x - ratio(average(x * usable), average(usable.to(x.dtype))))
    return ratio(average(x * y), average(x * x)) * _varies(reference)


def _varies(image: Tensor) -> Tensor:
    return image.amax((2, 3), keepdim=True) > image.amin((2, 3), keepdim=True)


def _activity(capture: Tensor) -> Tensor:
    """From 0 where a capture is flat, and the reference only adds noise, toward 1 on its edges."""

    def smooth(x: Tensor) -> Tensor:
        return convolve(x, gaussian(1.5).to(x)[None, None], "reflect")

    smoothed = smooth(capture)
    squares = (smoothed.diff(dim=axis, append=smoothed.narrow(axis, -1, 1)).square() for axis in (2, 3))
    energy = smooth(total(squares)).relu()
    return ratio(energy, energy + energy.mean())
