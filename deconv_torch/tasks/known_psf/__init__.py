"""Deconvolution with a known PSF."""

from .stored import deconvolve_zarr
from .task import deconvolve

__all__ = ["deconvolve", "deconvolve_zarr"]
