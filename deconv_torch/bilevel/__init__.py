"""Outer optimisers. Each sees only a reduced objective, which runs the inner solver, and a feasible set."""

from .gauss_newton import GaussNewton
from .implicit_filtering import ImplicitFiltering
from .ipiano import IPiano
from .projected_gradient import HybridProjectedGradient, ProjectedGradient
from .variable_projection import VariableProjection

__all__ = [
    "GaussNewton",
    "HybridProjectedGradient",
    "IPiano",
    "ImplicitFiltering",
    "ProjectedGradient",
    "VariableProjection",
]
