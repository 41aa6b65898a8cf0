"""What every experiment is given and returns, and how one runs in parts."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, TypeVar

import torch
from matplotlib.figure import Figure

from ..progress import Report, shared


@dataclass
class ExperimentConfig:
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


def require_positive(config: object, *keys: str, within: str = "") -> None:
    """Refuse a value at one of these dotted ``keys`` that is not above zero. ``None`` passes.

    A list must hold positive numbers, and at least one. ``within`` goes before a key in the message.
    """
    for key in keys:
        value = attrgetter(key)(config)
        if value is not None and not (min(value, default=0) if isinstance(value, list) else value) > 0:
            raise ValueError(f"{within}{key} must be positive; got {value}")


Config = TypeVar("Config", bound=ExperimentConfig)


def run_parts(
    parts: Mapping[str, Callable[[Config, Report | None], Findings]],
    chosen: Sequence[str],
    config: Config,
    report: Report | None,
) -> Findings:
    """Run the ``chosen`` parts and join their findings. None depends on whether another runs."""
    if not chosen or not set(chosen) <= set(parts):
        raise ValueError(f"parts must list some of {', '.join(parts)}; got {list(chosen)}")
    found = []
    for name, share in shared([name for name in parts if name in chosen], report):
        torch.manual_seed(config.seed)
        found.append(parts[name](config, share))
    return Findings(
        {key: value for part in found for key, value in part.metrics.items()},
        {key: value for part in found for key, value in part.figures.items()},
        [line for part in found for line in part.summary],
    )
