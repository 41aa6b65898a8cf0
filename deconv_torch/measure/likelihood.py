"""The likelihood of a PSF, from the spectrum of the image that it blurred.

The sharp image and the noise are taken as stationary Gaussian fields, so frequencies are independent
(Whittle, "Estimation and information in stationary time series"). Each has the expected power::

    S = |PSF|² · the scene's spectrum + the noise's spectrum

The estimators differ only in what they assume of the scene's spectrum.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..operators.base import average, total
from ..operators.fourier import frequencies, power, rfft, taper, transfer


class Tuning(NamedTuple):
    """Set by hand on Set12 under Gaussian, disc and motion blur."""

    tile: int = 128  # the least side of a periodogram's tiles in 2-D; a quarter of it in 3-D
    tiles: int = 64  # the most that are averaged
    lowest: float = 2.5  # cycles a tile, below which the window smears the steep spectrum
    scoring_steps: int = 8


TUNING = Tuning()


def whittle(periodogram: Tensor, expected: Tensor) -> Tensor:
    """The negative log-likelihood I / S + log S of each frequency."""
    return periodogram / expected + expected.log()


def tapered_spectrum(image: Tensor, share: float = 0.5, *, weighted: bool = False) -> Tensor:
    """The half spectrum of an image less its mean, faded at its edges. White noise keeps its variance.

    A ``weighted`` mean leaves nothing at zero frequency, which matters under a deep fade.
    """
    window = taper(image, share)
    mean = average(image * window) / average(window) if weighted else average(image)
    return rfft((image - mean) * (window / window.norm()))


def fit_spectrum(periodogram: Tensor, gain: Tensor, features: Tensor, noise: float) -> Tensor:
    """The likeliest S = gain · exp(features · θ) + σ² for each of ``gain`` ``(K, N)``, by Fisher scoring.

    The first of ``features`` ``(N, P)`` is constant, and the last is log frequency². σ starts at ``noise``.
    """
    amplitude = (periodogram * gain * features[:, -1].exp()).sum(1) / gain.square().sum(1)
    fitted = gain.new_zeros(len(gain), features.shape[1] + 1)
    fitted[:, 0], fitted[:, -2], fitted[:, -1] = amplitude.log(), -1, 2 * math.log(noise)
    ridge = 1e-2 * torch.eye(fitted.shape[1], dtype=gain.dtype, device=gain.device)
    for _ in range(TUNING.scoring_steps):
        signal = gain * (fitted[:, :-1] @ features.T).exp()
        expected = signal + fitted[:, -1:].exp()
        share = (signal / expected)[..., None]
        slopes = torch.cat([share * features, 1 - share], 2)
        score = slopes.mT @ (periodogram / expected - 1)[..., None]
        step = torch.linalg.solve(slopes.mT @ slopes + ridge, score)
        # Far from the fit, scoring overshoots; no frequency may change by more than a factor e².
        fitted = fitted + (step / ((slopes @ step).abs().amax(1, keepdim=True) / 2).clamp_min(1))[..., 0]
    return gain * (fitted[:, :-1] @ features.T).exp() + fitted[:, -1:].exp()


class PowerLaw:
    """The likelihood of the mean periodogram of an image's tiles, if the scene's spectrum is a power law::

        S = |PSF|² · amplitude(direction) · |frequency|^exponent + noise²

    The amplitude, the exponent and the noise are fitted anew for each PSF. A scene with oriented edges has an
    amplitude that depends on direction, which would otherwise pass for an elongated PSF.
    The periodogram is small, so the fit runs on the host, and takes PSFs from there.

    Args:
        image: ``(1, C, *shape)``.
        size: of the PSFs.
        noise: a first guess of the noise level.
    """

    def __init__(self, image: Tensor, size: Sequence[int], noise: float) -> None:
        least = TUNING.tile if len(size) == 2 else TUNING.tile // 4
        self.tile = [min(n, max(least, 2 * k + 2)) for n, k in zip(image.shape[2:], size, strict=True)]
        periodogram = power(tapered_spectrum(spread_tiles(image, self.tile), weighted=True)).mean((0, 1))
        periodogram = periodogram.cpu().flatten()
        frequency = frequencies(self.tile, periodogram).flatten(0, -2)
        cycles = (frequency * frequency.new_tensor(self.tile)).norm(dim=-1)
        self.used = (cycles > TUNING.lowest).nonzero()[:, 0]
        if len(self.used) < 50:
            raise ValueError(f"an image of shape {tuple(image.shape[2:])} is too small to tell its PSF from")
        u = torch.nn.functional.normalize(frequency[self.used], dim=1).unbind(1)
        products = [a * b for a, b in itertools.combinations_with_replacement(u, 2)]
        features = [torch.ones_like(u[0]), *products[1:]]  # the squares sum to 1
        features += [total(c**4 for c in u), 2 * (2 * math.pi * frequency[self.used].norm(dim=1)).log()]
        self.features, self.noise = torch.stack(features, 1).double(), max(noise, 1e-6)
        self.observed = periodogram[self.used].double() + 1e-18

    def expected(self, psf: Tensor) -> Tensor:
        """For PSFs ``(K, 1, *size)``, the likeliest spectra ``(K, N)``."""
        gain = power(transfer(psf, self.tile)).flatten(1).index_select(1, self.used).double() + 1e-20
        return fit_spectrum(self.observed, gain, self.features, self.noise)

    def residuals(self, psf: Tensor) -> Tensor:
        """For PSFs ``(K, 1, *size)``, the signed roots ``(K, N)`` of each frequency's deviance."""
        expected = self.expected(psf)
        deviance = 2 * (whittle(self.observed, expected) - whittle(self.observed, self.observed))
        return (self.observed - expected).sign() * deviance.relu().sqrt()


def spread_tiles(image: Tensor, tile: list[int]) -> Tensor:
    """Tiles ``(T, C, *tile)`` spread evenly over the image, overlapping by half or more if they are few."""
    most = round(TUNING.tiles ** (1 / len(tile)))
    for axis, length in enumerate(tile, 2):
        spare = image.shape[axis] - length
        count = min(most, math.ceil(2.5 * spare / length) + 1)
        starts = torch.linspace(0, spare, count, dtype=torch.float32).round().tolist()
        image = torch.cat([image.narrow(axis, int(start), length) for start in starts])
    return image
