"""The lower level that calibration and multiframe deconvolution share, with its published constants.

Hintermüller and Wu, "Bilevel optimization for calibrating point spread functions in blind deconvolution",
divide differences by the mesh size, one over the side of images that we take to be 256×256. Here every
constant is in pixel units.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..autodiff import Implicit
from ..backend.fusion import Compile, decide
from ..backend.trees import map_tensors
from ..measure.measurement import Measurement
from ..operators import Gradient, Identity
from ..problems import Problem
from ..problems.linear import Map
from ..solvers import ADMM, SemismoothNewton
from ..solvers.admm import ADMMState
from ..solvers.newton import NewtonState, edge_boost
from ..solvers.settings import penalties
from ..terms import GaussianData, Term, Tikhonov, TotalVariation
from ..terms.curvature import Curvature, curvature_at

SIDE = 256


class Tuning(NamedTuple):
    """The paper's values, but for the last, which is set by hand."""

    weight: float = 1e-5 * SIDE  # α
    proximity: float = 0.01 * SIDE  # σ
    quadratic_share: float = 1e-4 * SIDE  # μ / α
    roughness: float = 0.05 * SIDE**2  # β
    balance: float = 0.05  # the best λ of its single-level method
    psf_step: float = 2e-5  # τ for a free-form PSF
    gaussian_step: float = 5e-3  # and for a Gaussian's parameters
    biactive: float = 1e-5  # a dual variable this near length 1, where the image is flat, is biactive


TUNING = Tuning()


def area(image: Tensor) -> float:
    """The pixels of one image over the paper's. Objectives grow with it, so steps shrink with it."""
    return image[0].numel() / SIDE**2


def fused_descent(compile: Compile, image: Tensor, iterations: int) -> Compile:
    """Settle ``compile`` for a whole descent. One outer step costs about a hundred of ADMM's."""
    return decide(compile, image.numel(), 100 * min(iterations, 60), image.device)


class _Energy(Problem):
    """A problem whose second term is the TV, so that its adjoint can take Newton's ``edge_boost``."""

    def hessian(self, x: Tensor) -> tuple[Map, Map]:
        data, tv, *others = self.terms
        curvature = curvature_at(tv, x)
        assert isinstance(curvature, Curvature)
        with torch.no_grad():
            boost = self.domain.tie(edge_boost(self.majorant([data, *others]), curvature.rows))
        product, precondition = super().hessian(x)
        return product, lambda r: torch.addcmul(precondition(r), boost, r)


class LowerLevel:
    """The map from a PSF h to argminᵤ ½‖h ∗ u − image‖² + ½ μ ‖∇u‖² + α Σ φ_γ(∇u), equations (2) and (32).

    It is differentiable in h by the adjoint equation, (37) or without smoothing (26). Each solve starts
    from the last.

    Args:
        capture: ``(B, C, H, W)`` with values near 1.
        weight: α.
        tolerance: the relative residual of a smoothed solve. An outer descent needs no more than the
            default. A solve without smoothing stops at a change of a thousandth of this in one step.
        compile: see ``fused_descent``.

    Attributes:
        adjoint_tolerance: the relative residual of (37), which starts as 100 times ``tolerance``.
    """

    def __init__(
        self, capture: Measurement, weight: float, *, tolerance: float = 1e-4, compile: Compile = False
    ) -> None:
        self.capture, self.image, self.weight, self._fused = capture, capture.image, weight, compile
        self._newton = SemismoothNewton(residual=tolerance, forcing=0.1)
        self.adjoint_tolerance, self._least_change = 100 * tolerance, tolerance / 1000
        self._smoothed: NewtonState | None = None
        self._exact: ADMMState | None = None
        self._biactive = False

    def __call__(self, psf: Tensor, smoothing: float) -> Tensor:
        problem = self.problem(psf, smoothing)
        return problem.domain.crop(self.solve(problem) if smoothing else self._solve_exactly(problem))

    def problem(self, psf: Tensor, smoothing: float, pull: tuple[Tensor, Tensor] | None = None) -> Problem:
        """The energy, plus ½ Σ w (u − t)² if ``pull`` gives the maps t and w."""
        observation = self.capture.observation(psf.to(self.image.dtype).to(self.image.device))
        # Under a zero boundary the step down to the margin counts: the paper's Dirichlet condition.
        edges = None if self.capture.boundary == "zero" else observation.domain.edges(self.image)
        terms: list[Term] = [
            TotalVariation(self.weight, smoothing=smoothing, edges=edges),
            Tikhonov(TUNING.quadratic_share * self.weight, Gradient(), mask=edges),
        ]
        if pull is not None:
            target, weight = (observation.domain.embed(x.to(self.image.dtype)) for x in pull)
            terms.append(GaussianData(Identity(), target, weight=weight))
        plain = observation.problem(*terms)
        return _Energy(plain.terms, plain.initial, domain=plain.domain)

    def solve(self, problem: Problem) -> Tensor:
        """The minimiser of a smoothed ``problem``, on its whole grid."""
        solve = partial(self._newton, iterations=50, tolerance=1e-12, compile=self._fused)
        adjoint = Implicit(steps=2000, tolerance=self.adjoint_tolerance)
        solution = solve(problem, gradient=adjoint, start=self._smoothed)
        self._smoothed = solution.state
        x: Tensor = solution.x
        return x

    def biactive(self) -> bool:
        """Whether the last solution without smoothing violates strict complementarity (22)."""
        return self._biactive

    def _solve_exactly(self, problem: Problem) -> Tensor:
        solver = ADMM()
        solve = partial(solver, iterations=1000, tolerance=self._least_change, compile=self._fused)
        solution = solve(problem, gradient="implicit", start=self._exact)
        self._exact = state = map_tensors(Tensor.detach, solution.state)
        # ADMM shrinks v = ∇u + (α/ρ) p, so |v| = α/ρ just where ∇u = 0 and |p| = 1.
        tv, carry = problem.terms[1], state.carry[len(state.blurred)]
        v = torch.stack([c + solver.relaxation * d for c, d in zip(carry, tv.operator(state.x), strict=True)])
        counted = None if self.capture.boundary == "zero" else problem.domain.edges(self.image)
        size = (v if counted is None else v * torch.stack(counted)).square().sum(0).sqrt()
        threshold = self.weight / penalties(problem.terms, problem.scale)[1]
        self._biactive = bool(((size / threshold - 1).abs() < TUNING.biactive).any())
        x: Tensor = solution.x
        return x
