"""Experiments that Hydra configures.

An experiment is two files. ``configs/experiment/NAME.yaml`` has its values. ``NAME.py`` here has a dataclass
``Config(ExperimentConfig)`` that gives their types, and a function ``run(config, report) -> Findings``.
"""

from .base import ExperimentConfig, Findings

__all__ = ["ExperimentConfig", "Findings"]
