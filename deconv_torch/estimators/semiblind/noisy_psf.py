"""What a noisy PSF says on its own: its noise, where its light is, its scale, and how smooth it is."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...measure.noise import noise_level
from ...operators import Domain, Gradient, Identity
from ...operators.base import dot, peak, spatial_axes
from ...operators.fourier import multiply
from ...problems import Problem
from ...psf import check
from ...solvers import ADMM
from ...terms import GaussianData, Simplex, TotalVariation


class Tuning(NamedTuple):
    """Set by hand on Gaussian and shake PSFs under generated noise."""

    smoothings: tuple[float, ...] = (0.01, 0.05, 0.1, 0.2, 0.35, 0.6, 1.0)  # TV weights, over the noise
    certain: float = 5.0  # light is what stands so many deviations above the smoothed noise
    likely: float = 1.5  # and what adjoins that above so many
    speck: float = 0.02  # an island with less than this share of the largest one's light is dropped


TUNING = Tuning()


class NoisyPSF(NamedTuple):
    """A measured PSF, in units in which the true one sums to 1.

    Attributes:
        psf: ``(1, 1, *size)``, cropped about its centre to the light; still noisy.
        window: its place in the array that it came in.
        flux: the unit, in those that the PSF came in.
        noise: the standard deviation of each entry.
        smoothing: the TV weight that denoises it best.
        denoised: the result of that, on the simplex.
    """

    psf: Tensor
    window: Domain
    flux: float
    noise: float
    smoothing: float
    denoised: Tensor


def measure(psf: Tensor, noise_level: float | None) -> NoisyPSF:
    """Study one PSF ``(1, 1, *size)`` in any units. Its noise, in the same, is estimated unless given.

    The work is small and full of decisions, so it is done on the host.
    """
    device, psf = psf.device, psf.cpu()
    unit = float(psf.detach().max())
    if unit <= 0:
        raise ValueError("the PSF has no positive value")
    psf = psf / unit
    with torch.no_grad():
        noise = max(float(_noise(psf)) if noise_level is None else noise_level / unit, 1e-4)
        lit = _light(psf, noise)
    # The sum of all entries carries the noise of all, which can rival the PSF's own sum.
    flux, window = (psf * lit).sum(), _window(lit)
    psf, noise = window.crop(psf) / flux, noise / flux.item()
    smoothing, denoised = _denoise(psf.detach(), noise)
    check(window.embed(denoised), psf.ndim - 2)
    return NoisyPSF(psf.to(device), window, unit * flux.item(), noise, smoothing, denoised.to(device))


def _noise(psf: Tensor) -> Tensor:
    """Second differences take a thin PSF for noise; negative entries do not, but clipping removes them."""
    rough, negative = noise_level(psf), psf.clamp_max(0)
    count = (negative < 0).sum()
    return rough if count < 8 else rough.minimum(1.2 * (negative.square().sum() / count).sqrt())


def _light(psf: Tensor, noise: float) -> Tensor:
    """True where the PSF stands out from its noise, and one pixel around."""
    gain = torch.exp(-Gradient().gram(psf))
    smooth, spread = multiply(psf, gain), noise * gain.square().mean().sqrt()
    likely = smooth > TUNING.likely * spread
    lit = (smooth > (TUNING.certain * spread).maximum(0.003 * peak(smooth))) | (smooth == peak(smooth))
    for _ in range(4):
        lit = lit | (_grown(lit) & likely)
    lit = _without_specks(_grown(lit), psf)
    return lit if (psf * lit).sum() > 0 else psf > 0


def _without_specks(lit: Tensor, psf: Tensor) -> Tensor:
    """Drop islands with a trace of the light, such as hot pixels, which would stretch the window."""
    from skimage.measure import label

    regions = torch.as_tensor(label(lit[0, 0].numpy()))
    flux = regions.flatten().bincount(weights=(psf * lit).flatten())
    return lit & (flux > TUNING.speck * flux.max())[regions]


def _grown(region: Tensor) -> Tensor:
    for axis in spatial_axes(region):
        region = region | region.roll(1, axis) | region.roll(-1, axis)
    return region


def _window(lit: Tensor) -> Domain:
    """The least box about the centre that holds all the light."""
    shape = lit.shape[2:]
    offsets = lit[0, 0].nonzero() - torch.tensor(shape) // 2
    reaches = offsets.abs().amax(0).tolist()
    return Domain.around([min(2 * reach + 1, n) for reach, n in zip(reaches, shape, strict=True)], shape)


def _denoise(psf: Tensor, noise: float) -> tuple[float, Tensor]:
    """TV denoising on the simplex, at the weight of least risk by Stein's estimate with a random probe."""
    generator = torch.Generator().manual_seed(0)
    probe = torch.randn(psf.shape, generator=generator, dtype=torch.float32).sign().to(psf)
    weights = noise * psf.new_tensor(TUNING.smoothings).view(-1, *(1,) * (psf.ndim - 1))

    def solve(measured: Tensor) -> Tensor:
        measured = measured.expand(len(weights), *psf.shape[1:])
        terms = [GaussianData(Identity(), measured), TotalVariation(weights)]
        problem = Problem(terms, measured, constraint=Simplex(spatial_axes(psf)))
        x: Tensor = ADMM(penalty=1.0)(problem, iterations=30, compile=False).x
        return x

    denoised, step = solve(psf), 0.3 * noise
    freedom = dot(solve(psf + step * probe) - denoised, probe) / step
    best = int((dot(denoised - psf, denoised - psf) + 2 * noise**2 * freedom).argmin())
    return noise * TUNING.smoothings[best], denoised[best : best + 1]
