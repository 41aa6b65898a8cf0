"""Training a model: data, the loop, checkpoints, logs, and sharing the work between processes."""

from .soap import SOAP

__all__ = ["SOAP"]
