"""What torch is doing to a tensor, and all that this package takes from torch's private interfaces.

Each private name has a public fallback, which serves if a release of torch lacks it.
"""

import importlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.autograd.forward_ad import make_dual, unpack_dual

Function = TypeVar("Function", bound=Callable[..., Any])


def private(module: str, name: str) -> Any:
    """A name of torch's that may be gone, or ``None``."""
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None


_is_fake = private("torch._subclasses.fake_tensor", "is_fake")
_transforms_active = private("torch._C", "_are_functorch_transforms_active")


def unwrapped(x: Tensor) -> Tensor:
    """``x`` without the wrappers of ``torch.func``, with the axes of any ``vmap``. It is only to be read."""
    return torch.func.debug_unwrap(x)


def as_numpy(x: Tensor) -> NDArray[Any]:
    """The values of ``x`` on the host, to be read only. It also works within ``torch.func``."""
    x = x.detach().cpu()
    return np.array(unwrapped(x).tolist()) if transforming() else x.numpy()


def greatest(*tensors: Tensor) -> list[float]:
    """The greatest value of each, also over the axes of any ``vmap``, in one wait for the device."""
    if transforming():
        return [unwrapped(x).max().item() for x in tensors]
    values: list[float] = torch.stack([x.detach().max() for x in tensors]).tolist()
    return values


def has_values(x: Tensor) -> bool:
    """False while torch traces a graph, and for meta tensors: there is a shape and nothing to read."""
    if torch.compiler.is_compiling():
        return False
    x = unwrapped(x)
    return not (x.is_meta or (_is_fake(x) if _is_fake else type(x).__name__ == "FakeTensor"))


def is_vmapped(x: Tensor) -> bool:
    """Whether ``x`` stands for many tensors, under ``torch.vmap``."""
    return not torch.compiler.is_compiling() and unwrapped(x).ndim > x.ndim


def tracked(x: Tensor) -> bool:
    """Whether autograd, in either direction, or a transform such as ``vmap`` follows ``x``."""
    return (x.requires_grad and torch.is_grad_enabled()) or unwrapped(x) is not x or has_tangent(x)


def has_tangent(x: Tensor) -> bool:
    """Whether ``x`` is a dual tensor of ``torch.autograd.forward_ad``."""
    return unpack_dual(x).tangent is not None


class _Probe(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any) -> None:
        return None


def transforming() -> bool:
    """Whether this runs within a transform of ``torch.func``."""
    if _transforms_active:
        return bool(_transforms_active())
    try:
        _Probe.apply()  # transforms refuse a function that has no ``setup_context``
    except RuntimeError:
        return True
    return False


def differentiating_forward() -> bool:
    """Whether forward-mode derivatives may be under way, which ``no_grad`` does not stop."""
    if torch.compiler.is_compiling():
        return False
    if (level := private("torch.autograd.forward_ad", "_current_level")) is not None:
        return bool(level >= 0)
    try:
        make_dual(torch.zeros(()), torch.zeros(()))
    except RuntimeError:
        return False
    return True


def inductor() -> Any:
    """Inductor as a function of a graph and its inputs. Without it, kernels go through ``torch.compile``."""
    lookup = private("torch._dynamo", "lookup_backend")
    return lookup and lookup("inductor")


@contextmanager
def general_kernels() -> Iterator[None]:
    """Let a function have many kernels, and let sides that are equal now differ later.

    Without these settings, torch compiles more often, and gives up sooner.
    """
    settings = (
        ("torch._dynamo", "config", "recompile_limit", 64),
        ("torch.fx.experimental", "_config", "use_duck_shape", False),
    )
    with ExitStack() as stack:
        for module, name, key, value in settings:
            if hasattr(config := private(module, name), key):
                stack.enter_context(config.patch(**{key: value}))
        yield


def compiler_failed(error: Exception) -> bool:
    """Whether ``error`` came from generating code, and not from tracing. If unknown, it counts as tracing."""
    return isinstance(error, private("torch._dynamo.exc", "ShortenTraceback") or ())


def constant_in_graphs(function: Function) -> Function:
    """``torch.compiler.assume_constant_result``, without the second that it takes to import the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


@constant_in_graphs
def exporting() -> bool:
    """``torch.compiler.is_exporting``. Traced directly, torch 2.8 takes it for true in any graph."""
    return torch.compiler.is_exporting()


_key_guard = private("torch._C", "_SetExcludeDispatchKeyGuard")
_keys = private("torch._C", "DispatchKey")
EAGER_IN_OPERATORS = _key_guard is not None and _keys is not None
"""Whether ``as_outside_operators`` works. If not, layers are traced."""


@contextmanager
def as_outside_operators() -> Iterator[None]:
    """In a custom operator, turn autograd on again, and the lazy ``conj`` that dispatch modes turn off."""
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        for key in _keys.Conjugate, _keys.Negative, _keys.ZeroTensor, _keys.ADInplaceOrView:
            stack.enter_context(_key_guard(key, False))
        yield
