"""The light that a round objective focuses, by distance from the axis and from the focal plane.

Parameters have shape ``(..., 1, 1)``. Radii and planes are columns ``(..., R, 1)`` and ``(..., D, 1)``, the
nodes of an integral run along the last axis, and an intensity is ``(..., D, R)``.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._bessel import j0, jinc

# An integral is cut into equal panels. Each has 64 Gauss-Legendre nodes, for up to 160 radians of phase.
_NODES, _RADIANS = 64, 160
_MOST_PANELS = 256
_VALUES_AT_ONCE = 2**20


class Rays(NamedTuple):
    """The nodes of the integral over the pupil, with ρ = n sin θ, which refraction keeps.

    Attributes:
        rho: ρ.
        area: the weights for ρ dρ, with sum 1.
        immersion, sample: n cos θ in each medium.
        defocus: the optical path that a unit of defocus adds.
        aberration: the optical path that a unit of depth adds, less its best-fitting defocus.
    """

    rho: Tensor
    area: Tensor
    immersion: Tensor
    sample: Tensor
    defocus: Tensor
    aberration: Tensor


@dataclass(frozen=True)
class Objective:
    """An objective that looks from its immersion medium, of ``index``, ``depth`` into a sample.

    With ``panels`` the integral over the pupil has that many. Without, it has what its oscillations need,
    which reads the parameters on the host.
    """

    na: Tensor
    index: Tensor
    sample_index: Tensor
    depth: Tensor
    vectorial: bool
    panels: int | None = None

    @property
    def least_index(self) -> Tensor:
        return torch.minimum(self.index, self.sample_index)

    @property
    def aperture(self) -> Tensor:
        """The half angle of the cone of light in the medium of lesser index, where it is widest."""
        return torch.asin((self.na / self.least_index).abs().clamp(1e-6, 1 - 1e-6))

    def rays(self, panels: int = 1) -> Rays:
        nodes, weights = _quadrature(panels, self.na)
        theta, least = self.aperture * nodes, self.least_index
        rho, area = least * theta.sin(), weights * torch.sin(2 * theta)
        area = area / area.sum(-1, keepdim=True)
        immersion, sample = (
            ((n - least) * (n + least) + (least * theta.cos()).square()).sqrt()
            for n in (self.index, self.sample_index)
        )
        # These are n − n cos θ. The constant n leaves the modulus as it is, and keeps the phase small.
        defocus, deeper = rho.square() / (self.index + immersion), rho.square() / (self.sample_index + sample)
        varying = defocus / (area * defocus).sum(-1, keepdim=True) - 1
        focus = (area * varying * deeper).sum(-1, keepdim=True) / (area * varying * defocus).sum(-1, True)
        return Rays(rho, area, immersion, sample, defocus, focus * defocus - deeper)

    def reach(self, wavelength: Tensor, pinhole: Tensor | float = 0.0) -> Tensor:
        """How far along the axis the PSF has structure.

        That is three times the distance of the first minimum, plus the spread of the foci of the pupil's
        zones, plus the distance at which the cone of light is four times as wide as the pinhole.
        """
        rays, sine = self.rays(), self._sine
        spread = self.depth.abs() * _deviation(rays.aberration, rays) / _deviation(rays.defocus, rays)
        return 3 * self._first_minimum(wavelength) + 4 * spread + 2 * pinhole * (sine**-2 - 1).sqrt()

    def focus(self, wavelength: Tensor) -> Tensor:
        """Where the axis is brightest: the mean of z under the intensity's eighth power.

        Unlike the place of the maximum, this moves smoothly when another lobe becomes the brightest.
        """
        reach = self.reach(wavelength).detach()
        # The eighth power has no detail finer than an eighth of the distance of the first minimum.
        steps = _count(8 * reach / self._first_minimum(wavelength), _NODES * _MOST_PANELS)
        z = reach * torch.linspace(-1, 1, 2 * steps + 1, dtype=reach.dtype, device=reach.device)[:, None]
        axis = self.intensity(wavelength, z.new_zeros(1, 1), z)
        weights = (axis / axis.detach().amax(-2, keepdim=True)) ** 8
        return (weights * z).sum(-2, keepdim=True) / weights.sum(-2, keepdim=True)

    def radius(self, wavelength: Tensor, z: Tensor) -> Tensor:
        """The radius that holds the cone of light at a distance ``z`` from focus."""
        return z * self.aperture.tan().clamp_max(2) + 2 * wavelength / self.na

    def intensity(self, wavelength: Tensor, r: Tensor, z: Tensor) -> Tensor:
        """The image of a point, which is also the focus of a beam that fills the pupil."""
        k = 2 * math.pi / wavelength
        rays = self.rays(self.panels or _panels(k * self._longest_path(r, z)))
        phase = k * (z * rays.defocus + self.depth * rays.aberration)
        amplitudes = self._polarised(rays) if self.vectorial else [rays.area]
        pupils = [(amplitude * phase.cos(), amplitude * phase.sin()) for amplitude in amplitudes]

        def rings(radii: Tensor) -> Tensor:
            t = (k * radii * rays.rho).mT
            waves = [j0(t)]
            if self.vectorial:
                ratio = jinc(t)
                waves += [t * ratio / 2, ratio - waves[0]]  # J₁ and J₂
            fields = (part @ wave for pupil, wave in zip(pupils, waves, strict=True) for part in pupil)
            return functools.reduce(torch.add, map(torch.square, fields))

        return torch.cat([rings(radii) for radii in _pieces(r, rays.rho)], -1)

    def through_pinhole(self, wavelength: Tensor, pinhole: Tensor, r: Tensor, z: Tensor) -> Tensor:
        """`intensity` convolved with a disc of diameter ``pinhole``, as a product of Hankel transforms.

        The PSF's own grid plays no part, so a pinhole may be smaller than a pixel or wider than the grid.
        """
        # Light from beyond `needed` cannot reach `r`. It is faded out so gently that the spectrum, which
        # ends at 4π NA / wavelength, becomes only twice as wide.
        fade = wavelength / (2 * self.na)
        needed = r.amax(-2, keepdim=True) + pinhole.abs() / 2
        extent, band = needed + 10 * fade, 4 * math.pi / fade
        nodes, weights = _quadrature(_panels(2 * extent * band), r)
        s, q = extent * nodes, band * nodes
        light = self.intensity(wavelength, s.mT, z) * torch.special.ndtr(5 - (s - needed) / fade)
        light = light * nodes * weights
        spectrum = torch.cat([light @ j0(part * s).mT for part in _pieces(q.mT, s)], -1)
        spectrum = spectrum * jinc(q * pinhole / 2) * nodes * weights
        return torch.cat([spectrum @ j0(radii * q).mT for radii in _pieces(r, q)], -1).relu()

    @property
    def _sine(self) -> Tensor:
        """Of the half angle of the cone of light in the immersion medium."""
        return self.least_index * self.aperture.sin() / self.index

    def _first_minimum(self, wavelength: Tensor) -> Tensor:
        """Its distance along the axis, without aberration."""
        return wavelength * (1 + (1 - self._sine.square()).sqrt()) / (self.index * self._sine.square())

    def _longest_path(self, r: Tensor, z: Tensor) -> Tensor:
        """A bound on how much the optical path varies over the pupil."""
        along = z.abs().amax(-2, keepdim=True) + 2 * self.depth.abs()
        return self.least_index * self.aperture * (r.amax(-2, keepdim=True) + along * self.aperture.sin())

    def _polarised(self, rays: Rays) -> list[Tensor]:
        """The amplitudes that go with J₀, J₁ and J₂, with Fresnel's transmission into the sample."""
        n, m = self.index, self.sample_index
        s = 2 * rays.immersion / (rays.immersion + rays.sample)
        p = 2 * n * m * rays.immersion / (m.square() * rays.immersion + n.square() * rays.sample)
        area, cos, sin = rays.area * rays.immersion.rsqrt(), rays.sample / m, rays.rho / m
        return [area * (s + p * cos), area * math.sqrt(2) * p * sin, area * (s - p * cos)]


