"""Trainable models, their files, and the weights that ship for ``method="learned"``."""

from .files import load_model
from .models import Model

__all__ = ["Model", "load_model"]
