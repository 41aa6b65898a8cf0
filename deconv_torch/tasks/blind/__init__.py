"""Deconvolution with an unknown PSF."""

from .task import deconvolve_blind

__all__ = ["deconvolve_blind"]