def _deviation(path: Tensor, rays: Rays) -> Tensor:
    """The standard deviation of ``path`` over the pupil."""
    return (rays.area * (path - (rays.area * path).sum(-1, True)).square()).sum(-1, True).sqrt()


def _panels(radians: Tensor) -> int:
    """How many panels an integrand needs if its phase varies by this much."""
    return _count(radians / _RADIANS, _MOST_PANELS)


def _count(values: Tensor, most: int) -> int:
    """The largest value, rounded up."""
    needed = values.detach().abs().max().item()
    if not needed <= most:
        raise ValueError(
            "the PSF's extent, the depth or the pinhole is not finite, or spans thousands of wavelengths; "
            "check that all lengths are in one unit"
        )
    return max(1, math.ceil(needed))


@functools.cache
def _legendre() -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(_NODES)


def _quadrature(panels: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = _legendre()
    both = (np.arange(panels)[:, None] + (nodes + 1) / 2).ravel() / panels, np.tile(weights / 2, panels)
    return torch.as_tensor(both[0]).to(like), torch.as_tensor(both[1] / panels).to(like)


def _pieces(column: Tensor, row: Tensor) -> tuple[Tensor, ...]:
    """``column`` in parts whose products with ``row`` stay small."""
    return tuple(column.split(_VALUES_AT_ONCE // row.shape[-1], -2))
