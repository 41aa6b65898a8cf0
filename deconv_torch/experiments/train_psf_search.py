"""Train the networks with which ``deconvolve_blind`` searches for a PSF."""

import itertools

import numpy as np
import torch

from ..learned.files import SEARCH_FILE, write_tensors
from ..learned.psf_search import PSFSearch
from ..progress import Report
from ..training.loop import train
from ..training.psf_search import losses
from . import figures
from .base import Findings
from .training_run import SmallNetworkConfig as Config

__all__ = ["Config", "run"]

# The side of the squares into which data.sharpness cuts the pictures.
_SIDE = 224


def run(config: Config, report: Report | None) -> Findings:
    """A checkpoint does not hold the searches that are under way, so a resumed run starts new ones."""
    schedule, device = config.schedule(warmup=100, clip=1.0), torch.device(config.device)
    pictures, model = config.data.parts(_SIDE, colour=False), PSFSearch().to(device)
    state = config.start(model, schedule, lambda at: write_tensors(at / SEARCH_FILE, model.state_dict()))
    stream = losses(model, pictures, config.batch, np.random.default_rng([config.seed, state.step]), device)
    batches = itertools.repeat(stream)  # A step's loss is the next one of the stream.
    train(state, batches, next, schedule, seed=config.seed, report=report, skip_overflow=True)

    steps = [row["step"] for row in state.history[:-1]]
    errors = [row["log_error"] for row in state.history[1:]]
    figure, (axes,) = figures.panels(1, 1, title="Training the PSF search")
    axes.plot(steps, errors, ".-", color=figures.BLUE)
    figures.chart(axes, "step", "log of the PSF's error")
    summary = [f"log of the PSF's error: {errors[-1]:.2f}"]
    return Findings({"step": steps, "log_error": errors}, {"curve": figure}, summary)
