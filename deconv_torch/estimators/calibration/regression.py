"""A PSF from the normal equations: free-form with a smoothness chosen on held-out pixels, or parametric."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from ...autodiff.implicit import minimiser
from ...backend.internals import tracked
from ...backend.trees import map_tensors
from ...bilevel.projected_gradient import Descent
from ...bilevel.quasi_newton import quasi_newton
from ...measure.registration import nudged
from ...operators import Gradient
from ...operators.base import ratio
from ...problems import Problem
from ...psf import ParametricPSF, centre_of_mass, normalize
from ...solvers import ADMM
from ...solvers.admm import ADMMState
from ...solvers.base import Solution
from ...terms import Constraint, NonNegative
from ...terms.data import Quadratic
from ..parametric.family import Family
from .moments import Moments


class Tuning(NamedTuple):
    """Set by hand on the built-in photographs under generated blur and noise."""

    trials: int = 16  # values of the roughness, each a third of the last
    safety: float = 2.0  # times the best one, since prediction barely sees a PSF's finest detail
    dark: float = 0.02  # the share of the PSF's peak below which its weights stop growing


TUNING = Tuning()


def roughness_matrix(like: Tensor, weights: Tensor | None = None) -> Tensor:
    """The R with kᵀ R k = Σ weights · |∇k|² for PSFs like ``(B, 1, h, w)`` that are zero outside."""
    size = like.shape[2:]
    basis = torch.eye(size.numel(), dtype=like.dtype, device=like.device).view(-1, 1, *size)
    differences = torch.cat(Gradient()(pad(basis, (1, 1, 1, 1))), 1).flatten(1)
    weighted = differences[None] if weights is None else differences * weights.flatten(1)[:, None]
    return weighted @ differences.T


def solve(sums: Moments, penalty: Tensor, start: Tensor, constraint: Constraint) -> Solution[ADMMState]:
    """Minimise ‖(gram − noise) k − cross‖² in the metric gram⁻¹, plus kᵀ penalty k, for each fold.

    Without noise that is least squares. With it, it has the zero of the unbiased ``sums.misfit``, but stays
    convex and ignores the directions in which the reference holds nothing but noise.
    """
    values, vectors = torch.linalg.eigh(sums.gram)
    signal = (values - sums.noise[:, None]).relu()
    trusted = vectors * ratio(signal, values)[:, None]
    matrix = (trusted * signal[:, None]) @ vectors.mT + penalty
    pull = trusted @ (vectors.mT @ sums.cross[..., None])
    problem = Problem([Quadratic(matrix, pull)], start, constraint=constraint)
    solution: Solution[ADMMState] = ADMM()(problem, iterations=1000, tolerance=2e-5, compile=False)
    return solution


def rough_fit(sums: Moments, size: Sequence[int]) -> Tensor:
    """A quick, smooth PSF ``(1, 1, h, w)``, whose sum is the gain."""
    sums, start = sums.whole(), sums.cross.new_zeros(1, 1, *size)
    weight = 0.1 * sums.noise + 1e-4 * sums.gram[0].diagonal().mean()
    return solve(sums, weight * roughness_matrix(start), start, NonNegative()).image


def free_form(sums: Moments, start: Tensor, roughness: float | None) -> tuple[Descent, float]:
    """Minimise the misfit plus roughness · Σ w |∇k|² over k ≥ 0.

    The weights w are high where an earlier fit is dark, which clears the background and spares thin lines.
    Unless it is given, the roughness is twice the one whose fits best predict the fold that they did not see.
    Returns the descent to a PSF whose sum is the gain, and the roughness.
    """
    history: dict[str, list[float]] = {"roughness": [], "held_out": []}
    if roughness is None:
        fixed = map_tensors(Tensor.detach, sums)
        training, count = fixed.others(), float(fixed.pixels.sum())
        psf = start.detach().expand(len(fixed.pixels), -1, -1, -1)
        roughness = float(fixed.gram.sum(0).diagonal().mean())
        errors = history["held_out"]
        while not errors or (len(errors) < TUNING.trials and min(errors[-2:]) <= min(errors)):
            penalty = roughness * (1 - 1 / len(psf)) * roughness_matrix(psf, _darkness(psf))
            psf = solve(training, penalty, psf, NonNegative()).image
            history["roughness"].append(roughness)
            errors.append(float(fixed.misfit(psf).sum()) / count)
            roughness /= 3
        roughness = TUNING.safety * history["roughness"][errors.index(min(errors))]
    for _ in range(3):
        penalty = roughness * roughness_matrix(start, _darkness(start))
        solution = solve(sums.whole(), penalty, start, NonNegative())
        start = solution.image
    return Descent(start, solution.status, solution.iterations, history), roughness


def _darkness(psf: Tensor) -> Tensor:
    """For each difference, about the PSF's peak over its level there: ``(B, 2, h + 2, w + 2)``."""
    wide = pad(psf, (1, 1, 1, 1))
    wide = torch.lerp(wide, avg_pool2d(wide, 3, 1, 1), 0.5)
    level = torch.cat([wide + wide.roll(-1, axis) for axis in (2, 3)], 1)
    return 1 / (level / level.amax((1, 2, 3), keepdim=True).clamp_min(1e-30) + TUNING.dark)


def parametric(
    sums: Moments, free: Tensor, model: str, *, register: bool
) -> tuple[Descent, Tensor, dict[str, float]]:
    """Fit a built-in model, from the spread of a ``free`` PSF.

    Returns the descent to the centred PSF times the gain, its shift ``(1, 2)`` and its parameters.
    """
    taped, size, free = sums.whole(), tuple(free.shape[2:]), free.detach()
    sums = map_tensors(Tensor.detach, taped)

    def attempt(scale: float) -> tuple[Descent, Tensor, dict[str, float]]:
        family = Family(ParametricPSF(model, size=size, signed=(), **_guess(model, free, scale)), free)
        gain, shift = free.sum()[None], centre_of_mass(free, 2).flatten()
        point = torch.cat([family.starts[0], gain, shift]).requires_grad_()

        def misfit(on: Moments, unknowns: Tensor) -> Tensor:
            psf = nudged(family(unknowns[None, :-3]), register * unknowns[None, -2:])
            return on.misfit(unknowns[-3] * psf).sum()

        fit = quasi_newton(partial(misfit, sums, point), [point], tolerance=1e-8)
        found, values = fit.parameters, family.values(fit.parameters[:-3])
        found = minimiser(partial(misfit, taped), found) if any(map(tracked, taped)) else found
        psf, shift = found[-3] * family(found[None, :-3]), register * found[None, -2:].detach()
        return fit._replace(parameters=psf), shift, values

    return min(map(attempt, (1.0, 0.6)), key=lambda fit: fit[0].history["objective"][-1])


def _guess(model: str, psf: Tensor, scale: float) -> dict[str, float]:
    """Parameters that give ``model`` about ``scale`` times the spread of ``psf``."""
    places = torch.cartesian_prod(*(torch.arange(n).to(psf) for n in psf.shape[2:]))
    values, axes = torch.linalg.eigh(places.T.cov(correction=0, aweights=normalize(psf, 2).flatten()))
    narrow, wide = (scale * values.clamp_min(0.1).sqrt()).tolist()
    angle = math.degrees(math.atan2(-axes[0, 1], axes[1, 1]))
    return {
        "gaussian": {"sigma": wide, "sigma_y": narrow, "angle": angle},
        "disc": {"radius": wide + narrow},
        "motion": {"length": 12**0.5 * wide, "angle": angle},
        "moffat": {"width": wide, "beta": 2.5},
        "airy": {"radius": wide + narrow},
    }[model]
