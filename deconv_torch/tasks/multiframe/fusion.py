"""Many frames with known PSFs as one image with one PSF, losing nothing under white Gaussian noise."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...core import Problem
from ...operators import Convolution, Domain, Field, Gradient, Operator
from ...operators.base import ratio, total
from ...operators.fourier import irfft, rfft, taps
from ...psf import normalize
from ...solvers import ConjugateGradient
from ...terms import GaussianData, Tikhonov
from ..statistics import describe, noise_level


class _Views(Operator):
    """One scene ``(C, 1, *grid)`` seen through F PSFs, ``(C, F, *grid)``."""

    def __init__(self, psfs: Tensor, grid: Sequence[int]) -> None:
        self.blur = Convolution(psfs.transpose(0, 1), grid)

    def __call__(self, x: Tensor) -> Field:
        return self.blur(x)

    def adjoint(self, z: Field) -> Tensor:
        return irfft(self.gathered(z[0]), z[0].shape[2:])

    def gathered(self, frames: Tensor) -> Tensor:
        """The spectrum of the adjoint."""
        return (rfft(frames) * self.blur.transfer.conj()).sum(1, keepdim=True)

    def gram(self, like: Tensor) -> Tensor:
        return self.blur.gram(like).sum(1, keepdim=True)


def coadd(
    frames: Tensor, psfs: Tensor, valid: Tensor, *, boundary: str, chunk_size: int
) -> tuple[Tensor, Tensor]:
    """Return Σ conj(Hᵢ) Zᵢ / (F H) as ``(1, C, H, W)``, and the PSF of H = √(mean |Hᵢ|²).

    Restoring that image is the same least-squares problem as restoring all frames jointly, and its noise is
    white. What a frame lacks, beyond its border or where it is not ``valid``, a joint Wiener solve supplies.

    Args:
        frames, valid: ``(F, C, H, W)``, with values near 1 that are plausible even where not valid.
        psfs: ``(F, 1, h, w)``.
    """
    domain = Domain(frames.shape[2:], psfs.shape[2:], boundary)
    views = [_Views(part, domain.grid) for part in psfs.split(chunk_size)]
    data, masks = (
        [domain.embed(part.transpose(0, 1).to(frames.dtype)) for part in x.split(chunk_size)]
        for x in (frames, valid)
    )
    first = frames[:1].detach().transpose(0, 1)
    weight = describe(first, psfs[:1], noise_level(first)).wiener_weight
    terms = [GaussianData(view, y, mask=mask) for view, y, mask in zip(views, data, masks, strict=True)]
    start = domain.extend(frames.mean(0)[:, None])
    problem = Problem([*terms, Tikhonov(weight, Gradient(), mask=domain.edges(first))], start, domain=domain)
    with torch.no_grad():
        scene = ConjugateGradient()(problem, iterations=40, tolerance=1e-4).x

    parts = zip(views, data, masks, strict=True)
    gathered = total(view.gathered(torch.lerp(view(scene)[0], y, mask)) for view, y, mask in parts)
    response = (total(view.gram(scene) for view in views) / len(frames)).sqrt()
    image = domain.crop(
        irfft(gathered * ratio(torch.ones_like(response), len(frames) * response), domain.grid)
    )
    psf = taps(response.to(gathered.dtype), domain.grid, psfs.shape[2:])
    return image.transpose(0, 1), normalize(psf.relu(), 2)
