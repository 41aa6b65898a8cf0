"""What the experiments that train a network share: starting a run, or resuming it."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch

from ..training.checkpoint import Run
from ..training.loop import Schedule
from ..training.screening import Pictures
from .base import ExperimentConfig, require_positive
from .configuration import build

# These keys may change when a run resumes.
_FREE = (
    *("output_dir", "resume", "device", "data.root", "data.blurred", "validation.root", "steps", "interval"),
    *("trainer.steps", "trainer.interval", "trainer.workers", "trainer.tensorboard"),
)
# Without an interval, a run has about this many rows in its log.
_ROWS = 30


@dataclass(kw_only=True)
class TrainingConfig(ExperimentConfig):
    """The keys of every experiment that trains a network."""

    optimizer: dict[str, Any]
    resume: bool = False

    def start(self, model: torch.nn.Module, schedule: Schedule, export: Callable[[Path], None]) -> Run:
        """A new run of ``model``, which must be on its device. With ``resume`` it is the saved run."""
        if self.optimizer.get("_target_") == "deconv_torch.bilevel.IPiano":
            raise ValueError(
                "optimizer=ipiano searches along one fixed loss; for changing batches use soap or adam"
            )
        keys: dict[str, Any] = {}
        for key, value in asdict(self).items():
            keys |= {f"{key}.{k}": v for k, v in value.items()} if isinstance(value, dict) else {key: value}
        fixed = {key: value for key, value in keys.items() if key not in _FREE}
        scaler = torch.GradScaler(torch.device(self.device).type, enabled=schedule.precision == "float16")
        optimizer, folder = build(self.optimizer, model.parameters()), Path(self.output_dir)
        run = Run(model, optimizer, folder, export, fixed, scaler)
        if self.resume:
            run.resume()
        if run.step > schedule.steps:
            key = "steps" if "steps" in keys else "trainer.steps"
            raise ValueError(f"{folder} has been trained for {run.step} steps, past {key}={schedule.steps}")
        return run


@dataclass(kw_only=True)
class SmallNetworkConfig(TrainingConfig):
    """The keys that ``train_sensor`` and ``train_psf_search`` share."""

    data: Pictures
    steps: int
    batch: int
    interval: int | None = None

    def schedule(self, *, warmup: int = 0, clip: float | None = None) -> Schedule:
        """A learning rate that falls evenly to zero."""
        require_positive(self, "steps", "batch", "interval")
        interval = self.interval or -(-self.steps // _ROWS)
        return Schedule(steps=self.steps, warmup=warmup, clip=clip, interval=interval)
