"""Linear operators on ``(B, C, *grid)`` tensors, and the grid that carries a boundary model."""

from .base import Field, Identity, Operator
from .convolution import Blur, Convolution
from .domain import Domain
from .stencils import FilterBank, Gradient

__all__ = ["Blur", "Convolution", "Domain", "Field", "FilterBank", "Gradient", "Identity", "Operator"]
