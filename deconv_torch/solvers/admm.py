"""The alternating direction method of multipliers (split Bregman)."""

import math
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..autodiff.transpose import StepWithAdjoint
from ..backend.fusion import fusable
from ..operators import Convolution, Field, Gradient, Identity
from ..operators.base import reusable, times, total
from ..operators.fourier import complex_type, irfft, rfft
from ..problems import Problem
from ..problems.problem import safe_inverse
from ..terms import Term
from ..terms.base import Scalar, like
from ..terms.shrinkage import Shrinkage
from . import admm_adjoint
from .base import Solver
from .settings import Setting, penalties


class Split(NamedTuple):
    term: Term
    penalty: Tensor
    step: Tensor
    shrinkage: Shrinkage | None


class Plan(NamedTuple):
    problem: Problem
    spectral: tuple[Split, ...]
    """Splits of a blurred image, which the FFT solve forms anyway."""
    local: tuple[Split, ...]
    """Splits whose operator is applied in space."""
    transfers: tuple[Tensor, ...]
    gains: tuple[Tensor, ...]
    """The factors that take each right-hand side's spectrum to x's, divided by the count of pixels. There is
    one for each spectral split, and a last one for the sum of the local splits."""
    constant: Tensor
    relaxation: float
    adjoint: admm_adjoint.Factors | None
    """What the hand-written backward pass needs, if it applies."""


class ADMMState(NamedTuple):
    x: Tensor
    blurred: tuple[Tensor, ...]
    carry: tuple[Field, ...]
    """For each split, (1 − α) z + u."""


class ADMM(Solver[Plan, ADMMState]):
    """Splits zᵢ = Aᵢ x and solves for x exactly by FFT. The first choice for any term with a prox.

    With penalties ρᵢ and relaxation α, a step is::

        v = α A x + (1 − α) z + u,    z = prox(v, 1/ρ),    u = v − z
        x = (Σ ρᵢ AᵢᵀAᵢ)⁻¹ Σ ρᵢ Aᵢᵀ (zᵢ − uᵢ)

    A quadratic term without a mask joins the solve unsplit. So a step takes two FFTs for a periodic
    Gaussian problem and four for any other.

    Call it on a ``core.Problem`` to get a ``core.Solution``; see ``core.Solver.forward``.

    Args:
        penalty: ρ for the priors; scaled from the weight and the image's contrast unless given. To learn it,
            pass a module that returns it, such as ``nn.Positive``.
        relaxation: α, between 0 and 2; the default is set by hand.

    Raises:
        ValueError: ``penalty`` is not positive, or ``relaxation`` is out of range. A call also raises it if a
            term has no prox.
    """

    def __init__(self, *, penalty: Scalar | torch.nn.Module | None = None, relaxation: float = 1.8) -> None:
        super().__init__()
        if not 0 < relaxation < 2:
            raise ValueError(f"relaxation must be between 0 and 2; got {relaxation}")
        self.penalty, self.relaxation = Setting("penalty", penalty), relaxation

    def prepare(self, problem: Problem) -> Plan:
        x = problem.initial
        splits, grams, constants = [], [], []
        for term, penalty in self._splits(problem):
            operator, quadratic = term.operator, term.quadratic()
            if quadratic is not None:
                weight, target = like(quadratic[0], x), quadratic[1]
                grams.append(weight * operator.gram(x))
                if target is not None and isinstance(operator, Convolution):
                    constants.append((times(rfft(target), operator.transfer.conj()), weight))
                elif target is not None:
                    constants.append((rfft(operator.adjoint((target,))), weight))
            elif term.proximal:
                splits.append(Split(term, penalty, step := 1 / penalty, term.shrinkage(step)))
                grams.append(penalty * operator.gram(x))
            else:
                raise ValueError(f"ADMM needs a prox, which {type(term).__name__} lacks; use PrimalDual")

        spectral = tuple(split for split in splits if isinstance(split.term.operator, Convolution))
        local = tuple(split for split in splits if not isinstance(split.term.operator, Convolution))
        inverse = safe_inverse(total(grams)) / math.prod(x.shape[2:])
        transfers = tuple(cast(Convolution, split.term.operator).transfer for split in spectral)
        gains = tuple(t.conj() * (-s.penalty * inverse) for t, s in zip(transfers, spectral, strict=True))
        if local:
            gains += ((-local[0].penalty * inverse).to(complex_type(inverse)),)
        parts = [times(spectrum, (weight * inverse).to(spectrum.dtype)) for spectrum, weight in constants]
        constant = total(parts or [like(0.0, x).to(complex_type(x))])
        adjoint = admm_adjoint.prepare(spectral, local, transfers, gains, x)
        return Plan(problem, spectral, local, transfers, gains, constant, self.relaxation, adjoint)

    def start(self, plan: Plan) -> ADMMState:
        x = plan.problem.initial
        # A prox shrinks a blurred image's gradient to almost zero, so starting it at zero saves an FFT.
        flat = plan.local if all(isinstance(split.term.operator, Gradient) for split in plan.local) else ()
        local = () if flat else plan.local
        z = [split.term.prox(split.term.operator(x), split.step) for split in plan.spectral + local]
        carry = [tuple((1 - self.relaxation) * c for c in field) for field in z]
        carry += [tuple(torch.zeros_like(x) for _ in x.shape[2:]) for _ in flat]
        return _update_x(plan, tuple(carry), _sides(local, [tuple(-c for c in field) for field in z]))

    def step(self, plan: Plan, state: ADMMState) -> ADMMState:
        if plan.adjoint is None:
            return _step(plan, state)
        return StepWithAdjoint(_step, admm_adjoint.step_and_save, admm_adjoint.step_back)(plan, state)

    def read(self, plan: Plan, state: ADMMState) -> Tensor:
        return plan.problem.project(state.x)

    def _splits(self, problem: Problem) -> list[tuple[Term, Tensor]]:
        terms = (*problem.terms, _Feasible(problem)) if problem.restricted else problem.terms
        data, *priors = penalties(problem.terms, problem.scale, self.penalty.value(problem.initial))
        feasible = (data * total(priors or [data])).sqrt()
        return list(zip(terms, [data, *priors, feasible][: len(terms)], strict=True))


