"""The folder of a run, whose config, weights and metrics always belong together."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Self

from .. import io
from ..learned.files import BEFORE_SAVING, SEARCH_FILE, SENSOR_FILE
from ..training.checkpoint import LOG, RECORD
from . import figures
from .base import Findings

# Each file comes before those that it describes, so that a kill while they are removed leaves no false pair.
_FINDINGS = ("metrics.json", "curves.png", "samples.png")
_CHECKPOINT = (RECORD, LOG, "checkpoint-*.safetensors")
_WEIGHTS = (*_CHECKPOINT, "model.json", "model.safetensors", SEARCH_FILE, SENSOR_FILE)


class RunFolder:
    """The context in which a run with this ``config``, as YAML, writes into ``folder``.

    An earlier run stays there until the new one has weights or findings to save. Then its files go, the
    config is replaced, and only after that do the new files appear.
    """

    def __init__(self, folder: Path, config: str, *, overwrite: bool, resume: bool) -> None:
        self.folder, self.config, self.record = folder, config, folder / "config.yaml"
        self.resumes = resume and (folder / RECORD).exists()
        # A training run may go on in its own folder, and in no other experiment's.
        self.overwrite = overwrite or self.resumes or (resume and not (folder / "metrics.json").exists())
        self.created, self.was_used = not folder.exists(), self.record.exists()
        self.holds_earlier_run = self.overwrite and self.was_used
        self.has_weights = False

    def __enter__(self) -> Self:
        self.folder.mkdir(parents=True, exist_ok=True)
        if not self.holds_earlier_run:  # of two runs that want one folder, only one gets past this
            write_text(self.record, self.config, self.overwrite)
        self.token = BEFORE_SAVING.set(self._before_weights)
        return self

    def save(self, findings: Findings) -> None:
        """Write the figures, and last ``metrics.json``, which marks the run as finished."""
        metrics = json.dumps(findings.metrics, indent=2) + "\n"
        self._take_over("metrics.json")
        for name, figure in findings.figures.items():
            figures.save(figure, self.folder / f"{name}.png", overwrite=self.overwrite)
        write_text(self.folder / "metrics.json", metrics, self.overwrite)

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        BEFORE_SAVING.reset(self.token)
        # A run that has nothing to show gives its folder up. One that saved checkpoints keeps its config.
        if failure and not (self.was_used or self.has_weights):
            self.record.unlink()
            if self.created:
                with suppress(OSError):
                    self.folder.rmdir()

    def _before_weights(self, path: Path) -> None:
        if path.parent.samefile(self.folder):
            self._take_over(*_FINDINGS, *(() if self.resumes else _WEIGHTS))
            self.has_weights = True

    def _take_over(self, *stale: str) -> None:
        if self.holds_earlier_run:
            with io.atomic_write(self.record, overwrite=True) as temporary:
                temporary.write_text(self.config, encoding="utf-8")
                self.holds_earlier_run = False
                for path in [path for pattern in stale for path in self.folder.glob(pattern)]:
                    path.unlink()


def write_text(path: Path, text: str, overwrite: bool) -> None:
    """Write ``text``, whole or not at all."""
    with io.atomic_write(path, overwrite=overwrite) as temporary:
        temporary.write_text(text, encoding="utf-8")
