"""What every experiment is given, and what it returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure


@dataclass
class Settings:
    """The keys of every config. ``output_dir`` exists by the time an experiment runs."""

    format_version: int
    experiment: str
    output_dir: str
    seed: int
    device: str


@dataclass(frozen=True)
class Findings:
    """The outcome of an experiment.

    Attributes:
        metrics: plain numbers, strings, lists and dictionaries, for ``metrics.json``.
        figures: each is saved as ``NAME.png``.
        summary: a few lines for the terminal.
    """

    metrics: Mapping[str, Any]
    figures: Mapping[str, Figure]
    summary: Sequence[str]


def require_positive(**values: float) -> None:
    """Refuse, by its key, a setting that is not above zero."""
    for key, value in values.items():
        if not value > 0:
            raise ValueError(f"{key} must be positive; got {value}")
