"""The upper-level problem: Adam on the softmax loss, and the scores of what it finds."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from ...errors import DivergenceError
from ...progress import Report
from ...training.checkpoint import Run
from ...training.loop import Schedule, train
from .data import LABELS, UNKNOWN, Labelled
from .networks import Segmenter

_SCORED_AT_ONCE = 16


@dataclass
class Phase:
    """Adam's steps, the images in each, and its first learning rate, which falls linearly to zero."""

    steps: int
    batch: int
    lr: float


def softmax_loss(scores: Tensor, labels: Tensor) -> Tensor:
    """Loss (25), as a mean over the labelled pixels; zero if there are none."""
    total = cross_entropy(scores, labels, ignore_index=UNKNOWN, reduction="sum")
    return total / (labels != UNKNOWN).sum().clamp_min(1)


def fit(
    model: Segmenter, data: Labelled, phase: Phase, *, layer_lr: float, seed: int, report: Report | None
) -> None:
    """Train ``model``. The batches, and any dropout, depend on ``seed`` and not on the model."""
    torch.manual_seed(seed)
    count, drawn = len(data.images), phase.steps * phase.batch
    order = torch.cat([torch.randperm(count) for _ in range(drawn // count + 1)])
    groups = [{"params": model.network.parameters(), "lr": phase.lr}]
    if model.layer is not None:
        groups.append({"params": model.layer.parameters(), "lr": layer_lr})

    def loss(batch: Labelled) -> tuple[Tensor, dict[str, Tensor]]:
        return softmax_loss(model(batch.images), batch.labels), {}

    batches = map(data.take, order[:drawn].view(phase.steps, phase.batch))
    run = Run(model.train(), torch.optim.Adam(groups))
    train(run, batches, loss, Schedule(steps=phase.steps), seed=seed, report=report)


@torch.no_grad()
def predict(model: Segmenter, images: Tensor) -> Tensor:
    """The scores ``(N, labels, H, W)`` of any number of images."""
    model.eval()
    return torch.cat([model(batch) for batch in images.split(_SCORED_AT_ONCE)])


def measure(scores: Tensor, labels: Tensor) -> dict[str, float]:
    """The loss, and the accuracy and mean IoU in percent, over all labelled pixels together.

    A label that neither the truth nor the prediction has is left out of the mean.
    """
    loss = softmax_loss(scores, labels).item()
    if not math.isfinite(loss):
        raise DivergenceError("the network's scores are not finite; lower the learning rate")
    pairs = (labels * len(LABELS) + scores.max(1).indices)[labels != UNKNOWN]
    confusion = pairs.bincount(minlength=len(LABELS) ** 2).view(len(LABELS), -1).cpu().double()
    right = confusion.diagonal()
    union = confusion.sum(0) + confusion.sum(1) - right
    return {
        "loss": loss,
        "accuracy": 100 * (right.sum() / confusion.sum()).item(),
        "iou": 100 * (right / union).nanmean().item(),
    }
