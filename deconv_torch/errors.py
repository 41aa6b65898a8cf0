"""What the package raises and warns, beside ``ValueError`` and ``TypeError`` for bad input."""


class DivergenceError(RuntimeError):
    """A solver's iterates grew without bound or stopped being finite."""


class DeconvolutionWarning(UserWarning):
    """The call finished, but its input or its result deserves a second look."""
