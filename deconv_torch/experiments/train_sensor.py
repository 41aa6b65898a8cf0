"""Train the network that estimates the sensor of a photograph."""

import itertools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..learned.files import SENSOR_FILE, write_tensors
from ..learned.sensor_network import Cells, SensorNetwork
from ..progress import Report, shared, stage
from ..training.loop import train
from ..training.sensor import SIDE, errors, example, loss, some_cells
from . import figures
from .base import Findings
from .training_run import SmallNetworkConfig

# One example in ten is kept for validation, and a step sees 96 cells of each image.
_HELD_OUT, _CELLS = 10, 96


@dataclass
class Config(SmallNetworkConfig):
    """See ``configs/experiment/train_sensor.yaml``."""

    examples: int


def run(config: Config, report: Report | None) -> Findings:
    """Simulate and measure the examples once. Then train, with a learning rate that falls evenly to zero."""
    schedule = config.schedule()
    if config.examples < _HELD_OUT:
        raise ValueError(f"examples must be at least {_HELD_OUT}; got {config.examples}")
    pictures, device = config.data.parts(SIDE, colour=True), torch.device(config.device)
    model = SensorNetwork().to(device)
    state = config.start(model, schedule, lambda at: write_tensors(at / SENSOR_FILE, model.state_dict()))
    indices = shared(range(config.examples), stage(report, 0, 0.8))
    examples = [example(pictures, np.random.default_rng([config.seed, index])) for index, _ in indices]
    measured, truths = zip(*examples, strict=True)
    cells = Cells(*(torch.cat(parts).to(device) for parts in zip(*measured, strict=True)))
    truth, kept = torch.cat(truths).to(device), config.examples // _HELD_OUT

    def draw(step: int) -> tuple[Tensor, Tensor]:
        """The examples and the cells of one batch, from torch's global generator."""
        return torch.randint(kept, config.examples, (config.batch,)), torch.randperm(cells.weights.shape[1])

    def batch_loss(indices: tuple[Tensor, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        items, order = indices
        return loss(model(some_cells(Cells(*(x[items] for x in cells)), order[:_CELLS])), truth[items]), {}

    @torch.no_grad()
    def predict() -> Tensor:
        return torch.stack(model(Cells(*(x[:kept] for x in cells))), 1)

    def validate() -> tuple[dict[str, Tensor], None]:
        return errors(predict(), truth[:kept]), None

    # A resumed run draws the earlier batches too, and skips them.
    batches = itertools.islice(map(draw, range(config.steps)), state.step, None)
    progress = stage(report, 0.8, 1)
    train(state, batches, batch_loss, schedule, seed=config.seed, report=progress, validate=validate)

    metrics = {name: error.item() for name, error in validate()[0].items()}
    figure, (axes,) = figures.panels(1, 1, title="Validation examples")
    axes.loglog(truth[:kept, 0].exp().cpu(), predict()[:, 0].exp().cpu(), ".", color=figures.BLUE)
    figures.chart(axes, "true noise level", "estimated noise level")
    summary = [f"{name:<13} error {error:.3f}" for name, error in metrics.items()]
    return Findings({"error": metrics}, {"noise": figure}, summary)
