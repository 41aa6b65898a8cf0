"""Comparing a gradient with finite differences."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn


@dataclass(frozen=True)
class GradientCheck:
    """The outcome of ``check_gradient``; true if it passed.

    Attributes:
        errors: for each tensor, the relative error of its directional derivatives.
        tolerance: the largest error that passes.
    """

    errors: dict[str, float]
    tolerance: float

    def __bool__(self) -> bool:
        return all(error <= self.tolerance for error in self.errors.values())

    def __str__(self) -> str:
        return "\n".join(
            f"{name}: relative error {error:.1e} ({'ok' if error <= self.tolerance else 'too large'})"
            for name, error in self.errors.items()
        )


def check_gradient(
    function: Callable[[], Tensor],
    tensors: nn.Module | Mapping[str, Tensor] | Sequence[Tensor] | Tensor,
    *,
    tolerance: float = 1e-4,
    step: float = 1e-6,
    directions: int = 3,
) -> GradientCheck:
    """Compare the gradient of ``function()``, in whatever mode it solves, with central differences.

    For unit directions d it compares ⟨∇f, d⟩ with (f(t + h d) − f(t − h d)) / 2h. The first direction
    is the gradient's own and the rest are random. An output that is not a scalar is reduced by fixed
    random weights.

    Args:
        function: takes no arguments and builds its problem anew from ``tensors`` at each call.
        tensors: float64 leaves that require a gradient, or a module that has them as parameters. They
            are perturbed in place and put back.
        tolerance: the largest relative error that passes.
        step: h, relative to the tensor's root mean square.
        directions: the number of directions to try for each tensor.

    Returns:
        A ``core.GradientCheck``, which is true if every tensor passed. Printing it lists their errors.

    Raises:
        ValueError: there is no tensor, one is not a float64 leaf that requires a gradient, or the output is
            not float64.

    Example:
        >>> import torch
        >>> import deconv_torch as dt
        >>> image, psf = torch.eye(16, dtype=torch.float64), dt.psf.gaussian(1.0, size=5).double()
        >>> layer = dt.nn.TVDeconvolution(smoothing=0.01, iterations=10).double()
        >>> bool(dt.check_gradient(lambda: layer(image, psf), layer))
        True
    """
    named = _named(tensors)
    generator = torch.Generator().manual_seed(0)

    def random(like: Tensor) -> Tensor:
        return torch.randn(like.shape, generator=generator, dtype=torch.float64).to(like.device)

    output = function()
    if output.dtype != torch.float64:
        raise ValueError(f"the output is {output.dtype}: finite differences need every input in float64")
    weights = random(output)
    gradients = torch.autograd.grad((output * weights).sum(), list(named.values()), materialize_grads=True)
    noise = 100 * torch.finfo(torch.float64).eps * float((output.detach() * weights).abs().sum())

    errors = {}
    with torch.no_grad():
        for (name, tensor), gradient in zip(named.items(), gradients, strict=True):
            h = step * (float(tensor.square().mean().sqrt()) or 1.0)
            pairs = []
            for index in range(min(directions, tensor.numel())):
                direction = gradient if index == 0 and gradient.any() else random(tensor)
                direction = direction / direction.norm()
                ahead, behind = (_perturbed(function, tensor, s * h * direction) for s in (1, -1))
                pairs.append([(gradient * direction).sum(), ((ahead - behind) * weights).sum() / (2 * h)])
            claimed, measured = torch.tensor(pairs).T
            # Differences within rounding of the output say nothing about a gradient that is zero.
            excess = max(float((claimed - measured).norm()) - noise / h, 0.0)
            errors[name] = excess / max(float(measured.norm()), noise / h, 1e-300)
    return GradientCheck(errors, tolerance)


def _perturbed(function: Callable[[], Tensor], tensor: Tensor, change: Tensor) -> Tensor:
    saved = tensor.clone()
    try:
        tensor.add_(change)
        return function().clone()
    finally:
        tensor.copy_(saved)


def _named(tensors: nn.Module | Mapping[str, Tensor] | Sequence[Tensor] | Tensor) -> dict[str, Tensor]:
    if isinstance(tensors, nn.Module):
        named: dict[str, Tensor] = {name: p for name, p in tensors.named_parameters() if p.requires_grad}
    elif isinstance(tensors, Mapping):
        named = dict(tensors)
    else:
        listed = [tensors] if isinstance(tensors, Tensor) else tensors
        named = {f"tensor {i}": tensor for i, tensor in enumerate(listed)}
    if not named:
        raise ValueError("there is no tensor to check")
    for name, tensor in named.items():
        if tensor.dtype != torch.float64:
            raise ValueError(f"{name} is {tensor.dtype}: finite differences need float64, so call .double()")
        if not (tensor.is_leaf and tensor.requires_grad):
            raise ValueError(f"{name} must be a leaf that requires a gradient")
    return named
