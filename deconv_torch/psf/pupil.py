"""The PSF of a round pupil with aberrations."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .geometry import Size, as_shape, normalize, offsets
from .models import _parameters
from .optics import check_optics

_MOST_SAMPLES = 4096


def zernike(
    coefficients: Tensor | Sequence[float],
    na: float | Tensor,
    wavelength: float | Tensor,
    pixel_size: float | Tensor,
    *,
    size: Size,
    defocus: float | Tensor = 0.0,
    refractive_index: float | Tensor = 1.0,
) -> Tensor:
    """An evenly lit round pupil with aberrations, of shape ``(..., h, w)``. Each plane sums to 1.

    With k = 2π / wavelength, n = refractive_index and u on the unit disc, the value at a pixel's centre x
    is::

        | ∫ exp(i φ(u) − i k na u·x) du |²,    φ = Σⱼ aⱼ Zⱼ(u) + k · defocus · (n − √(n² − na² |u|²))

    The Zⱼ are those of Noll, "Zernike polynomials and atmospheric turbulence", each with a mean square of 1:
    1 piston, 2 and 3 tilt, 4 defocus, 5 and 6 astigmatism, 7 and 8 coma, 9 and 10 trefoil, 11 spherical.
    Angles run anticlockwise from the x axis as displayed, so Z₂ moves the PSF to the right and Z₃ upwards.

    The leading axes of ``coefficients`` broadcast against the other parameters. So ``(J,)`` with a
    ``defocus`` of shape ``(D,)`` is a stack through focus, and ``(B, 1, J)`` a batch of those. Device and
    dtype follow the tensors, all of which carry gradients. No value is read on the host, so this works under
    ``torch.vmap`` and ``torch.compile``.

    Args:
        coefficients: ``(..., J)``, a₁ to a_J in radians RMS. The first is piston, which has no effect.
        na: the numerical aperture, below ``refractive_index``. For a camera it is 1 / (2 · f-number).
        wavelength: in vacuum. All lengths share one unit.
        pixel_size: the width of a pixel. If it, ``na`` or ``wavelength`` is a tensor, it must not exceed
            wavelength / (2 na), since the pupil is then sampled by ``size`` alone.
        size: the PSF's size; one number or ``(h, w)``. It must hold the light: what falls outside is dropped
            before normalising.
        defocus: the distance from focus.
        refractive_index: the index of the medium in which the light converges.

    Returns:
        The PSF ``(..., h, w)``.

    Raises:
        ValueError: the coefficients are empty or complex, a plain number is out of range, ``na`` is not below
            ``refractive_index``, or the size is not positive or is too large.
    """
    if isinstance(coefficients, Tensor):
        if coefficients.is_complex():
            raise ValueError("coefficients must be real")
    elif not all(map(math.isfinite, coefficients)):
        raise ValueError(f"coefficients must be finite, got {coefficients}")
    terms = coefficients if isinstance(coefficients, Tensor) else torch.tensor(list(coefficients))
    if terms.ndim == 0 or terms.shape[-1] == 0:
        raise ValueError(f"coefficients must have shape (..., J), from piston on; got {tuple(terms.shape)}")
    values = {"na": na, "wavelength": wavelength, "pixel_size": pixel_size}
    check_optics(**values, refractive_index=refractive_index)
    shape = as_shape(size, 2)
    samples = _samples(max(shape), na, wavelength, pixel_size)
    values |= {"defocus": defocus, "refractive_index": refractive_index}
    (terms, na, wavelength, pixel_size, defocus, index), dtype = _parameters(2, coefficients=terms, **values)

    # The rim passes through the outermost samples, and each sample counts by its share inside the rim.
    u = offsets(samples, terms) / (samples // 2)
    radius = torch.hypot(u[:, None], u)
    share = ((1 - radius) * (samples // 2) + 0.5).clamp(0, 1)
    k, rho = 2 * math.pi / wavelength, na * radius.clamp_max(1)
    path = rho.square() / (index + (index.square() - rho.square()).clamp_min(1e-12).sqrt())
    phase = wavefront(terms[..., 0, 0], u) + k * defocus * path

    rows, columns = (_wave(-k * na * pixel_size * offsets(n, terms)[:, None] * u) for n in shape)
    field = rows @ (share * _wave(phase)) @ columns.mT
    return normalize(field.real.square() + field.imag.square(), 2).to(dtype)


def wavefront(coefficients: Tensor, u: Tensor) -> Tensor:
    """Σⱼ aⱼ Zⱼ, ``(..., N, N)``, where rows and columns lie at the ``N`` positions ``u`` from −1 to 1.

    Beyond the unit disc it has the value on the rim.
    """
    radius, angle = torch.hypot(u[:, None], u).clamp_max(1), torch.atan2(-u[:, None], u)
    # Rₙᵐ = r · (Rₙ₋₁^|m−1| + Rₙ₋₁^(m+1)) − Rₙ₋₂ᵐ, which unlike the sum of powers is stable at high orders.
    radial = {(0, 0): torch.ones_like(radius)}
    modes, n = [radial[0, 0]], 0
    while len(modes) < coefficients.shape[-1]:
        n += 1
        for m in range(n % 2, n + 1, 2):
            lower = radial[n - 1, abs(m - 1)] + radial.get((n - 1, m + 1), 0)
            radial[n, m] = radius * lower - radial.get((n - 2, m), 0)
            if m == 0:
                modes.append(math.sqrt(n + 1) * radial[n, m])
                continue
            # Noll gives the cosine to the even index.
            for turn in (torch.cos, torch.sin) if len(modes) % 2 else (torch.sin, torch.cos):
                modes.append(math.sqrt(2 * n + 2) * radial[n, m] * turn(m * angle))
    # Not a matrix product, which autocast would round to a fraction of a radian.
    return (coefficients[..., None, None] * torch.stack(modes[: coefficients.shape[-1]])).sum(-3)


def _samples(length: int, na: float | Tensor, wavelength: float | Tensor, pixel_size: float | Tensor) -> int:
    """An odd number of samples across the pupil. The PSF repeats after that many wavelength / (2 na)."""
    if not (isinstance(na, Tensor) or isinstance(wavelength, Tensor) or isinstance(pixel_size, Tensor)):
        spans = length * 2 * na * pixel_size / wavelength
        if length < spans < math.inf:
            if 2 * spans > _MOST_SAMPLES:
                raise ValueError(
                    f"the PSF spans {spans:,.0f} times wavelength / (2 na), which is too many to compute; "
                    "check that all lengths are in one unit, or give a smaller size"
                )
            length = math.ceil(spans)
    return 2 * length + 65


def _wave(phase: Tensor) -> Tensor:
    return torch.complex(phase.cos(), phase.sin())
