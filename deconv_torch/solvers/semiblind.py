"""ADMM in the image and the PSF together: SeB-A, and CSeB-A with closed forms."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..operators import Field, Gradient, Identity, Operator
from ..operators.base import dot, spatial_axes, total
from ..operators.fourier import irfft, power, rfft, taps, transfer
from ..problems import SemiBlindProblem
from ..terms import Term
from ..terms.base import Scalar, like
from .base import Solver
from .settings import Setting, penalties


class Tuning(NamedTuple):
    """The default penalties, raised by hand until image and PSF stopped chasing each other on crops."""

    psf_penalty: float = 40.0  # times the data term's curvature in the PSF at middle frequencies
    image_penalty: float = 4.0  # times the penalty for a known PSF


TUNING = Tuning()


class _Split(NamedTuple):
    """A variable z = operator(x). ``excess`` is v − prox(v), and may keep a field between steps."""

    operator: Operator
    penalty: Tensor
    excess: Callable[[Field, Field], tuple[Field, Field]]
    memory: Field = ()


class _Block(NamedTuple):
    """The splits of the image or of the PSF, and the eigenvalues of all but the data term."""

    splits: tuple[_Split, ...]
    gram: Tensor


class _Plan(NamedTuple):
    problem: SemiBlindProblem
    image: _Block
    psf: _Block
    data_penalty: Tensor
    observed: Tensor | None
    """The spectrum of y if every pixel is observed; otherwise k ∗ x is split off too."""


Duals = tuple[tuple[Field, Field], ...]
"""For each split, the scaled multiplier and the memory of its prox."""


class SemiBlindState(NamedTuple):
    """``x`` and ``psf`` are on the grid, before projection; ``problem.project_psf(state.psf)`` is the PSF."""

    x: Tensor
    psf: Tensor
    image_duals: Duals
    psf_duals: Duals
    data_dual: Tensor


class CSeBA(Solver[_Plan, SemiBlindState]):
    """Solves a ``SemiBlindProblem`` by ADMM, with every update in closed form.

    CSeB-A of Buccini, Donatelli and Ramlau, "A Semi-blind regularization algorithm for inverse problems
    with application to image deblurring". The gradient and a feasible copy of both x and k are split off.
    With z their proxes, u their scaled multipliers and capitals for spectra, a step solves::

        (|X|² + fidelity + ωₖ (1 + |∇|²)) K = X̄ Y + fidelity · Measured + ωₖ Σ Aᵀ(z − u)
        (|K|² + ridge + ω (1 + |∇|²)) X = K̄ Y + ω Σ Aᵀ(z − u)

    If some pixels are unobserved, k ∗ x is split off as well and takes the place of y. The problem is not
    convex, and no proof of convergence is known.

    Call it on a ``core.SemiBlindProblem`` to get a ``core.Solution``. The PSF is then
    ``problem.project_psf(solution.state.psf)``.

    Args:
        penalty, psf_penalty: ω and ωₖ, which differ by many orders; scaled from the data unless given. To
            learn one, pass a module that returns it.

    Raises:
        ValueError: a penalty is not positive and finite.
    """

    def __init__(
        self, *, penalty: Scalar | nn.Module | None = None, psf_penalty: Scalar | nn.Module | None = None
    ) -> None:
        super().__init__()
        self.penalty, self.psf_penalty = Setting("penalty", penalty), Setting("psf_penalty", psf_penalty)

    def _penalties(self, problem: SemiBlindProblem) -> tuple[Tensor, Tensor, Tensor]:
        """The penalties of the image, of the PSF and of k ∗ x, each ``(B or 1, 1, ...)``."""
        x = problem.initial
        data, known = penalties(problem.image.terms[:2], problem.image.scale)
        data = data if problem.data.masked else torch.ones_like(data)
        image, psf = self.penalty.value(x), self.psf_penalty.value(x)
        if psf is None:
            edges = total(dot(c, c) for c in Gradient()(x))
            psf = TUNING.psf_penalty * data * edges + like(problem.measurement.weight, x)
        return TUNING.image_penalty * known if image is None else image, psf, data

    def prepare(self, problem: SemiBlindProblem) -> _Plan:
        x, (_, prior, ridge) = problem.initial, problem.image.terms
        penalty, psf_penalty, data_penalty = self._penalties(problem)
        image = [self._split(prior, penalty, x)]
        if problem.image.restricted:
            image.append(_feasible(problem.image.project, penalty))
        psf = [
            self._split(problem.psf_prior, psf_penalty, problem.psf),
            _feasible(lambda k: problem.window.embed(problem.project_psf(k)), psf_penalty),
        ]

        def block(splits: list[_Split], quadratic: Term) -> _Block:
            grams = [split.penalty * split.operator.gram(x) for split in splits]
            return _Block(tuple(splits), total(grams) + like(quadratic.weight, x))

        observed = None if problem.data.masked else rfft(problem.data.observed)
        return _Plan(problem, block(image, ridge), block(psf, problem.measurement), data_penalty, observed)

    def start(self, plan: _Plan) -> SemiBlindState:
        def duals(block: _Block, x: Tensor) -> Duals:
            return tuple((tuple(map(torch.zeros_like, s.operator(x))), s.memory) for s in block.splits)

        x, psf = plan.problem.initial, plan.problem.psf
        return SemiBlindState(x, psf, duals(plan.image, x), duals(plan.psf, psf), torch.zeros_like(x))

    def step(self, plan: _Plan, state: SemiBlindState) -> SemiBlindState:
        problem, grid, penalty = plan.problem, plan.problem.domain.grid, plan.data_penalty
        spectrum, response = rfft(state.x), transfer(state.psf, grid)
        target, data_dual = plan.observed, state.data_dual
        if target is None:
            v = irfft(spectrum * response, grid) + data_dual
            (data_dual,) = problem.data.excess((v,), 1 / penalty)
            target = rfft(v - 2 * data_dual)

        def shared(values: Tensor) -> Tensor:
            return values.sum(1, keepdim=True) if state.psf.shape[1] < values.shape[1] else values

        side, psf_duals = _reflect(plan.psf, state.psf, state.psf_duals)
        side = transfer(side + problem.measurement.weight * problem.measurement.observed, grid)
        curvature = shared(penalty * power(spectrum) + problem.image_variance(response)) + plan.psf.gram
        response = (shared(penalty * spectrum.conj() * target) + side) / curvature

        side, image_duals = _reflect(plan.image, state.x, state.image_duals)
        curvature = penalty * power(response) + plan.image.gram
        x = irfft((penalty * response.conj() * target + rfft(side)) / curvature, grid)
        if plan.observed is not None:  # the solve is diagonal, so this shift imposes the flux exactly
            x = x + (problem.data.observed - x).mean(spatial_axes(x), keepdim=True)
        return SemiBlindState(x, taps(response, grid, grid), image_duals, psf_duals, data_dual)

    def read(self, plan: _Plan, state: SemiBlindState) -> Tensor:
        return plan.problem.image.project(state.x)

    def _split(self, prior: Term, penalty: Tensor, x: Tensor) -> _Split:
        return _Split(prior.operator, penalty, lambda v, _: (prior.excess(v, 1 / penalty), ()))


class SeBA(CSeBA):
    """SeB-A of the same authors, whose unconstrained form they prove to converge for large penalties.

    The authors are Buccini, Donatelli and Ramlau; ``CSeBA`` gives the source, and is called in the same way.
    This method splits off copies of x and k in place of their gradients, so 2 replaces ``1 + |∇|²`` in
    ``CSeBA``'s equations, and each step holds two TV denoising problems. Those run projected gradient steps
    on their duals, warm-started, so the fixed points are exact however few they are.

    Args:
        penalty, psf_penalty: as for ``CSeBA``.
        inner_iterations: the steps on each denoising problem in each outer step; the default is set by hand.

    Raises:
        ValueError: a penalty is not positive and finite, or ``inner_iterations`` is below 1.
    """

    def __init__(
        self,
        *,
        penalty: Scalar | nn.Module | None = None,
        psf_penalty: Scalar | nn.Module | None = None,
        inner_iterations: int = 4,
    ) -> None:
        super().__init__(penalty=penalty, psf_penalty=psf_penalty)
        if inner_iterations < 1:
            raise ValueError(f"inner_iterations must be at least 1; got {inner_iterations}")
        self.inner_iterations = inner_iterations

    def _split(self, prior: Term, penalty: Tensor, x: Tensor) -> _Split:
        gradient, step = prior.operator, 1 / (4 * len(spatial_axes(x)))

        def excess(v: Field, dual: Field) -> tuple[Field, Field]:
            for _ in range(self.inner_iterations):
                ascent = zip(dual, gradient(v[0] - gradient.adjoint(dual)), strict=True)
                dual = prior.excess(tuple(torch.add(p, c, alpha=step) for p, c in ascent), 1 / penalty)
            return (gradient.adjoint(dual),), dual

        return _Split(Identity(), penalty, excess, tuple(map(torch.zeros_like, gradient(x))))


def _feasible(project: Callable[[Tensor], Tensor], penalty: Tensor) -> _Split:
    return _Split(Identity(), penalty, lambda v, _: ((v[0] - project(v[0]),), ()))


def _reflect(block: _Block, x: Tensor, duals: Duals) -> tuple[Tensor, Duals]:
    """Update each z and u. Returns Σ ω Aᵀ(z − u), and the new duals."""
    sides, updated = [], []
    for split, (u, memory) in zip(block.splits, duals, strict=True):
        v = tuple(a + b for a, b in zip(split.operator(x), u, strict=True))
        u, memory = split.excess(v, memory)
        reflected = tuple(torch.add(a, b, alpha=-2) for a, b in zip(v, u, strict=True))
        sides.append(split.penalty * split.operator.adjoint(reflected))
        updated.append((u, memory))
    return total(sides), tuple(updated)
