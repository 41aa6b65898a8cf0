"""All that a run needs to go on: ``checkpoint.json``, and the safetensors file of the step that it names.

The JSON is written last and the older tensors are deleted after that, so a whole pair exists at every moment.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..learned.files import fill, read_record, read_tensors, write_record, write_tensors
from .logs import write_csv

RECORD, LOG = "checkpoint.json", "log.csv"


@dataclass
class Run:
    """The state of training.

    Attributes:
        folder: for its logs and checkpoints. A run without one writes nothing.
        export: writes the model into the folder, in the form in which it is loaded for use.
        config: the settings that decide the weights; a checkpoint made under others is refused.
        history: a row for each validation.
    """

    model: nn.Module
    optimizer: torch.optim.Optimizer
    folder: Path | None = None
    export: Callable[[Path], None] = lambda folder: None
    config: dict[str, Any] = field(default_factory=dict)
    scaler: torch.GradScaler = field(default_factory=lambda: torch.GradScaler("cpu", enabled=False))
    step: int = 0
    history: list[dict[str, float]] = field(default_factory=list)

    def save(self) -> None:
        """Write a checkpoint, the model as it now is, and the log."""
        folder = self.folder
        assert folder is not None
        tensors = {f"model.{name}": value for name, value in self.model.state_dict().items()}
        numbers: dict[str, Any] = {}
        for index, state in self.optimizer.state_dict()["state"].items():
            for name, value in state.items():
                (tensors if isinstance(value, Tensor) else numbers)[f"optimizer.{index}.{name}"] = value
        record = {"step": self.step, "config": self.config, "history": self.history}
        write_tensors(self._tensors(folder), tensors)
        self.export(folder)
        write_csv(folder / LOG, list(self.history[-1]), self.history)
        write_record(folder / RECORD, record | {"scaler": self.scaler.state_dict(), "numbers": numbers})
        for stale in set(folder.glob("checkpoint-*.safetensors")) - {self._tensors(folder)}:
            stale.unlink()

    def resume(self) -> None:
        """Take up the checkpoint in the folder, if there is one."""
        if (folder := self.folder) is None or not (folder / RECORD).exists():
            return
        record = read_record(folder / RECORD)
        try:
            keys = self.config | record["config"]
            if changed := [key for key in keys if record["config"].get(key) != self.config.get(key)]:
                key = max(changed, key=lambda key: key.endswith("._target_"))
                raise ValueError(
                    f"{folder} holds a run with {key}={record['config'].get(key)}, not "
                    f"{self.config.get(key)}; restore that to resume it, or choose another output_dir"
                )
            self.step, self.history = int(record["step"]), list(record["history"])
            weights: dict[str, Tensor] = {}
            moments: dict[int, dict[str, Any]] = {}
            for key, value in (read_tensors(self._tensors(folder)) | record["numbers"]).items():
                owner, _, name = key.partition(".")
                if owner == "model":
                    weights[name] = value
                else:
                    index, _, name = name.partition(".")
                    moments.setdefault(int(index), {})[name] = value
            fill(self.model, weights, self._tensors(folder))
            self.optimizer.load_state_dict(self.optimizer.state_dict() | {"state": moments})
            if record["scaler"]:
                self.scaler.load_state_dict(record["scaler"])
        except (AttributeError, KeyError, TypeError) as error:
            raise ValueError(f"{folder / RECORD}: not a checkpoint: {error!r}") from error

    def _tensors(self, folder: Path) -> Path:
        return folder / f"checkpoint-{self.step:07d}.safetensors"
