"""One function for each job. A task wires a problem to a solver and picks defaults from the data."""

from .blind import deconvolve_blind
from .blurring import blur
from .known_psf import deconvolve
from .result import Result

__all__ = ["Result", "blur", "deconvolve", "deconvolve_blind"]
