"""Blind deconvolution of several frames of one scene."""

from .task import MultiframeResult, deconvolve_multiframe

__all__ = ["MultiframeResult", "deconvolve_multiframe"]
