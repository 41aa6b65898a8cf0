"""The reduced objectives of a PSF with a few parameters, once the image has been solved for."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..operators import Convolution
from ..operators.base import dot, precise, spatial_axes
from ..operators.fourier import power, rfft, taper, transfer
from ..problems import Observation, Problem
from ..problems.linear import cg
from ..solvers import ADMM, ConjugateGradient, ForwardBackward
from ..terms import NonNegative
from ..terms.base import Scalar, like
from .gauss_newton import Batched, central_differences

JACOBIANS = ("exact", "kaufman", "unconstrained", "finite")


class Tuning(NamedTuple):
    """The constants of variable projection; these and the defaults are set by hand."""

    freedom: float = 1.2  # weighted GCV's factor on the degrees of freedom, which prevents undersmoothing
    border: float = 0.1  # the share of each axis that it fades at either end
    least_weight: float = 1e-7  # it tries ``candidates`` weights from this up to 1
    candidates: int = 36
    probe: float = 0.5  # the size of the random probe, as a share of the noise
    jacobian_slack: float = 100.0  # the tolerance of the Jacobian's CG, as a multiple of the solve's


TUNING = Tuning()


@dataclass(frozen=True)
class VariableProjection:
    """Eliminates the image from ½‖psf(p) ∗ x − y‖² + ½ weight · ‖x‖², which leaves functions of p alone.

    From Cornelio, Loli Piccolomini and Nagy, "Constrained numerical optimization methods for blind
    deconvolution" (doi:10.1007/s11075-013-9693-z); ``weight`` is its λ². Every method but ``jacobian`` takes
    K parameter vectors ``(K, P)`` as one batch, and is differentiable through its solve.

    Args:
        image: y, ``(1, C, *shape)``.
        model: from parameters ``(K, P)`` to PSFs ``(K, 1, *size)``.
        weight: a number, or ``(K, 1, ...)``. ``None`` chooses it for each PSF by weighted generalised
            cross-validation (GCV).
        nonnegative: solve for x ≥ 0 by accelerated gradient projection; otherwise by CG.
        iterations, tolerance: the limit on steps and the stopping tolerance of that solve.
        boundary, mask: see ``Observation``.
    """

    image: Tensor
    model: Batched
    weight: Scalar | None = None
    nonnegative: bool = True
    iterations: int = 300
    tolerance: float = 1e-5
    boundary: str = "unknown"
    mask: Tensor | None = None

    def solve(self, parameters: Tensor) -> tuple[Problem, Tensor]:
        """The problem at ``parameters``, and its minimiser x(p), ``(K, C, *grid)``."""
        problem = self._problem(self.image, self.model(parameters))
        solver = ForwardBackward() if self.nonnegative else ConjugateGradient()
        return problem, solver(problem, iterations=self.iterations, tolerance=self.tolerance).x

    def residuals(self, parameters: Tensor) -> Tensor:
        """r = psf(p) ∗ x(p) − y, zero where unobserved, ``(K, N)``. The paper minimises ‖r‖²."""
        return _misfit(*self.solve(parameters)).flatten(1)

    def residuals_near(self, parameters: Tensor) -> Batched | None:
        """``residuals`` at GCV's weight for ``parameters`` ``(P,)``; ``None`` if the weight is given."""
        return self._with_fixed_weight(parameters).residuals if self.weight is None else None

    def jacobian(self, parameters: Tensor, method: str = "exact") -> Tensor:
        """∂r/∂p at ``parameters`` ``(P,)``, as ``(P, N)``.

        With A the blur, D the pixels where x > 0 and H = D AᵀA D + weight, ``"exact"`` differentiates the
        optimality condition: A′x − A H⁻¹ D (AᵀA′x + A′ᵀr). ``"kaufman"`` drops the last term, as in (3.7).
        ``"finite"`` takes central differences, and ``"unconstrained"`` takes those of the solve without
        x ≥ 0. All hold the weight fixed.
        """
        if method not in JACOBIANS:
            raise ValueError(f"jacobian must be one of {', '.join(JACOBIANS)}; got {method!r}")
        if method in ("finite", "unconstrained"):
            nonnegative = self.nonnegative and method == "finite"
            reduced = replace(self._with_fixed_weight(parameters), nonnegative=nonnegative)
            return central_differences(reduced.residuals, parameters)
        problem, x = self.solve(parameters[None])
        axes = torch.eye(len(parameters), dtype=parameters.dtype, device=parameters.device)
        _, slopes = torch.autograd.functional.jvp(self.model, parameters.expand_as(axes).clone(), axes)
        blur, moved = problem.terms[0].operator, Convolution(slopes, problem.domain.grid)
        observed = problem.domain.observed(x, self.mask)
        observed = like(1.0, x) if observed is None else observed
        direct = observed * moved(x)[0]
        pull = blur.adjoint((direct,))
        if method == "exact":
            pull = pull + moved.adjoint((_misfit(problem, x),))

        free = x > 0 if self.nonnegative else torch.ones_like(x)
        _, precondition = problem.hessian(x)
        origin = problem.gradient(torch.zeros_like(x))
        change, _ = cg(
            lambda v: free * (problem.gradient(v) - origin),
            free * problem.domain.tie(pull),
            lambda r: free * precondition(r),
            iterations=self.iterations,
            tolerance=TUNING.jacobian_slack * self.tolerance,
        )
        return (direct - observed * blur(change)[0]).flatten(1)

    def cross_validation(
        self, parameters: Tensor, noise: Scalar, *, total_variation: bool = False, iterations: int = 30
    ) -> Tensor:
        """GCV, mean r² / (1 − freedom / N)², ``(K,)``: the error in predicting a pixel that is left out.

        The degrees of freedom are the response to one fixed random probe of about the size of ``noise``. They
        are those of the very ``iterations`` of ADMM that ran, so these need not converge. With
        ``total_variation`` the prior is weight · Σ|∇x|, which tells narrow PSFs apart better.
        """
        if total_variation and self.weight is None:
            raise ValueError("total_variation needs a weight")
        psf, generator = self.model(parameters), torch.Generator().manual_seed(0)
        signs = torch.randn(self.image.shape, generator=generator, dtype=torch.float32).sign()
        probe = signs.to(self.image) * (TUNING.probe * noise)
        probe = probe if self.mask is None else probe * self.mask

        def misfit(image: Tensor) -> Tensor:
            problem = self._problem(image, psf, total_variation)
            return precise(problem.domain.crop(_misfit(problem, ADMM()(problem, iterations=iterations).x)))

        residual = misfit(self.image)
        unexplained = dot(residual - misfit(self.image + probe), probe) / dot(probe, probe)
        return (dot(residual, residual) / (probe != 0).sum() / unexplained.square()).flatten()

    def _with_fixed_weight(self, parameters: Tensor) -> "VariableProjection":
        if self.weight is not None:
            return self
        return replace(self, weight=weighted_gcv(self.image, self.model(parameters[None])))

    def _problem(self, image: Tensor, psf: Tensor, total_variation: bool = False) -> Problem:
        weight = weighted_gcv(self.image, psf) if self.weight is None else self.weight
        image = image.expand(len(psf), *image.shape[1:])
        observation = Observation(image, psf, boundary=self.boundary, mask=self.mask)
        prior = observation.total_variation(weight) if total_variation else observation.tikhonov(weight)
        return observation.problem(prior, constraint=NonNegative() if self.nonnegative else None)


