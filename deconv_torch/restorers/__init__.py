"""The methods that restore an image whose PSF is known. Each is a module that configures itself."""

from .auto import METHODS, AutoDeconvolution
from .base import Restorer
from .config import Config
from .options import Options
from .result import Restored
from .rule import one_method

__all__ = ["METHODS", "AutoDeconvolution", "Config", "Options", "Restored", "Restorer", "one_method"]