class _Feasible(Term):
    """The indicator of a problem's feasible set."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(Identity())
        self.problem = problem

    def prox(self, z: Field, step: Tensor) -> Field:
        return (self.problem.project(z[0]),)


def _step(plan: Plan, state: ADMMState) -> ADMMState:
    carry, sides = _update_splits(plan.spectral, plan.local, plan.relaxation, state)
    return _update_x(plan, carry, sides)


@fusable
def _update_splits(
    spectral: tuple[Split, ...], local: tuple[Split, ...], relaxation: float, state: ADMMState
) -> tuple[tuple[Field, ...], Field]:
    """Update z and u. Returns the next carry, and the right-hand sides of the update of x."""
    fields = [(image,) for image in state.blurred] + [split.term.operator(state.x) for split in local]
    carried, differences = [], []
    for split, field, old in zip(spectral + local, fields, state.carry, strict=True):
        fresh = isinstance(split.term.operator, Gradient)  # other fields alias the state, and must stay
        pairs = zip(old, field, strict=True)
        v = tuple(torch.add(w, c, alpha=relaxation, out=reusable(c, w) if fresh else None) for w, c in pairs)
        u = split.term.excess(v, split.step) if split.shrinkage is None else split.shrinkage.apply(v)[0]
        carried.append(_mix(u, v, 1 - relaxation))  # (1 − α) z + u, since z = v − u
        differences.append(_mix(v, carried[-1], 2 / relaxation))  # u − z
    return tuple(carried), _sides(local, differences)


def _update_x(plan: Plan, carry: tuple[Field, ...], sides: Field) -> ADMMState:
    """Solve the normal equations by FFT."""
    spectrum, grid = plan.constant, plan.problem.initial.shape[2:]
    for gain, side in zip(plan.gains[: len(sides)], sides, strict=True):
        part = rfft(side)
        spectrum = torch.addcmul(spectrum, gain, part, out=reusable(part, spectrum, gain))
    blurred = tuple(irfft(spectrum * transfer, grid, divided=True) for transfer in plan.transfers)
    return ADMMState(irfft(spectrum, grid, divided=True), blurred, carry)


def _mix(first: Field, second: Field, share: float) -> Field:
    """(1 − share) · first + share · second, which may overwrite ``first``."""
    return tuple(torch.lerp(a, b, share, out=reusable(a, b)) for a, b in zip(first, second, strict=True))


def _sides(local: tuple[Split, ...], fields: list[Field]) -> Field:
    """The right-hand sides that ``Plan.gains`` expects, from each split's u − z."""
    spectral = len(fields) - len(local)
    sides = [field[0] for field in fields[:spectral]]
    for index, (split, field) in enumerate(zip(local, fields[spectral:], strict=True)):
        side = split.term.operator.adjoint(field)
        sides.append(side if index == 0 else torch.addcmul(sides.pop(), side, split.penalty * local[0].step))
    return tuple(sides)
