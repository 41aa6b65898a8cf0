"""``log.csv`` and TensorBoard's events."""

import csv
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor

from .. import io
from ..errors import warn

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


def shown(images: Tensor) -> Tensor:
    """The first of ``(B, C, H, W)`` as a picture: in colour if it has three channels, or else its first."""
    return images[0] if images.shape[1] == 3 else images[0, :1]


def write_csv(path: Path, columns: Sequence[str], rows: Sequence[Mapping[str, Any]]) -> None:
    """Write ``rows``, whole or not at all."""
    with io.atomic_write(path, overwrite=True) as name, name.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns)
        writer.writeheader()
        writer.writerows(rows)


def open_board(folder: Path, step: int) -> "SummaryWriter | None":
    """TensorBoard's writer, if it is installed. The events of an earlier run past ``step`` are dropped."""
    if find_spec("tensorboard") is None:
        warn("logging to log.csv only; for TensorBoard, pip install tensorboard")
        return None
    from torch.utils.tensorboard import SummaryWriter

    return SummaryWriter(str(folder / "tensorboard"), purge_step=step + 1 if step else 0)


def write_events(board: "SummaryWriter", step: int, row: Mapping[str, float], picture: Tensor | None) -> None:
    """Record the numbers of ``row``, and a picture ``(C, H, W)`` with 1 as white."""
    for name, value in row.items():
        board.add_scalar(name, value, step)
    if picture is not None:
        board.add_image("blurred, restored, sharp", picture.clamp(0, 1), step)
    board.flush()
