"""The training loop of every network."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

import torch
from torch import Tensor, nn

from ..errors import DivergenceError
from ..progress import Report
from .checkpoint import Run
from .logs import open_board, write_events
from .processes import ProcessGroup, leads
from .seeds import seeded

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter as Board

PRECISIONS = {"float32": None, "bfloat16": torch.bfloat16, "float16": torch.float16}

Inputs = TypeVar("Inputs")
Scalars = dict[str, Tensor]
Validation = Callable[[], tuple[Scalars, Tensor | None]]
"""Gives the model's scores by name, and perhaps a picture ``(C, H, W)`` for TensorBoard."""


@dataclass(kw_only=True)
class Schedule:
    """The course of a training run. By default the learning rate falls evenly to zero.

    Attributes:
        warmup: the first steps, over which the learning rate rises.
        decay: the last share of the steps, over which it falls to zero.
        clip: the greatest length of a gradient, or ``None``.
        precision: of the networks: ``float32``, ``bfloat16`` or ``float16``. FFTs stay in float32.
        interval: the steps between validations, each with a row in the logs and a checkpoint.
    """

    steps: int
    warmup: int = 0
    decay: float = 1.0
    clip: float | None = None
    precision: str = "float32"
    interval: int = 100
    tensorboard: bool = False

    def rate(self, step: int) -> float:
        """The share of the learning rate for the step after ``step`` are done."""
        return min((step + 1) / max(self.warmup, 1), 1, (self.steps - step) / max(self.decay * self.steps, 1))


def train(
    run: Run,
    batches: Iterable[Inputs],
    loss: Callable[[Inputs], tuple[Tensor, Scalars]],
    schedule: Schedule,
    *,
    seed: int,
    report: Report | None,
    validate: Validation | None = None,
    group: ProcessGroup | None = None,
    skip_overflow: bool = False,
) -> None:
    """Take ``run`` to ``schedule.steps``. If it has a folder, validate, log and save at each interval.

    Args:
        batches: one for each step from ``run.step`` on.
        loss: gives the value to lower, and further numbers whose means go to the logs. One that is named
            ``loss`` is logged in place of the value.
        group: the processes that train together, if there are several.
        skip_overflow: leave the weights as they are after a gradient that is not finite.
    """
    group = group or ProcessGroup(0, 1, next(run.model.parameters()).device)
    if group.total(torch.tensor(run.step, device=group.device)) != group.size * run.step:
        raise ValueError(
            f"the processes found different checkpoints; they must all see the one folder {run.folder}"
        )
    rates = [weights["lr"] for weights in run.optimizer.param_groups]
    precision = PRECISIONS[schedule.precision]
    board = open_board(run.folder, run.step) if run.folder and schedule.tensorboard and leads() else None
    try:
        if run.folder and not run.history:
            _record(run, [], validate, group, board)
        recent: list[Scalars] = []
        for _, batch in zip(range(run.step, schedule.steps), batches, strict=False):
            for weights, rate in zip(run.optimizer.param_groups, rates, strict=True):
                weights["lr"] = rate * schedule.rate(run.step)
            # With a seed for each step, dropout and the like draw the same numbers in a resumed run.
            with seeded(seed, 8, run.step, group.rank, device=group.device):
                with torch.autocast(group.device.type, precision, enabled=precision is not None):
                    value, logged = loss(batch)
                norm = _descend(run, value, schedule.clip, skip_overflow)
            numbers = {"loss": value, **logged, "gradient_norm": norm}
            recent.append({name: x.detach() for name, x in numbers.items()})
            run.step += 1
            if run.folder and (run.step % schedule.interval == 0 or run.step == schedule.steps):
                _record(run, recent, validate, group, board)
                recent = []
            if report:
                report(run.step / schedule.steps)
    except DivergenceError as error:
        key = "optimizer.lr" if "optimizer.lr" in run.config else "learning rate"
        raise DivergenceError(f"after {run.step} step(s), {error}; try a lower {key}") from error
    finally:
        if board:
            board.close()


def _descend(run: Run, loss: Tensor, clip: float | None, skip_overflow: bool) -> Tensor:
    """One step of the optimiser. Returns the gradient's length, or NaN if that overflowed."""
    if not loss.requires_grad:
        raise ValueError("the loss does not depend on the model's parameters; is a result detached?")
    run.optimizer.zero_grad()
    run.scaler.scale(loss).backward()
    run.scaler.unscale_(run.optimizer)
    norm = nn.utils.clip_grad_norm_(run.model.parameters(), clip or math.inf)
    if not skip_overflow or norm.isfinite():
        run.scaler.step(run.optimizer)
    run.scaler.update()
    return norm.nan_to_num(math.nan, math.nan)


def _record(
    run: Run, recent: list[Scalars], validate: Validation | None, group: ProcessGroup, board: "Board | None"
) -> None:
    """Validate, log and save. ``recent`` holds the numbers of each step since the last time."""
    scores, picture = validate() if validate else ({}, None)
    if not all(x.isfinite().all() for x in (*scores.values(), *run.model.parameters())):
        if run.step == 0:
            raise ValueError("the untrained model's result on a validation example is not finite")
        raise DivergenceError("the weights are no longer finite")
    row = {f"validation_{name}": score.item() for name, score in scores.items()}
    if recent:
        means = {name: torch.stack([step[name] for step in recent]).nanmean() for name in recent[0]}
        row |= {name: (group.total(mean) / group.size).item() for name, mean in means.items()}
        row["learning_rate"] = run.optimizer.param_groups[0]["lr"]
    run.history.append({"step": run.step} | row)
    if board:
        write_events(board, run.step, row, picture)
    if recent and leads():
        run.save()
