"""Calibration of a PSF from a capture and a reference."""

from .task import calibrate_psf

__all__ = ["calibrate_psf"]
