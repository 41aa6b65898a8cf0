"""The problem, the one loop that runs every solver, and the ways to differentiate it."""

from ..autodiff import (
    Checkpointed,
    FixedPoint,
    GradientCheck,
    GradientMode,
    Implicit,
    Residuals,
    Truncated,
    Unrolled,
)
from ..autodiff import check_gradient as check_gradient
from ..legacy.modules import keep_old_modules
from ..problems import BlindProblem, Observation, Problem, SemiBlindProblem
from ..problems import Status as Status
from ..solvers.base import Solution, Solver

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

keep_old_modules(__name__)
