"""Outer optimisers. Each sees only a reduced objective, which runs the inner solver, and a feasible set."""

from .ipiano import IPiano

__all__ = ["IPiano"]
