"""The 3-D PSF of a microscope, from its optics."""

import math

import numpy as np
import torch
from torch import Tensor

from deconv_torch.psf._grid import Size, as_shape
from deconv_torch.psf.geometry import normalize
from deconv_torch.psf.models import _holding, _parameters

_RINGS_AT_ONCE = 4096


def widefield(
    na: float | Tensor,
    wavelength: float | Tensor,
    refractive_index: float | Tensor,
    pixel_size: float | Tensor,
    z_step: float | Tensor,
    *,
    size: Size | None = None,
) -> Tensor:
    """A widefield fluorescence microscope without aberrations, of shape ``(..., d, h, w)``.

    With k = 2π · refractive_index / wavelength and sin α = na / refractive_index, this is the scalar Debye
    integral over an evenly lit pupil, sampled at the voxels' centres::

        | ∫₀^α J₀(k r sin θ) · exp(i k z cos θ) · sin θ cos θ dθ |²

    At focus it is the Airy pattern. The sample is taken to have the immersion medium's index. Parameters
    broadcast and carry gradients as in the other models.

    Args:
        na: the numerical aperture, below ``refractive_index``.
        wavelength: of the emitted light in vacuum, in the unit of the next two lengths.
        refractive_index: of the immersion medium: 1 for air, 1.33 for water, about 1.515 for oil.
        pixel_size: the width of a pixel in the sample.
        z_step: the distance between planes.
        size: the default reaches three times as far as the first axial minimum, and holds the cone of
            light there.
    """
    lengths = {"wavelength": wavelength, "pixel_size": pixel_size, "z_step": z_step}
    values = {"na": na, "refractive_index": refractive_index, **lengths}
    for name, value in values.items():
        if not isinstance(value, Tensor) and value <= 0:
            raise ValueError(f"{name} must be positive, got {value}")
    if not isinstance(na, Tensor) and not isinstance(refractive_index, Tensor) and na >= refractive_index:
        raise ValueError(f"na must be below the refractive index, got {na} and {refractive_index}")
    (na, index, wavelength, pixel_size, z_step), dtype = _parameters(2, **values)
    aperture = torch.asin((na / index).abs().clamp(1e-6, 1 - 1e-6))
    wavenumber = 2 * math.pi * index / wavelength
    if size is None:
        depth = 3 * math.pi / (wavenumber * torch.sin(aperture / 2).square())
        radius = depth * aperture.tan().clamp_max(2) + 2 * wavelength / na
        size = (_holding(depth / z_step), *(_holding(radius / pixel_size),) * 2)
    planes, height, width = as_shape(size, 3)

    def constant(array: object) -> Tensor:
        return torch.as_tensor(array, dtype=aperture.dtype, device=aperture.device)

    # The integral is needed once for each distance from the axis. Its oscillations grow with the grid.
    y, x = np.ogrid[:height, :width]
    squares, ring = np.unique((y - height // 2) ** 2 + (x - width // 2) ** 2, return_inverse=True)
    nodes, weights = np.polynomial.legendre.leggauss(min(32 + 2 * max(planes, height, width), 1024))
    theta = aperture * constant((nodes + 1) / 2)
    r = pixel_size * constant(np.sqrt(squares)[:, None])
    z = z_step * constant(np.arange(planes)[:, None] - planes // 2)
    # cos θ − 1 in place of cos θ leaves the modulus as it is, and keeps the phase small.
    phase = 2 * wavenumber * z * torch.sin(theta / 2).square()
    pupil = constant(weights) * torch.sin(2 * theta)
    real, imaginary = pupil * phase.cos(), pupil * phase.sin()
    waves = (_bessel_j0(wavenumber * part * theta.sin()).mT for part in r.split(_RINGS_AT_ONCE, -2))
    intensity = torch.cat([(real @ wave).square() + (imaginary @ wave).square() for wave in waves], -1)
    volume = intensity.index_select(-1, torch.as_tensor(ring.ravel(), device=aperture.device))
    return normalize(volume.unflatten(-1, (height, width)), 3).to(dtype)


def _bessel_j0(t: Tensor) -> Tensor:
    """J₀. Torch's has no gradient, so Taylor terms of value zero supply two derivatives."""
    at = t.detach()
    value: Tensor = torch.special.bessel_j0(at)
    first: Tensor = torch.special.bessel_j1(at)
    curvature = torch.where(at == 0, 0.5, first / at) - value
    return value + (t - at) * ((t - at) * curvature / 2 - first)
