"""What the package raises and warns, beside ``ValueError`` and ``TypeError`` for bad input."""

import inspect
import warnings


class DivergenceError(RuntimeError):
    """A solver's iterates grew without bound or stopped being finite."""


class DeconvolutionWarning(UserWarning):
    """The call finished, but its input or its result deserves a second look."""


def warn(message: str) -> None:
    """Issue a ``DeconvolutionWarning`` that points at the first line outside this package and torch."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in (__package__, "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DeconvolutionWarning, stacklevel=level)
