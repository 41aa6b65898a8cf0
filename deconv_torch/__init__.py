"""Fast, differentiable deconvolution in PyTorch.

Names load on first use, so that the command line can answer before torch has been imported.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import DeconvolutionWarning, DivergenceError

if TYPE_CHECKING:
    from . import bilevel, core, datasets, io, metrics, nn, operators, psf, solvers, terms
    from .core import Status, check_gradient
    from .tasks import Result, blur, deconvolve, deconvolve_blind

__version__ = "0.1.0"
__all__ = [
    "DeconvolutionWarning",
    "DivergenceError",
    "Result",
    "Status",
    "bilevel",
    "blur",
    "check_gradient",
    "core",
    "datasets",
    "deconvolve",
    "deconvolve_blind",
    "io",
    "metrics",
    "nn",
    "operators",
    "psf",
    "solvers",
    "terms",
]

_SUBPACKAGES = ("bilevel", "core", "datasets", "io", "metrics", "nn", "operators", "psf", "solvers", "terms")
_HOMES = {"Status": "core", "check_gradient": "core"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name in _SUBPACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES.get(name, 'tasks')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