@torch.no_grad()
def weighted_gcv(image: Tensor, psf: Tensor) -> Tensor:
    """For each PSF ``(K, 1, *size)``, the Tikhonov weight that minimises ‖r‖² / (N − 1.2 · freedom)².

    It is the closed form for periodic data, with the border faded to its own mean so that it adds no edge.
    """
    level = torch.cat([image.narrow(axis, 0, 1).flatten(2) for axis in spatial_axes(image)], 2).mean(2)
    level = level.view(*image.shape[:2], *(1,) * (image.ndim - 2))
    faded = (image - level) * taper(image, TUNING.border) + level
    energy, gain = power(rfft(faded)).sum(1).flatten(1), power(transfer(psf, image.shape[2:])).flatten(1)
    least = math.log(TUNING.least_weight)
    logs = torch.linspace(least, 0, TUNING.candidates, dtype=image.dtype, device=image.device)

    def score(weight: Tensor) -> Tensor:
        damped = weight / (gain + weight)
        room = (1 - TUNING.freedom * (1 - damped.mean(1))).clamp_min(1e-6)
        return ((damped.square() * energy).mean(1) / room.square() + 1e-30).log()

    scores = torch.stack([score(weight) for weight in logs.exp()], 1)
    best = scores[:, 1:-1].argmin(1, keepdim=True) + 1
    before, at, after = (scores.gather(1, best + shift) for shift in (-1, 0, 1))
    vertex = ((before - after) / (2 * (before - 2 * at + after))).nan_to_num().clamp(-1, 1)
    return (logs[best] + vertex * (logs[1] - logs[0])).exp().view(-1, *(1,) * (image.ndim - 1))


def _misfit(problem: Problem, x: Tensor) -> Tensor:
    data = problem.terms[0]
    return data.gradient(data.operator(x))[0]
