"""Matrix-free linear solvers. Each batch item is its own system, with its own tolerance."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import threshold

from ..backend.batch import norms, per_item
from ..backend.fusion import fusable
from ..backend.internals import greatest, has_values
from ..backend.launches import worth_waiting
from ..operators.base import dot, floor, peak, ratio
from ..terms.base import Scalar

Map = Callable[[Tensor], Tensor]


class CGState(NamedTuple):
    x: Tensor
    residual: Tensor
    direction: Tensor
    energy: Tensor
    """⟨residual, preconditioned residual⟩."""


def cg_start(x: Tensor, residual: Tensor, precondition: Map) -> CGState:
    """The state of conjugate gradients at ``x``, where ``residual`` = b − A x."""
    direction = precondition(residual)
    return CGState(x, residual, direction, dot(residual, direction))


def cg_step(product: Map, precondition: Map, state: CGState, active: Tensor) -> CGState:
    """One step of preconditioned conjugate gradients. Items that are not ``active`` stay where they are."""
    x, residual = _advance(state, product(state.direction), active)
    return CGState(x, residual, *_conjugate(state, residual, precondition(residual), active))


@fusable
def _advance(state: CGState, image: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
    length = active * ratio(dot(state.residual, state.direction), dot(state.direction, image))
    return torch.addcmul(state.x, length, state.direction), torch.addcmul(state.residual, -length, image)


@fusable
def _conjugate(state: CGState, residual: Tensor, steepest: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
    energy = dot(residual, steepest)
    return torch.addcmul(steepest, active * ratio(energy, state.energy), state.direction), energy


def cg(
    product: Map, b: Tensor, precondition: Map, *, iterations: int, tolerance: Scalar, wait: bool = True
) -> tuple[Tensor, float]:
    """Solve A x = b for a symmetric positive semi-definite A. Returns x and the worst relative residual.

    ``tolerance`` may be ``(B,)``. Without ``wait`` only a CPU leaves off early, and the residual is NaN.
    """
    b, size = _unit(b)
    state = cg_start(torch.zeros_like(b), b, precondition)
    for count in range(iterations):
        active = norms(state.residual) > tolerance
        if idle(active, wait=wait and count % 5 == 0 and worth_waiting(b, count)):
            break
        state = cg_step(product, precondition, state, per_item(active, b))
    return state.x * size, _worst(state.residual) if wait else math.nan


def neumann(contraction: Map, b: Tensor, *, iterations: int, tolerance: float) -> tuple[Tensor, float]:
    """Sum x = Σₖ Jᵏ b, which solves (I − J) x = b. Returns x and the worst relative residual."""
    term, size = _unit(b)
    x = torch.zeros_like(term)
    for count in range(iterations):
        if count % 5 == 0 and worth_waiting(b, count) and idle(norms(term) > tolerance):
            break
        x, term = x + term, contraction(term)
    return x * size, _worst(term)


def gmres(
    product: Map, b: Tensor, *, iterations: int, tolerance: float, restart: int = 40
) -> tuple[Tensor, float]:
    """Solve A x = b for ``b`` of shape ``(B, N)``. Returns x and the worst relative residual.

    It holds ``restart`` vectors. A singular system is fine if it is consistent.
    """
    b, size = _unit(b)
    x, residual = torch.zeros_like(b), b
    going = norms(residual) > tolerance
    while iterations > 0 and not idle(going):
        correction, used = _gmres_cycle(product, residual, min(restart, iterations, b.shape[1]), tolerance)
        candidate = b - product(x + correction)
        better = per_item(norms(candidate) < norms(residual), b)
        x, residual = torch.where(better, x + correction, x), torch.where(better, candidate, residual)
        going, iterations = better[:, 0] & (norms(residual) > tolerance), iterations - used
    return x * size, _worst(residual)


def _gmres_cycle(product: Map, residual: Tensor, length: int, tolerance: float) -> tuple[Tensor, int]:
    """The best correction from one Krylov space, and the number of products that it took."""
    batch, size, eps = len(residual), norms(residual), torch.finfo(residual.dtype).eps
    basis = residual.new_empty(batch, length + 1, residual.shape[1])
    basis[:, 0] = ratio(residual, size[:, None])
    entries: list[Tensor] = []  # of each column of the Hessenberg matrix: two overlaps, and what is left
    for used in range(1, length + 1):
        vector, known = product(basis[:, used - 1])[:, None], basis[:, :used]
        for _ in range(2):  # one pass of Gram-Schmidt is not enough in float32
            entries.append(vector @ known.mT)
            vector = torch.baddbmm(vector, entries[-1], known, alpha=-1)
        entries.append(torch.linalg.vector_norm(vector, dim=2, keepdim=True))
        basis[:, used] = (vector / threshold(entries[-1], 10 * eps, math.inf))[:, 0]  # 0 after a breakdown
        if used == length or (used % 5 == 0 and residual.is_cpu):
            matrix = _hessenberg(torch.cat(entries, 2)[:, 0], used)
            weights = torch.linalg.pinv(matrix, rtol=10 * eps)[:, :, :1]
            misfit = matrix @ weights
            misfit[:, 0] -= 1
            if used == length or idle(norms(misfit) * size > tolerance):
                break
    return (weights.mT.to(basis.dtype).to(basis.device) @ basis[:, :used])[:, 0] * size[:, None], used


def _hessenberg(entries: Tensor, columns: int) -> Tensor:
    """``(B, columns + 1, columns)`` on the host and in float64, from the ``entries`` of ``_gmres_cycle``."""
    entries = (entries.cpu() if has_values(entries) else entries).double().nan_to_num()
    places = [row * columns + n for n in range(columns) for row in (*range(n + 1), *range(n + 2))]
    matrix = entries.new_zeros(len(entries), (columns + 1) * columns)
    matrix = matrix.index_add(1, torch.tensor(places, device=entries.device), entries)
    return matrix.view(-1, columns + 1, columns)


def _unit(b: Tensor) -> tuple[Tensor, Tensor]:
    """Each item at unit length (or zero), so that tolerances are relative and nothing underflows."""
    largest = peak(b.abs())
    b = b / largest.clamp_min(torch.finfo(b.dtype).tiny)
    length = per_item(norms(b), b)
    return b / length.clamp_min(floor(b)), largest * length


def idle(active: Tensor, *, wait: bool = True) -> bool:
    """Whether no item is active. Without ``wait``, that is known only on a CPU."""
    return (wait or active.device.type == "cpu") and has_values(active) and not greatest(active)[0]


def _worst(residual: Tensor) -> float:
    return greatest(norms(residual))[0] if has_values(residual) else 0.0
