"""The ways to differentiate a solver's result."""

from .check import GradientCheck, check_gradient
from .implicit import FixedPoint, Implicit
from .modes import Checkpointed, GradientMode, Residuals, Truncated, Unrolled

__all__ = [
    "Checkpointed",
    "FixedPoint",
    "GradientCheck",
    "GradientMode",
    "Implicit",
    "Residuals",
    "Truncated",
    "Unrolled",
    "check_gradient",
]
