"""Experiments that Hydra configures.

An experiment is two files: ``configs/experiment/NAME.yaml`` with its values, and ``NAME.py`` here, with a
dataclass ``Config(Settings)`` that gives their types and a function ``run(config, report) -> Findings``.
"""

from .base import Findings, Settings

__all__ = ["Findings", "Settings"]
