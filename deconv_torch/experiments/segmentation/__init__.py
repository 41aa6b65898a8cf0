"""Train a network through the TV segmentation layer."""

from .experiment import Config, run

__all__ = ["Config", "run"]
