"""The backward pass of ADMM's step, written out by hand. It makes training 1.3 times as fast.

It applies if every split has a ``Shrinkage`` and exactly one of them is local, as in TV deconvolution.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from ..backend.fusion import fusable
from ..operators import Field
from ..operators.base import reusable
from ..operators.fourier import irfft, multiplicity, rfft

if TYPE_CHECKING:
    from .admm import ADMMState, Plan, Split

Splits = tuple["Split", ...]
Fields = tuple[Field, ...]


class Factors(NamedTuple):
    """The conjugates of the plan's transfers and of minus its gains, and each frequency's multiplicity."""

    transfers: Field
    gains: Field
    multiplicity: Tensor


def prepare(spectral: Splits, local: Splits, transfers: Field, gains: Field, x: Tensor) -> Factors | None:
    """The factors of the backward pass, or ``None`` if it does not apply or no gradient is being taken."""
    applies = len(local) == 1 and all(split.shrinkage is not None for split in spectral + local)
    if not applies or not torch.is_grad_enabled() or torch.compiler.is_compiling():
        return None
    conjugates = tuple(transfer.detach().conj().resolve_conj() for transfer in transfers)
    return Factors(conjugates, tuple(-gain.detach().conj() for gain in gains), multiplicity(x.shape[-1], x))


def step_and_save(plan: "Plan", state: "ADMMState") -> tuple["ADMMState", Any]:
    """ADMM's step, and the values that ``step_back`` needs, which the plain step overwrites."""
    carry, sides, shrunk = _update_splits(plan.spectral + plan.local, plan.relaxation, state)
    spectrum, parts, grid = plan.constant, tuple(rfft(side) for side in sides), state.x.shape[2:]
    for gain, part in zip(plan.gains, parts, strict=True):
        spectrum = torch.addcmul(spectrum, gain, part)
    blurred = tuple(irfft(spectrum * transfer, grid, divided=True) for transfer in plan.transfers)
    x = irfft(spectrum, grid, divided=True)
    return state._replace(x=x, blurred=blurred, carry=carry), (shrunk, spectrum, parts)


@fusable
def _update_splits(splits: Splits, relaxation: float, state: "ADMMState") -> tuple[Fields, Field, Fields]:
    """The next carry, the right-hand sides, and what each shrinkage saves."""
    operator, carried, differences, saved = splits[-1].term.operator, [], [], []
    fields = [(image,) for image in state.blurred] + [operator(state.x)]
    for split, field, old in zip(splits, fields, state.carry, strict=True):
        assert split.shrinkage is not None
        v = tuple(torch.add(w, c, alpha=relaxation) for w, c in zip(old, field, strict=True))
        u, kept = split.shrinkage.apply(v)
        carry = [torch.lerp(a, b, 1 - relaxation, out=reusable(a, b)) for a, b in zip(u, v, strict=True)]
        carried.append(tuple(carry))
        differences.append(tuple(torch.lerp(a, b, 2 / relaxation) for a, b in zip(v, carry, strict=True)))
        saved.append(kept)
    sides = (*(field[0] for field in differences[:-1]), operator.adjoint(differences[-1]))
    return tuple(carried), sides, tuple(saved)


def step_back(plan: "Plan", saved: Any, cotangent: "ADMMState") -> tuple[Any, Any]:
    """The gradients in the plan and in the state, from a cotangent of the next state."""
    assert plan.adjoint is not None
    (shrunk, spectrum, parts), grid = saved, cotangent.x.shape[2:]
    adjoints, adjoint_gains, copies = plan.adjoint
    whole, blurred = rfft(cotangent.x), [rfft(image) for image in cotangent.blurred]
    for adjoint, part in zip(adjoints, blurred, strict=True):
        whole = torch.addcmul(whole, adjoint, part)
    sides = tuple(irfft(whole * gain, grid, divided=True) for gain in adjoint_gains)
    splits = plan.spectral + plan.local
    trained = any(x.requires_grad for split in splits for x in (split.shrinkage or ())[:2])
    state, shrinkages = _update_splits_back(splits, plan.relaxation, trained, shrunk, sides, cotangent.carry)

    transfers = gains = constant = None
    if any(transfer.requires_grad for transfer in plan.transfers):
        transfers = [spectrum.conj() * part * copies for part in blurred]
    if any(x.requires_grad for x in (plan.constant, *plan.gains)):
        constant = whole * copies
        gains = [part.conj() * constant for part in parts]
    *spectral, local = ((None, None, None, gradient) for gradient in shrinkages)
    return (None, spectral, [local], transfers, gains, constant, None, None), state


@fusable
def _update_splits_back(
    splits: Splits, relaxation: float, trained: bool, saved: Fields, sides: Field, carry: Fields
) -> tuple[tuple[Tensor, Field, Fields], tuple[Any, ...]]:
    """The gradients in the state and the shrinkages, from cotangents of the carry and of minus the sides."""
    operator, fields, gradients = splits[-1].term.operator, [], []
    differences = [*((side,) for side in sides[:-1]), operator(sides[-1])]
    for split, kept, field, old in zip(splits, saved, differences, carry, strict=True):
        assert split.shrinkage is not None
        pairs = list(zip(old, field, strict=True))
        through = tuple(torch.add(c, n, alpha=-2 / relaxation) for c, n in pairs)
        past = tuple(torch.add(n, c, alpha=1 - relaxation) for c, n in pairs)
        v, gradient = split.shrinkage.transpose(kept, through, relaxation, past, trained)
        fields.append(v)
        gradients.append(gradient)
    x, blurred = operator.adjoint(fields[-1]), tuple(relaxation * field[0] for field in fields[:-1])
    return (relaxation * x, blurred, tuple(fields)), tuple(gradients)
