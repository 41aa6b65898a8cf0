"""The training loop."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from ..autodiff import Truncated
from ..errors import DivergenceError
from ..learned import Model
from .batch import Batch
from .checkpoint import RECORD, Run
from .data import Examples
from .logs import Logs, shown
from .losses import Loss, score
from .processes import ProcessGroup
from .restorer import Restored, Restorer
from .seeds import seeded

_PRECISIONS = {"float32": None, "bfloat16": torch.bfloat16, "float16": torch.float16}


@dataclass
class Trainer:
    """The ``trainer`` keys.

    Attributes:
        batch: the images in a step, over all processes.
        warmup: the first steps, over which the learning rate rises.
        decay: the last share of the steps, over which it falls to zero.
        clip: the greatest length of a gradient, or ``None``.
        precision: of the networks: ``float32``, ``bfloat16`` or ``float16``. FFTs stay in float32.
        interval: the steps between validations, each with a row in the logs and a checkpoint.
        examples: how many a validation scores.
        workers: processes that prepare batches; with 0 the training process does.
    """

    steps: int
    batch: int
    warmup: int
    decay: float
    clip: float | None
    precision: str
    interval: int
    examples: int
    workers: int
    tensorboard: bool

    def __post_init__(self) -> None:
        for key in ("steps", "batch", "interval", "examples", "clip"):
            if (value := getattr(self, key)) is not None and not value > 0:
                raise ValueError(f"trainer.{key} must be positive; got {value}")
        for key, most in (("warmup", math.inf), ("workers", math.inf), ("decay", 1)):
            if not 0 <= getattr(self, key) <= most:
                raise ValueError(f"trainer.{key} must lie between 0 and {most}; got {getattr(self, key)}")
        if self.precision not in _PRECISIONS:
            raise ValueError(
                f"trainer.precision must be one of {', '.join(_PRECISIONS)}; got {self.precision!r}"
            )

    def rate(self, step: int) -> float:
        """The share of the learning rate for the step after ``step`` are done."""
        return min((step + 1) / max(self.warmup, 1), 1, (self.steps - step) / max(self.decay * self.steps, 1))


def train(
    run: Run,
    examples: Examples,
    loss: Loss,
    trainer: Trainer,
    group: ProcessGroup,
    folder: Path,
    report: Callable[[float], None] | None,
) -> None:
    """Take ``run`` to ``trainer.steps``, with logs and checkpoints in ``folder``."""
    if trainer.batch % group.size:
        raise ValueError(f"trainer.batch={trainer.batch} cannot be shared evenly by {group.size} processes")
    rates = [weights["lr"] for weights in run.optimizer.param_groups]
    if group.total(torch.tensor(run.step, device=group.device)) != group.size * run.step:
        raise ValueError(
            f"the processes found different checkpoints; they must all see the one folder {folder}"
        )
    if run.step > trainer.steps:
        raise ValueError(
            f"{folder} has been trained for {run.step} steps, past trainer.steps={trainer.steps}"
        )
    all_used = isinstance(run.model, Model) and not isinstance(run.model.gradient, Truncated)
    shared = group.wrap(Restorer(run.model), some_unused=not all_used)
    precision = _PRECISIONS[trainer.precision]
    held_out = [example.to(group.device) for example in examples.validation(trainer.examples)]

    with ExitStack() as stack:
        logs = None
        if group.rank == 0:
            if run.step == 0:
                (folder / RECORD).unlink(missing_ok=True)
            logs = stack.enter_context(closing(Logs(folder, run.step, tensorboard=trainer.tensorboard)))

        def take_stock(recent: Sequence[Tensor]) -> None:
            """Validate, log and save. ``recent`` holds the loss and gradient norm of each step since."""
            psnr, sample = _validate(run.model, held_out, group)
            means = torch.stack([*recent]).nanmean(0) if recent else psnr.new_full((2,), math.nan)
            mean_loss, norm = (group.total(means) / group.size).tolist()
            if run.step == 0 and not psnr.isfinite():
                raise ValueError("the untrained model's result on a validation example is not finite")
            if not psnr.isfinite() or not all(p.isfinite().all() for p in run.model.parameters()):
                raise DivergenceError("the weights are no longer finite")
            row = {"step": run.step, "validation_psnr": psnr.item()}
            if recent:
                row |= {
                    "loss": mean_loss,
                    "gradient_norm": norm,
                    "learning_rate": run.optimizer.param_groups[0]["lr"],
                }
            run.history.append(row)
            if logs:
                logs.write(run.history, sample)
                if recent:
                    run.save(folder)

        if not run.history:
            take_stock([])
        recent = []
        for batch in _batches(examples, range(run.step, trainer.steps), trainer, group):
            for weights, rate in zip(run.optimizer.param_groups, rates, strict=True):
                weights["lr"] = rate * trainer.rate(run.step)
            # Dropout and the like then draw the same numbers in a resumed run.
            with seeded(examples.seed, 8, run.step, group.rank, device=group.device):
                with torch.autocast(group.device.type, precision, enabled=precision is not None):
                    value = loss(shared(batch), batch)
                norm = _descend(run, value, trainer.clip)
            recent.append(torch.stack([value.detach() * loss.logged_scale, norm]))
            run.step += 1
            if run.step % trainer.interval == 0 or run.step == trainer.steps:
                take_stock(recent)
                recent = []
            if report:
                report(run.step / trainer.steps)


@torch.no_grad()
def evaluate(model: nn.Module, examples: Sequence[Batch]) -> list[Restored]:
    """What ``model`` makes of each example in evaluation mode. It is left in training mode."""
    restorer, results = Restorer(model).eval(), []
    for example in examples:
        with seeded(0, 9, device=example.blurred.device):
            results.append(restorer(example))
    restorer.train()
    return results


def _descend(run: Run, loss: Tensor, clip: float | None) -> Tensor:
    """One step of the optimiser. Returns the gradient's length, or NaN if that overflowed."""
    if not loss.requires_grad:
        raise ValueError("the loss does not depend on the model's parameters; is a result detached?")
    run.optimizer.zero_grad()
    run.scaler.scale(loss).backward()
    run.scaler.unscale_(run.optimizer)
    norm = nn.utils.clip_grad_norm_(run.model.parameters(), clip or math.inf)
    run.scaler.step(run.optimizer)
    run.scaler.update()
    return norm.nan_to_num(math.nan, math.nan)


def _validate(model: nn.Module, held_out: Sequence[Batch], group: ProcessGroup) -> tuple[Tensor, Tensor]:
    """The mean PSNR, and the first example's capture, result and truth side by side."""
    ours = [held_out[index] for index in group.share(len(held_out))]
    total, results = torch.zeros((), device=group.device), evaluate(model, ours)
    for restored, example in zip(results, ours, strict=True):
        total += score(restored, example).sum()
    sample = torch.empty(0)
    if ours:
        images = (ours[0].blurred, results[0].image, ours[0].sharp)
        sample = torch.cat([shown(x) for x in images if x.shape == ours[0].sharp.shape], -1)
    return group.total(total) / len(held_out), sample


@dataclass
class _Steps(Dataset[Batch]):
    examples: Examples
    items: range

    def __getitem__(self, step: int) -> Batch:
        return self.examples.batch(step, self.items)


def _batches(examples: Examples, steps: range, trainer: Trainer, group: ProcessGroup) -> Iterator[Batch]:
    loader = DataLoader(
        _Steps(examples, group.share(trainer.batch)),
        batch_size=None,
        sampler=steps,
        num_workers=trainer.workers,
        pin_memory=group.device.type == "cuda",
    )
    return (batch.to(group.device) for batch in loader)
