"""The likelihood of a PSF, if the sharp image's power spectrum is a power law."""

import itertools
import math

import torch
from torch import Tensor

from ...operators.base import total
from ...operators.fourier import power, rfft, taper, transfer
from ..statistics import average

_LEAST_TILE, _MOST_TILES = 128, 64
_SCORING_STEPS = 8


class Spectrum:
    """Whittle's likelihood for the mean periodogram I of an image's tiles, with the expected value::

        S = |PSF|² · amplitude(direction) · |frequency|^exponent + noise²

    The amplitude, the exponent and the noise are fitted anew for each PSF. A scene with oriented edges has an
    amplitude that depends on direction, which would otherwise pass for an elongated PSF.

    Args:
        image: ``(1, C, *shape)``.
        size: of the PSFs.
        noise: a first guess of the noise level.
    """

    def __init__(self, image: Tensor, size: tuple[int, ...], noise: float) -> None:
        least = _LEAST_TILE if len(size) == 2 else _LEAST_TILE // 4
        self.tile = [min(n, max(least, 2 * k + 2)) for n, k in zip(image.shape[2:], size, strict=True)]
        tiles = _tiles(image, self.tile)
        window = taper(tiles)
        tiles = (tiles - average(tiles * window) / average(window)) * window
        periodogram = power(rfft(tiles)).mean((0, 1)) / window.square().sum()

        axes = [torch.fft.fftfreq(n) for n in self.tile[:-1]] + [torch.fft.rfftfreq(self.tile[-1])]
        frequency = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).to(image)
        # The window smears the lowest frequencies, where the spectrum is steepest.
        self.used = (frequency * frequency.new_tensor(self.tile)).norm(dim=-1) > 2.5
        if self.used.sum() < 50:
            raise ValueError(f"an image of shape {tuple(image.shape[2:])} is too small to tell its PSF from")
        u = torch.nn.functional.normalize(frequency[self.used], dim=1).unbind(1)
        products = [a * b for a, b in itertools.combinations_with_replacement(u, 2)]
        features = [torch.ones_like(u[0]), *products[1:]]  # the squares sum to 1
        features += [total(c**4 for c in u), 2 * (2 * math.pi * frequency[self.used].norm(dim=1)).log()]
        self.features = torch.stack(features, 1).double()
        self.observed = periodogram[self.used].double() + 1e-18
        self.noise = max(noise, 1e-6)

    def residuals(self, psf: Tensor) -> Tensor:
        """For PSFs ``(K, 1, *size)``, the roots ``(K, N)`` of the deviances 2 (I/S − 1 − log I/S)."""
        gain = power(transfer(psf, self.tile))[:, 0, self.used].double() + 1e-20
        quotient = self.observed / self._expected(gain)
        return (quotient - 1).sign() * (2 * (quotient - 1 - quotient.log())).relu().sqrt()

    def _expected(self, gain: Tensor) -> Tensor:
        """Fisher scoring in the logarithms of the amplitudes and the noise, and the exponent."""
        features, falling = self.features, (-self.features[:, -1]).exp()
        amplitude = (self.observed * gain / falling).sum(1) / gain.square().sum(1)
        fitted = gain.new_zeros(len(gain), features.shape[1] + 1)
        fitted[:, 0] = amplitude.log()
        fitted[:, -2], fitted[:, -1] = -1, 2 * math.log(self.noise)
        ridge = 1e-2 * torch.eye(fitted.shape[1], dtype=gain.dtype, device=gain.device)
        for _ in range(_SCORING_STEPS):
            signal = gain * (fitted[:, :-1] @ features.T).exp()
            expected = signal + fitted[:, -1:].exp()
            share = (signal / expected)[..., None]
            slopes = torch.cat([share * features, 1 - share], 2)
            step = torch.linalg.solve(
                slopes.mT @ slopes + ridge, slopes.mT @ (self.observed / expected - 1)[..., None]
            )
            # Far from the fit, scoring overshoots; no frequency may change by more than a factor e².
            fitted = fitted + (step / ((slopes @ step).abs().amax(1, keepdim=True) / 2).clamp_min(1))[..., 0]
        return gain * (fitted[:, :-1] @ features.T).exp() + fitted[:, -1:].exp()


def _tiles(image: Tensor, tile: list[int]) -> Tensor:
    """Tiles ``(T, C, *tile)`` spread evenly over the image, overlapping by half or more if they are few."""
    most = round(_MOST_TILES ** (1 / len(tile)))
    for axis, length in enumerate(tile, 2):
        spare = image.shape[axis] - length
        starts = torch.linspace(0, spare, min(most, math.ceil(2.5 * spare / length) + 1)).round().tolist()
        image = torch.cat([image.narrow(axis, int(start), length) for start in starts])
    return image
