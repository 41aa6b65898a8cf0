"""An optimiser that gets a small network further than Adam in the same number of steps."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor


class SOAP(torch.optim.Optimizer):
    """Adam in the eigenbasis of the gradients' covariance along each axis of a weight.

    Vyas, Morwani, Zhao, Kwun, Shapira, Brandfonbrener, Janson and Kakade, "SOAP: Improving and Stabilizing
    Shampoo using Adam". A convolution has three axes: outputs, inputs and taps. Vectors get plain Adam.

    Args:
        lr: the learning rate.
        betas: the decay of the mean gradient, and of its square and covariances.
        refresh: the steps between eigendecompositions.
    """

    def __init__(
        self,
        params: Iterable[Tensor],
        lr: float = 3e-3,
        betas: Sequence[float] = (0.9, 0.99),
        refresh: int = 20,
    ) -> None:
        if not (lr > 0 and refresh >= 1 and len(betas) == 2 and all(0 <= beta < 1 for beta in betas)):
            raise ValueError(
                f"need lr > 0, two betas in [0, 1) and refresh ≥ 1; got {lr}, {betas}, {refresh}"
            )
        super().__init__(params, {"lr": lr, "betas": tuple(betas), "refresh": refresh})

    def step(self, closure: Callable[[], float] | None = None) -> Any:
        """Take one step, and return what ``closure`` does."""
        loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                for parameter in group["params"]:
                    if parameter.grad is not None:
                        gradient = parameter.grad.flatten(2) if parameter.ndim > 2 else parameter.grad
                        direction = _direction(gradient, self.state[parameter], group)
                        parameter.sub_(direction.reshape(parameter.shape), alpha=group["lr"])
        return loss


def _direction(gradient: Tensor, state: dict[str, Any], group: dict[str, Any]) -> Tensor:
    first, second = group["betas"]
    axes = range(gradient.ndim if gradient.ndim > 1 else 0)
    if not state:
        zeros = gradient.new_zeros(gradient.shape)
        state.update(count=0, mean=zeros, square=zeros.clone())
        for axis in axes:
            state[f"basis{axis}"] = gradient.new_ones(gradient.shape[axis]).diag()
            state[f"covariance{axis}"] = torch.zeros_like(state[f"basis{axis}"])
    count = state["count"] = state["count"] + 1
    bases = [state[f"basis{axis}"] for axis in axes]

    rotated = _rotate(gradient, bases)
    mean = state["mean"].lerp_(rotated, 1 - first) / (1 - first**count)
    square = state["square"].lerp_(rotated.square(), 1 - second) / (1 - second**count)
    direction = _rotate(mean / (square.sqrt() + 1e-8), [basis.T for basis in bases])

    for axis in axes:
        rows = gradient.movedim(axis, 0).flatten(1)
        state[f"covariance{axis}"].addmm_(rows, rows.T, beta=second, alpha=1 - second)
    if count % group["refresh"] == 0:
        turns = []
        for axis, old in enumerate(bases):
            new = torch.linalg.eigh(state[f"covariance{axis}"].double()).eigenvectors.to(old).contiguous()
            state[f"basis{axis}"] = new
            turns.append(old.T @ new)
        state["mean"] = _rotate(state["mean"], turns)
        state["square"] = _rotate(state["square"], [turn.square() for turn in turns])
    return direction


def _rotate(x: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Multiply each axis by its matrix. Each product moves the first axis last, so the order comes back."""
    for matrix in matrices:
        x = (x.flatten(1).T @ matrix).view(*x.shape[1:], -1)
    return x
