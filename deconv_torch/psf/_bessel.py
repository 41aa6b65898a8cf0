"""Bessel functions that can be differentiated twice, which torch's cannot.

Each is written as its Taylor series about the detached argument. The added terms are zero, but their
derivatives are the function's.
"""

import torch
from torch import Tensor

# Below this argument four terms of the series of 2 J₁(t) / t are exact to 1e-14.
_SERIES_BELOW = 0.1


def j0(t: Tensor) -> Tensor:
    """J₀(t)."""
    at = t.detach()
    value: Tensor = torch.special.bessel_j0(at)
    first: Tensor = torch.special.bessel_j1(at)
    curvature = torch.where(at == 0, 0.5, first / at) - value
    return value + (t - at) * ((t - at) * curvature / 2 - first)


def jinc(t: Tensor) -> Tensor:
    """2 J₁(t) / t, the Fourier transform of a disc. It is even, and 1 at 0."""
    square = t.clamp(-_SERIES_BELOW, _SERIES_BELOW).square()
    series = 1 - square / 8 * (1 - square / 24 * (1 - square / 48))
    far = t.abs().clamp_min(_SERIES_BELOW)
    at = far.detach()
    value: Tensor = torch.special.bessel_j1(at)
    slope: Tensor = torch.special.bessel_j0(at) - value / at
    curvature = -slope / at - (1 - 1 / at.square()) * value
    j1 = value + (far - at) * (slope + (far - at) * curvature / 2)
    return torch.where(t.abs() < _SERIES_BELOW, series, 2 * j1 / far)
