"""Measurements of an image: its valid pixels, its sensor, its spectrum, and its shift from another."""

from .measurement import Measurement, magnitude
from .noise import noise_level
from .survey import Survey

__all__ = ["Measurement", "Survey", "magnitude", "noise_level"]
