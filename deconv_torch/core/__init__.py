"""The problem, the one loop that runs every solver, and the ways to differentiate it."""

from .blind import BlindProblem
from .check import GradientCheck
from .check import check_gradient as check_gradient
from .implicit import FixedPoint, Implicit
from .loop import Status as Status
from .modes import Checkpointed, GradientMode, Residuals, Truncated, Unrolled
from .observation import Observation
from .problem import Problem
from .semiblind import SemiBlindProblem
from .solver import Solution, Solver

__all__ = [
    "BlindProblem",
    "Checkpointed",
    "FixedPoint",
    "GradientCheck",
    "GradientMode",
    "Implicit",
    "Observation",
    "Problem",
    "Residuals",
    "SemiBlindProblem",
    "Solution",
    "Solver",
    "Truncated",
    "Unrolled",
]
