"""``log.csv`` and TensorBoard's events."""

import csv
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from torch import Tensor

from .. import io
from ..errors import warn


def shown(images: Tensor) -> Tensor:
    """The first of ``(B, C, H, W)`` as a picture: in colour if it has three channels, or else its first."""
    return images[0] if images.shape[1] == 3 else images[0, :1]


class Logs:
    """The logs of a run in ``folder`` that goes on from ``step``. What they hold past that is dropped."""

    def __init__(self, folder: Path, step: int, *, tensorboard: bool) -> None:
        self.table, self.board = folder / "log.csv", None
        if tensorboard and find_spec("tensorboard") is None:
            warn("logging to log.csv only; for TensorBoard, pip install tensorboard")
        elif tensorboard:
            from torch.utils.tensorboard import SummaryWriter

            self.board = SummaryWriter(str(folder / "tensorboard"), purge_step=step + 1 if step else 0)

    def write(self, history: Sequence[dict[str, float]], picture: Tensor | None) -> None:
        """Record the last row of ``history``, and a picture ``(C, H, W)`` with 1 as white."""
        with io.atomic_write(self.table, overwrite=True) as path, path.open("w", newline="") as file:
            writer = csv.DictWriter(file, list(history[-1]))
            writer.writeheader()
            writer.writerows(history)
        if self.board:
            row = dict(history[-1])
            step = row.pop("step")
            for name, value in row.items():
                self.board.add_scalar(name, value, step)
            if picture is not None:
                self.board.add_image("blurred, restored, sharp", picture.clamp(0, 1), step)
            self.board.flush()

    def close(self) -> None:
        """End the thread that writes events."""
        if self.board:
            self.board.close()
