"""Deconvolution with a PSF that was measured with noise."""

from .task import deconvolve_semiblind

__all__ = ["deconvolve_semiblind"]
