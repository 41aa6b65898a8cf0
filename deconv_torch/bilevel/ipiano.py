"""The inertial proximal algorithm iPiano."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..errors import DivergenceError, warn
from ..terms import Constraint

Prox = Callable[[Tensor, float], Tensor]


class Tuning(NamedTuple):
    """The constants of ``IPiano``."""

    step: float = 1.99  # α Λ / (1 − β); just below the 2 at which iPiano ceases to converge
    first_step: float = 0.1  # the first trial's length, as a share of ‖θ‖; set by hand
    trials: int = 30  # values of Λ that a step tries; set by hand
    relief: float = 1.5  # Λ is divided by this after a step; set by hand


TUNING = Tuning()


class IPiano(torch.optim.Optimizer):
    """Minimises L(θ) + ℓ(θ), for a smooth L that need not be convex and an ℓ with a prox::

        θ⁺ = prox_αℓ(θ − α ∇L(θ) + β (θ − θ⁻)),    α = 1.99 (1 − β) / Λ

    Equation (5) of Ochs, Ranftl, Brox and Pock, "Techniques for Gradient Based Bilevel Optimization with
    Nonsmooth Lower Level Problems". Backtracking doubles Λ until L(θ⁺) ≤ L(θ) + ⟨∇L, θ⁺ − θ⟩ + ½Λ‖θ⁺ − θ‖²,
    and lowers it again after each step. Use it like ``torch.optim.LBFGS``, with ``step(closure)``. It
    compares losses, so it is a poor choice for random mini-batches.

    Args:
        params: tensors, or groups of them, each of which may have its own ``inertia`` and ``prox``.
        inertia: β, from 0 up to 1; the default is set by hand.
        prox: a ``Constraint``, or a function ``prox(θ, α)``.
        lipschitz: the first Λ. Unless given, the first trial step is a tenth of ‖θ‖ long.

    Raises:
        ValueError: ``inertia`` or ``lipschitz`` is out of range.
    """

    def __init__(
        self,
        params: ParamsT,
        *,
        inertia: float = 0.5,
        prox: Constraint | Prox | None = None,
        lipschitz: float | None = None,
    ) -> None:
        if not 0 <= inertia < 1:
            raise ValueError(f"inertia must be from 0 up to 1; got {inertia}")
        if lipschitz is not None and not 0 < lipschitz < math.inf:
            raise ValueError(f"lipschitz must be positive and finite; got {lipschitz}")
        super().__init__(params, {"inertia": inertia, "prox": prox, "lipschitz": lipschitz})

    def state_dict(self) -> dict[str, Any]:
        """The state without the proxes, which are code; ``load_state_dict`` keeps the optimiser's own."""
        state = super().state_dict()
        for group in state["param_groups"]:
            del group["prox"]
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        proxes = [group["prox"] for group in self.param_groups]
        super().load_state_dict(state_dict)
        for group, prox in zip(self.param_groups, proxes, strict=True):
            group["prox"] = prox

    def step(self, closure: Callable[[], Tensor]) -> Tensor:  # type: ignore[override]
        """Take one step and return the loss before it.

        Args:
            closure: as for ``torch.optim.LBFGS``: it computes the loss, calls ``backward`` and returns it.

        Raises:
            ValueError: no parameter has a gradient.
            DivergenceError: the loss is not finite.
        """
        loss = self._evaluate(closure)
        if not loss.isfinite():
            raise DivergenceError("the loss is not finite")
        entries = [
            (group, p, p.detach().clone(), p.grad.clone())
            for group in self.param_groups
            for p in group["params"]
            if p.grad is not None
        ]
        if not entries:
            raise ValueError("no parameter has a gradient: the closure must call backward()")
        size = math.hypot(*(float(start.norm()) for _, _, start, _ in entries))
        slope = math.hypot(*(float(gradient.norm()) for *_, gradient in entries))
        lipschitz = self.param_groups[0]["lipschitz"] or slope / (TUNING.first_step * (size or 1)) or 1.0

        rounding = 10 * torch.finfo(loss.dtype).eps * abs(float(loss))
        for _ in range(TUNING.trials):
            bound = float(loss) + sum(self._move(*entry, lipschitz) for entry in entries)
            try:
                trial = float(self._evaluate(closure))
            except DivergenceError:
                trial = math.inf
            if trial <= bound + rounding:
                # At rest on a constraint every step passes, and would grow until rounding broke the prox.
                moved = bound < float(loss) - rounding
                self.param_groups[0]["lipschitz"] = lipschitz / TUNING.relief if moved else lipschitz
                break
            lipschitz *= 2
        else:
            warn("no step lowers the loss as its gradient promises: it is noisy, or the gradient is inexact")
            for _, parameter, start, _ in entries:
                parameter.detach().copy_(start)
        for _, parameter, start, _ in entries:
            self.state[parameter]["previous"] = start
        return loss

    def _evaluate(self, closure: Callable[[], Tensor]) -> Tensor:
        self.zero_grad()
        with torch.enable_grad():
            return closure().detach()

    @torch.no_grad()
    def _move(
        self, group: dict[str, Any], parameter: Tensor, start: Tensor, gradient: Tensor, lipschitz: float
    ) -> float:
        """Set ``parameter`` to its trial value, and return its share of the bound on the loss."""
        inertia, prox = group["inertia"], group["prox"]
        step = TUNING.step * (1 - inertia) / lipschitz
        trial = start - step * gradient + inertia * (start - self.state[parameter].get("previous", start))
        if prox is not None:
            trial = prox.project(trial) if isinstance(prox, Constraint) else prox(trial, step)
        parameter.copy_(trial)
        stride = trial - start
        return float((stride * (gradient + 0.5 * lipschitz * stride)).sum())
