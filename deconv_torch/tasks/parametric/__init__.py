"""Deconvolution with a PSF that is known but for a few parameters."""

from .task import deconvolve_parametric

__all__ = ["deconvolve_parametric"]
