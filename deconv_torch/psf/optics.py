"""The 3-D PSF of a microscope from its optics, on any grid or on the voxels of one of its images."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import given
from ._objective import Objective
from .diagnosis import Floats
from .geometry import Size, as_shape, normalize
from .measured import resample
from .models import _holding, _parameters

# How far the PSF reaches from the axis, in wavelength / NA. A single plane or a confocal stack needs its
# rings; a widefield stack needs the haze from other planes too, which costs memory.
_RINGS, _HAZE = 6, 32
_MOST_PIXELS, _MOST_PLANES = 128, 64


def widefield(
    na: float | Tensor,
    wavelength: float | Tensor,
    refractive_index: float | Tensor,
    pixel_size: float | Tensor,
    z_step: float | Tensor,
    *,
    sample_index: float | Tensor | None = None,
    depth: float | Tensor | None = None,
    vectorial: bool = False,
    pinhole: float | Tensor | None = None,
    excitation: float | Tensor | None = None,
    size: Size | None = None,
) -> Tensor:
    """A fluorescence microscope, widefield or with a ``pinhole`` confocal, of shape ``(..., d, h, w)``.

    With k = 2π / wavelength and ρ = n sin θ, the plain model is the scalar Debye integral over an evenly lit
    pupil, sampled at the voxels' centres. At focus it is the Airy pattern::

        | ∫₀^NA J₀(k r ρ) · exp(i k W) · ρ dρ |²,    W = −z · √(refractive_index² − ρ²)

    A sample of another index adds ``depth · √(sample_index² − ρ²)`` to W (Gibson and Lanni, "Experimental
    test of an analytical model of aberration in an oil-immersion objective lens used in three-dimensional
    light microscopy"). z is then the travel of the stage, from where the axis is brightest. The coverslip
    is the one that the objective was designed for. Rays beyond the critical angle are left out, so a source
    that touches the coverslip is not modelled.

    The vectorial model is ``|I₀|² + 2 |I₁|² + |I₂|²`` of Richards and Wolf, "Electromagnetic diffraction in
    optical systems II", with Fresnel's transmission into the sample. It holds for freely turning dyes, and
    for circularly polarised excitation. A confocal PSF is ``h(excitation) · (h(wavelength) ∗ pinhole)``.

    Parameters broadcast and carry gradients as in the other models. With ``sample_index`` or ``pinhole``
    they are read on the host even if ``size`` is given, to choose how finely to integrate.

    Args:
        na: the numerical aperture, below ``refractive_index``.
        wavelength: the wavelength of the emitted light in vacuum. All lengths share one unit.
        refractive_index: the index of the immersion medium: 1 for air, 1.33 for water, about 1.515 for oil.
        pixel_size: the width of a pixel in the sample.
        z_step: the distance between planes.
        sample_index: the sample's refractive index. The default is that of the immersion medium.
        depth: the distance of the source beyond the coverslip; it needs ``sample_index``. Later planes focus
            deeper. For a stack that runs towards the coverslip make it negative, which mirrors the PSF in z.
        vectorial: whether to model polarisation, which widens the PSF at a high aperture.
        pinhole: its diameter, projected back into the sample. One Airy unit is 1.22 · wavelength / na.
        excitation: the wavelength of the laser; it needs ``pinhole``. The default is ``wavelength``.
        size: the default reaches three times as far as the first axial minimum, further with depth or a
            pinhole, and holds the cone of light there.

    Returns:
        The PSF ``(..., d, h, w)``, with sum 1. The leading axes are the broadcast shape of the parameters.

    Raises:
        ValueError: a plain number is out of range, ``na`` is not below ``refractive_index``, ``depth`` or
            ``excitation`` lacks the option that it needs, or the size is not positive or is too large.
    """
    if depth is not None and sample_index is None:
        raise ValueError("depth needs sample_index: in a sample like the immersion medium it has no effect")
    if excitation is not None and pinhole is None:
        raise ValueError("excitation needs pinhole: without one the PSF does not depend on it")
    if vectorial not in (False, True):
        raise ValueError(f"vectorial must be true or false (1 or 0), got {vectorial!r}")
    values = {"na": na, "refractive_index": refractive_index, "wavelength": wavelength}
    values |= given(pixel_size=pixel_size, z_step=z_step, sample_index=sample_index, excitation=excitation)
    check_optics(**values)
    values |= {"depth": 0.0 if depth is None else depth} | given(pinhole=pinhole)
    tensors, dtype = _parameters(2, **values)
    p = dict(zip(values, tensors, strict=True))
    sample = p.get("sample_index", p["refractive_index"])
    objective = Objective(p["na"], p["refractive_index"], sample, p["depth"], bool(vectorial))

    if size is None:
        reach = objective.reach(p["wavelength"], p.get("pinhole", 0.0))
        radius = objective.radius(p["wavelength"], reach)
        size = (_holding(reach / p["z_step"]), *(_holding(radius / p["pixel_size"]),) * 2)
    elif sample_index is None and pinhole is None and any(isinstance(x, Tensor) for x in values.values()):
        # No value is read from the device. This is enough for voxels of up to twice the Nyquist spacing.
        objective = replace(objective, panels=1 + max(as_shape(size, 3)) // 24)
    planes, height, width = as_shape(size, 3)

    # The integral is needed once for each distance from the axis.
    y, x = np.ogrid[:height, :width]
    squares, ring = np.unique((y - height // 2) ** 2 + (x - width // 2) ** 2, return_inverse=True)
    r = p["pixel_size"] * torch.as_tensor(np.sqrt(squares)[:, None]).to(sample)
    z = p["z_step"] * torch.as_tensor(np.arange(planes)[:, None] - planes // 2).to(sample)
    if depth is not None:
        z = z + objective.focus(p["wavelength"])
    intensity = objective.intensity(p.get("excitation", p["wavelength"]), r, z)
    if pinhole is not None:
        intensity = intensity * objective.through_pinhole(p["wavelength"], p["pinhole"], r, z)
    volume = intensity.index_select(-1, torch.as_tensor(ring.ravel(), device=sample.device))
    return normalize(volume.unflatten(-1, (height, width)), 3).to(dtype)


def check_optics(**values: float | Tensor) -> None:
    """Refuse plain numbers that are not positive, and an ``na`` that ``refractive_index`` cannot carry."""
    plain = {name: value for name, value in values.items() if not isinstance(value, Tensor)}
    for name, value in plain.items():
        if value <= 0:
            raise ValueError(f"{name} must be positive, got {value}")
    na, index = plain.get("na"), plain.get("refractive_index")
    if na and index and na >= index:
        raise ValueError(f"na must be below the refractive index, got {na} and {index}")


def is_light(wavelength: float) -> bool:
    """Whether a wavelength in µm lies between the ultraviolet and the thermal infrared."""
    return 0.1 <= wavelength <= 20


def for_image(
    optics: Mapping[str, Any], steps: Sequence[float], shape: Sequence[int], *, size: int | None = None
) -> Floats:
    """`widefield` for a plane ``(H, W)`` or a stack ``(D, H, W)`` with these ``steps`` along its axes.

    It is as large as that image needs. Lengths are in µm. Pixels coarser than the Nyquist spacing get the
    light that falls on them.

    Args:
        optics: the arguments of `widefield`, without those of the grid.
        size: the PSF's width in pixels, rounded up to an odd number.
    """
    na, wavelength, index = optics["na"], optics["wavelength"], optics["refractive_index"]
    sample = optics.get("sample_index", index)
    check_optics(na=na, refractive_index=index, sample_index=sample)
    values = (na, index, sample, optics.get("depth", 0.0), wavelength)
    *parts, light = (torch.tensor([[x]], dtype=torch.float64) for x in values)
    objective = Objective(parts[0], parts[1], parts[2], parts[3], vectorial=False)

    unit, pinhole = wavelength / na, optics.get("pinhole")
    radius = rings = _RINGS * unit + (pinhole or 0) / 2
    planes = 0
    if len(shape) == 3:
        depth = float(objective.reach(light, pinhole or 0.0))
        planes = math.ceil(depth / steps[0])
        if pinhole is None:
            # As far as the cone of light is twice as wide as the window.
            haze = 2 * _HAZE * unit / min(float(objective.aperture.tan()), 2)
            planes = max(planes, min(math.ceil(haze / steps[0]), _MOST_PLANES))
        planes = min(planes, shape[0] - 1)
        if pinhole is None:
            cone = float(objective.radius(light, torch.tensor(planes * steps[0])))
            radius = max(rings, min(cone, _HAZE * unit, _MOST_PIXELS * min(steps[-2:])))

    pixels = np.array(steps[-2:])
    reach = np.minimum(np.ceil(radius / pixels) if size is None else size // 2, np.array(shape[-2:]) - 1)
    fine = min(*pixels, unit / 4)
    # A single row is a section through the PSF, and collects nothing from beside it.
    pixels = np.where(np.array(shape[-2:]) == 1, fine, pixels)
    fine_reach = np.ceil((reach + 0.5) * pixels / fine - 0.5 - 1e-9)
    grid = [2 * int(half) + 1 for half in (planes, *fine_reach)]
    volume = widefield(**optics, pixel_size=fine, z_step=steps[0], size=grid)
    kernel = resample(volume.numpy(), voxel_size=(1, fine, fine), to=(1, *pixels))
    for axis, half in zip((1, 2), reach.astype(int), strict=True):
        kernel = kernel.take(kernel.shape[axis] // 2 + np.arange(-half, half + 1), axis)
    return np.asarray((kernel if len(shape) == 3 else kernel[0]) / kernel.sum())
