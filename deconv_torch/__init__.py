"""Fast, differentiable deconvolution in PyTorch.

Names load on first use, so that the command line can answer before torch has been imported.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import DeconvolutionWarning, DivergenceError

if TYPE_CHECKING:
    from . import bilevel, core, datasets, io, metrics, nn, operators, psf, solvers, terms
    from .autodiff import check_gradient
    from .learned import load_model
    from .problems import Status
    from .tasks import (
        Result,
        blur,
        calibrate_psf,
        deconvolve,
        deconvolve_blind,
        deconvolve_multiframe,
        deconvolve_parametric,
        deconvolve_semiblind,
        deconvolve_zarr,
    )

__version__ = "0.2.0"
__all__ = [
    "DeconvolutionWarning",
    "DivergenceError",
    "Result",
    "Status",
    "bilevel",
    "blur",
    "calibrate_psf",
    "check_gradient",
    "core",
    "datasets",
    "deconvolve",
    "deconvolve_blind",
    "deconvolve_multiframe",
    "deconvolve_parametric",
    "deconvolve_semiblind",
    "deconvolve_zarr",
    "io",
    "load_model",
    "metrics",
    "nn",
    "operators",
    "psf",
    "solvers",
    "terms",
]

_SUBPACKAGES = ("bilevel", "core", "datasets", "io", "metrics", "nn", "operators", "psf", "solvers", "terms")
_HOMES = {"Status": "core", "check_gradient": "core", "load_model": "learned"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name in _SUBPACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES.get(name, 'tasks')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
