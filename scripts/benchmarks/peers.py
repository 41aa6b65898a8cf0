"""deepinv on our objectives, set up to run as fast as it can."""

import deepinv
import torch
from torch import Tensor


def _gradient(x: Tensor) -> Tensor:
    return torch.stack([x.roll(-1, -2) - x, x.roll(-1, -1) - x], -1)


def _divergence(p: Tensor) -> Tensor:
    down, across = p.unbind(-1)
    return down.roll(1, -2) - down + across.roll(1, -1) - across


def physics(image: Tensor, psf: Tensor) -> deepinv.physics.BlurFFT:
    return deepinv.physics.BlurFFT(
        tuple(image.shape[1:]), psf.reshape(1, 1, *psf.shape[-2:]), device=image.device
    )


def pdcp(weight: float, step: float, iterations: int, *, unfold: bool = False) -> deepinv.optim.PDCP:
    """Periodic isotropic TV, with the data term's prox by FFT and no cost logging."""
    solver = deepinv.optim.PDCP(
        K=_gradient,
        K_adjoint=_divergence,
        data_fidelity=deepinv.optim.L2(),
        prior=deepinv.optim.prior.L12Prior(),
        lambda_reg=weight,
        stepsize=step,
        stepsize_dual=1 / (8 * step),
        g_first=True,
        max_iter=iterations,
        custom_init=lambda y, _: {"est": (y, y, torch.zeros_like(_gradient(y)))},
        unfold=unfold,
        trainable_params=["lambda"],
    )
    solver.has_cost = solver.fixed_point.iterator.has_cost = False
    return solver


def mlem(iterations: int) -> deepinv.optim.MLEM:
    solver = deepinv.optim.MLEM(max_iter=iterations, custom_init=lambda y, _: {"est": (y, y)})
    solver.has_cost = solver.fixed_point.iterator.has_cost = False
    return solver


def periodic(image: Tensor, psf: Tensor) -> deepinv.physics.LinearPhysics:
    """deepinv's FFT blur for a picture or a volume."""
    if psf.ndim == 2:
        return physics(image, psf)
    return deepinv.physics.Blur(psf[None, None], padding="circular", use_fft=True, device=image.device)
