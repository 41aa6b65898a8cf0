"""Step sizes and distances, as solvers take them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor, nn

from ..backend.batch import per_item
from ..backend.internals import greatest, has_values
from ..errors import DivergenceError
from ..operators.base import total
from ..problems import Problem
from ..terms import Distance, Euclidean, Term
from ..terms.base import Scalar, like
from .base import CHECKING


class Tuning(NamedTuple):
    """The constants of automatic penalties and steps, which the splitting solvers share."""

    absent_prior: float = 0.01  # without a prior, this share of the data's curvature stands in; set by hand
    step_limit: float = 20.0  # a schedule's or an entropy's longest step, over the stable one; set by hand
    dual_scale: float = 1.5  # ``PrimalDual`` does best with ADMM's penalties divided by this; set by hand
    dual_margin: float = 0.01  # the share by which it keeps within its bound on the steps; set by hand


TUNING = Tuning()


class Setting(nn.Module):
    """A positive step or penalty: automatic (``None``), a number, a tensor, or a module that returns one."""

    def __init__(self, name: str, given: Scalar | nn.Module | None) -> None:
        super().__init__()
        if isinstance(given, (int, float)) and not 0 < given < math.inf:
            raise ValueError(f"{name} must be positive and finite; got {given}")
        self.given = given

    def value(self, reference: Tensor) -> Tensor | None:
        """The setting, to broadcast against ``reference``; ``None`` if it is automatic."""
        given = self.given() if isinstance(self.given, nn.Module) else self.given
        return None if given is None else like(given, reference)

    def schedule(self, reference: Tensor) -> Tensor | None:
        """The setting as ``(n,)``, an entry for each iteration; the last one repeats."""
        value = self.value(reference)
        return None if value is None else value.flatten()

    def extra_repr(self) -> str:
        return "automatic" if self.given is None else str(self.given) if isinstance(self.given, float) else ""


def penalties(terms: Sequence[Term], scale: Tensor, given: Tensor | None = None) -> list[Tensor]:
    """The penalty, or dual step, of each term. The first is the data term; ``given`` sets the others.

    The data term's is the geometric mean of its own curvature, which suits the observed pixels, and the
    priors', which suits an unobserved margin, but no more than its own.
    """
    own = terms[0].stiffness(scale)
    priors = [(term.stiffness(scale) if given is None else given).clamp_min(1e-12) for term in terms[1:]]
    margin = total(priors or [TUNING.absent_prior * own]).minimum(own)
    return [(own * margin).clamp_min(1e-24).sqrt(), *priors]


def scheduled(steps: Tensor, taken: Tensor, reference: Tensor) -> Tensor:
    """The step of each batch item, from a schedule ``(B or 1, n)`` and the iteration counts ``(B,)``."""
    index = taken.clamp_max(steps.shape[1] - 1)[:, None]
    return per_item(steps.expand(taken.shape[0], -1).gather(1, index), reference)


def check_steps(steps: Tensor, lipschitz: Tensor, distance: Distance) -> None:
    """Refuse steps that cannot converge: under a constraint they would oscillate, not overflow."""
    if not (has_values(steps) and CHECKING.get()):
        return
    shortest, longest, stiffest = greatest(-steps, steps, lipschitz)
    stable = 1 / max(stiffest, 1e-30)
    if not shortest < 0:
        raise ValueError(f"a step must be positive; got {-shortest:g}. Learn it through nn.Positive")
    # One Euclidean step diverges above 2/L. A schedule may pass that briefly, and an entropy damps it.
    limit = 2 if steps.numel() == 1 and isinstance(distance, Euclidean) else TUNING.step_limit
    if longest > limit * stable:
        raise DivergenceError(
            f"the step is too large: {longest / stable:.3g} times the stable step of {stable:.3g}"
        )


def choose_distance(distance: str | Distance, problem: Problem) -> Distance:
    """The distance of this name that keeps iterates in the problem's feasible set."""
    if isinstance(distance, Distance):
        return distance
    if distance == "euclidean":
        return Euclidean(problem.project if problem.restricted else None)
    if distance != "entropy":
        raise ValueError(f'distance must be "euclidean", "entropy" or a Distance; got {distance!r}')
    if problem.constraint is None:
        raise ValueError("an entropy needs a constraint: NonNegative, Box or Simplex")
    return problem.constraint.entropy(problem.initial)
