"""Checking a device: the same work in float32 there and in float64 on the CPU."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import datasets, solvers
from ..layers.classical import TVDeconvolution
from ..operators.convolution import convolve
from ..problems import BlindProblem, Observation
from ..psf import shake
from ..solvers.base import Solver
from ..terms import NonNegative
from .known_psf import deconvolve

Check = Callable[[Tensor, Tensor], Tensor]

_ITERATIONS, _TOLERANCE = 10, 2e-3


class Finding(NamedTuple):
    """A check's relative error and time, and what is wrong, if anything."""

    name: str
    error: float
    seconds: float
    fault: str


def _solve(solver: Solver[Any, Any], image: Tensor, psf: Tensor) -> Tensor:
    counts = isinstance(solver, solvers.RichardsonLucy)
    observation = Observation(image, psf, noise="poisson" if counts else "gaussian")
    prior = observation.total_variation(1e-3, smoothing=0.0 if isinstance(solver, solvers.ADMM) else 0.02)
    problem: Any = observation.problem(constraint=NonNegative()) if counts else observation.problem(prior)
    if isinstance(solver, solvers.Wiener | solvers.ConjugateGradient):
        problem = observation.problem(observation.tikhonov(1e-2, gradient=True))
    elif isinstance(solver, solvers.PRIDA | solvers.Alternating):
        problem = BlindProblem(observation, prior)
    result: Tensor = solver(problem, iterations=_ITERATIONS, compile=False).image
    return result


def psf_gradient(layer: Callable[..., Tensor], image: Tensor, psf: Tensor) -> Tensor:
    """The gradient in ``psf`` of the squared change that ``layer`` makes to ``image``."""
    psf = psf.clone().requires_grad_()
    with torch.enable_grad():
        return torch.autograd.grad((layer(image, psf) - image).square().sum(), psf)[0]


def _checks() -> dict[str, Check]:
    smooth = TVDeconvolution(iterations=_ITERATIONS, smoothing=0.02)
    kinds = ["ADMM", "PrimalDual", "ForwardBackward", "RichardsonLucy", "Wiener", "ConjugateGradient"]
    return {
        "FFT convolution": partial(convolve, boundary="reflect"),
        **{kind: partial(_solve, getattr(solvers, kind)()) for kind in (*kinds, "PRIDA", "Alternating")},
        "learned model": lambda image, psf: torch.as_tensor(deconvolve(image, psf, method="learned").image),
        "gradient in the PSF": lambda image, psf: psf_gradient(smooth.to(image), image, psf),
    }


def example(side: int) -> tuple[Tensor, Tensor]:
    """A shaken, noisy photograph and its PSF, in float64."""
    sharp = torch.from_numpy(datasets.load(datasets.photographs()["camera"], size=side))[None].double()
    psf = shake(15, seed=0)[None, None].double()
    noise = torch.randn(sharp.shape, dtype=sharp.dtype, generator=torch.Generator().manual_seed(0))
    return convolve(sharp, psf, "reflect") + 0.01 * noise + 0.05, psf


def compared(name: str, found: Tensor, expected: Tensor, seconds: float, tolerance: float) -> Finding:
    """The finding for a device's result, given the CPU's."""
    error = float((found - expected).norm() / expected.norm())
    return Finding(name, error, seconds, "" if error <= tolerance else "differs from the CPU")


def examine(device: torch.device) -> Iterator[Finding]:
    """Run every check. One that raises is reported and stops no other."""
    image, psf = example(256)
    for name, check in _checks().items():
        try:
            with torch.no_grad():
                expected, inputs = check(image, psf), [x.to(device, torch.float32) for x in (image, psf)]
                check(*inputs)  # the first call makes the FFT plans
                start = time.perf_counter()
                found = check(*inputs).cpu()
                seconds = time.perf_counter() - start
        except (RuntimeError, ValueError, TypeError) as failure:
            yield Finding(name, math.nan, math.nan, str(failure).partition("\n")[0])
            continue
        yield compared(name, found, expected, seconds, _TOLERANCE)
