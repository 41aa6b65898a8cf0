"""The local energies of a blurred 2-D image in bands of frequencies, from which its sensor is estimated.

Demosaicing, smoothing and JPEG empty the highest frequencies, so those say little of a camera's noise. Lower
down, noise stands alone in two kinds of place: where the scene is flat, and at frequencies that the PSF
removes. So two filters look at each band, one evenly and one near the PSF's zeros. In each small cell::

    even = noise² + scene,    at the zeros = noise² + leak · scene

The leak follows from the PSF. A tone curve after the blur fills the zeros too, until it is undone.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d, pad

from ..learned.sensor_network import Cells
from ..operators.base import average, peak
from ..operators.fourier import fast_length, frequencies, irfft, power, rfft, spectral_mean, taper, transfer
from ..problems.sensor import HIGH_BAND, MIDDLE_BAND, SRGB, ToneCurve
from .measurement import Measurement


class Tuning(NamedTuple):
    """Set by hand before training. The shipped ``SensorNetwork`` depends on all of them."""

    low_band: tuple[float, float] = (0.04, 0.12)  # in cycles a pixel
    steepness: float = 100.0  # of a band's edges
    zeros: float = 0.15  # the share of a band, with the least gain, that counts as the PSF's zeros
    cell: int = 8  # its side, in pixels
    fade: int = 16  # pixels at each border
    least_noise: float = 1e-4  # of the image's range


TUNING = Tuning()


def measure_cells(capture: Measurement, psf: Tensor, white: Tensor, clipped: Tensor) -> Cells:
    """What ``SensorNetwork`` reads of images ``(B, 1 or 3, H, W)`` with values near 1.

    Args:
        psf: ``(B or 1, 1, h, w)``.
        white: ``(B, 1, 1, 1)``, for the tone curve that is tried.
        clipped: true at the pixels that are at the floor or the saturation.
    """
    image, colour = capture.filled(), capture.image.shape[1] > 1
    missing = torch.zeros_like(image[:, :1])
    if capture.mask is not None:
        missing = (~capture.mask).any(1, keepdim=True).to(image.dtype)
    valid = 1 - max_pool2d(missing, 3, 1, 1)
    light, slope = ToneCurve(SRGB, white, image).decode(image)
    luma, slope = image.mean(1, keepdim=True), slope.mean(1, keepdim=True) + 0.1
    # These channels are orthonormal, so white noise has one level in all of them.
    planes = [x.mean(1, keepdim=True) * image.shape[1] ** 0.5 for x in (image, light)]
    if colour:
        planes += [(image[:, :1] - image[:, 2:]) / 2**0.5, (image[:, 1:2] - luma) * 1.5**0.5]
    bands = _Bands(torch.cat(planes, 1), valid, psf)
    least = (TUNING.least_noise * (peak(image) + peak(-image))).square() + 1e-20

    energies, contrasts, leaks = [], [], []
    for limits in MIDDLE_BAND, TUNING.low_band, HIGH_BAND:
        filtered, units, leak = bands.filter(limits, 1 if limits is HIGH_BAND else None)
        leaks.append(leak.expand_as(white))
        for x, unit in zip(filtered, units, strict=True):
            stored = bands.cells(x[:, :1].square()) / unit + least
            energies.append(stored.log())
            if limits is not HIGH_BAND:
                decoded = bands.cells((x[:, 1:2] / slope).square()) / unit + least
                chroma = (
                    bands.cells(x[:, 2:].square().mean(1, keepdim=True)) / unit + least if colour else stored
                )
                skew = bands.cells(x[:, :1] ** 3) / (stored * unit) ** 1.5
                contrasts += [
                    (4 * (decoded / stored).log()).asinh(),
                    (chroma / stored).log() / 2,
                    skew.asinh(),
                ]

    weights = bands.cells(bands.window.square())
    weights = weights * (bands.cells(torch.ones_like(valid)) > 0.4)
    reference = average(weights * energies[1]) / average(weights).clamp_min(1e-9)
    shares = [avg_pool2d(x, TUNING.cell) for x in (missing, clipped.to(image.dtype).mean(1, keepdim=True))]
    brightness = avg_pool2d(luma / white, TUNING.cell).clamp(0, 1)
    maps = torch.cat([(torch.cat(energies, 1) - reference) / 3, *contrasts, *shares, 2 * brightness - 1], 1)
    around = avg_pool2d(maps * weights, 5, 1, 2) / avg_pool2d(weights, 5, 1, 2).clamp_min(1e-6)
    spread = psf.square().sum((2, 3), keepdim=True).log().expand_as(white)
    count = (weights.sum((2, 3), keepdim=True) + 1).log().clamp_max(7)
    descriptors = [(leak + 1e-4).log() / 3 + 1 for leak in leaks]
    descriptors += [spread / 2 + 2, count - 5, torch.full_like(white, colour)]
    return Cells(
        torch.cat([maps, around], 1).flatten(2).mT.nan_to_num().clamp(-8, 8),
        weights.flatten(1),
        torch.cat(descriptors, 1).flatten(1),
        (reference / 2).exp().flatten(1),
    )


class _Bands:
    """Filters ``planes`` ``(B, C, H, W)``, of which the pixels count where ``valid`` is 1."""

    def __init__(self, planes: Tensor, valid: Tensor, psf: Tensor) -> None:
        self.valid, (height, width) = valid, planes.shape[2:]
        self.grid = grid = [fast_length(n) for n in (height, width)]
        self.window = taper(valid, [min(0.25, TUNING.fade / n) for n in (height, width)])
        self.spectrum = rfft(_periodic(pad(planes, self._margins(), "reflect")))
        self.radius = frequencies(grid, planes).norm(dim=-1)[None, None]
        # A photograph's power falls about like 1 / frequency³.
        self.scene = power(transfer(psf, grid)) / self.radius.clamp_min(TUNING.low_band[0] / 2) ** 3
        window = pad(self.window, self._margins())
        self.overlap = irfft(power(rfft(window / window.norm())) + 0j, grid)

    def filter(
        self, limits: tuple[float, float], count: int | None
    ) -> tuple[list[Tensor], list[Tensor], Tensor]:
        """The first ``count`` planes through both filters, the energies of unit white noise, and the leak."""
        grid, (height, width) = self.grid, self.valid.shape[2:]
        rising, falling = (((self.radius - limit) * TUNING.steepness).sigmoid() for limit in limits)
        even = (rising * (1 - falling) - 0.02).relu()
        scene = self._smeared(self.scene * even.square()) / self._smeared(even.square()).clamp_min(1e-6)
        inside = scene[..., even[0, 0] > 0.5]
        least = inside.kthvalue(1 + int(TUNING.zeros * inside.shape[2])).values[..., None, None]
        zeros = (even > 0.2) / (1 + scene / least.clamp_min(1e-12))
        gains = even.square(), (even * zeros).square()
        shares = [spectral_mean(gain, grid) for gain in gains]
        passed = [
            spectral_mean(gain * scene, grid) / share for gain, share in zip(gains, shares, strict=True)
        ]

        first = irfft(self.spectrum[:, :count] * even, grid) * pad(self.window, self._margins())
        filtered = [x[..., :height, :width] for x in (first, irfft(rfft(first) * zeros, grid))]
        faded = self.cells(self.window.square()) + 1e-6
        return filtered, [share * faded for share in shares], (passed[1] / (passed[0] + 1e-20)).clamp_max(1)

    def cells(self, x: Tensor) -> Tensor:
        """The mean of ``x`` in each cell, with zero for the pixels that do not count."""
        return avg_pool2d(x * self.valid, TUNING.cell)

    def _margins(self) -> tuple[int, ...]:
        return 0, self.grid[1] - self.valid.shape[3], 0, self.grid[0] - self.valid.shape[2]

    def _smeared(self, spectrum: Tensor) -> Tensor:
        """A power spectrum as it shows through the window."""
        return rfft(irfft(spectrum + 0j, self.grid) * self.overlap).real.abs()


def _periodic(image: Tensor) -> Tensor:
    """``image`` with each pair of opposite borders drawn to their mean, so that wrapping adds no edge."""
    for axis in 2, 3:
        n = image.shape[axis]
        ramp = torch.linspace(0.5, -0.5, n, dtype=image.dtype, device=image.device)
        ramp = ramp[:, None] if axis == 2 else ramp
        image = image + ramp * (image.narrow(axis, -1, 1) - image.narrow(axis, 0, 1))
    return image
