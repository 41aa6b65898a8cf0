"""Table 1 and Figures 9 and 10 of Ochs, Ranftl, Brox and Pock.

"Techniques for Gradient Based Bilevel Optimization with Nonsmooth Lower Level Problems", section 9.
"""

import time
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial

import torch
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from torch import Tensor

from ...progress import Report, stage
from .. import figures
from ..base import ExperimentConfig, Findings, require_positive, run_parts
from ..figures import Picture
from .data import LABELS, Data, Labelled
from .fitting import Phase, fit, measure, predict
from .networks import Layer, Network, Segmenter, SmallCNN

_VARIANTS = {
    "plain": "Network",
    "layer_added": "Layer added afterwards",
    "layer": "Trained through the layer",
}
_EXAMPLES = 5


@dataclass
class Study(Phase):
    """Figure 9: a fresh small network is fitted to ``count`` pictures for each of ``iterations``.

    A ``weight`` gives the paper's set-up: every fit starts from that one weight, the loss has no gain, and
    the layer learns at the network's rate. Without it the ``layer`` keys hold.
    """

    count: int
    iterations: list[int]
    weight: float | None = None


@dataclass
class Config(ExperimentConfig):
    """See ``configs/experiment/segmentation.yaml``."""

    parts: list[str]
    data: Data
    network: Network
    layer: Layer
    pretrain: Phase
    finetune: Phase
    study: Study

    def __post_init__(self) -> None:
        for name in ("pretrain", "finetune", "study"):
            require_positive(getattr(self, name), *vars(getattr(self, name)), within=f"{name}.")


def run(config: Config, report: Report | None) -> Findings:
    """Run each of ``parts``. What one finds does not depend on whether the other runs."""
    train, held = config.data.load(config.device)
    parts = {"table": partial(_table, train, held), "study": partial(_study, train)}
    return run_parts(parts, config.parts, config, report)


def _table(train: Labelled, held: Labelled, config: Config, report: Report | None) -> Findings:
    """One network is pre-trained. Two copies go on with the same batches, one of them through the layer."""

    def fitted(model: Segmenter, phase: Phase, seed: int, start: float, end: float) -> Segmenter:
        share = stage(report, start, end)
        fit(model.to(config.device), train, phase, layer_lr=config.layer.lr, seed=seed, report=share)
        return model

    shared = fitted(Segmenter(config.network.build()), config.pretrain, config.seed, 0, 0.3).network
    plain = fitted(Segmenter(deepcopy(shared)), config.finetune, config.seed + 1, 0.3, 0.35)
    layer = fitted(Segmenter(shared, config.layer.build()), config.finetune, config.seed + 1, 0.35, 0.9)
    added = Segmenter(plain.network, config.layer.build()).to(config.device)

    split = "validation" if config.data.validate else "test"
    models = {"plain": plain, "layer_added": added, "layer": layer}
    scores = {variant: predict(model, held.images) for variant, model in models.items()}
    table = {variant: {split: measure(scores[variant], held.labels)} for variant in models}
    for variant in ("plain", "layer"):
        table[variant]["train"] = measure(predict(models[variant], train.images), train.labels)
    gain = table["layer"][split]["iou"] - table["plain"][split]["iou"]

    summary = [
        f"{_VARIANTS[variant]:<26}"
        + "".join(f"  {part}: accuracy {m['accuracy']:.2f}, IoU {m['iou']:.2f}" for part, m in row.items())
        for variant, row in table.items()
    ]
    summary.append(f"Training through the layer changes the {split} IoU by {gain:+.2f} points")
    metrics = {"pictures": {"train": len(train.images), split: len(held.images)}, **table, "iou_gain": gain}
    return Findings(metrics, {"examples": _draw_examples(held, scores, split)}, summary)


def _study(train: Labelled, config: Config, report: Report | None) -> Findings:
    """Every fit starts from the same weights and sees the same batches. The scores are of those pictures."""
    study = config.study
    few, start = train.take(slice(study.count)), SmallCNN(config.network.channels)
    on_cpu = few.images.device.type == "cpu"
    clock = time.process_time if on_cpu else time.perf_counter
    rows: list[dict[str, float]] = []
    done, work = 0, sum(study.iterations)
    for iterations in study.iterations:
        keys = replace(config.layer, iterations=iterations)
        if study.weight is not None:
            keys = replace(keys, weight_per_iteration=study.weight / iterations, gain=None, lr=study.lr)
        layer = keys.build()
        model = Segmenter(deepcopy(start), layer).to(config.device)
        share = stage(report, done / work, (done := done + iterations) / work)
        # One step on a copy keeps the costs of a first call out of the timing.
        fit(deepcopy(model), few, replace(study, steps=1), layer_lr=0, seed=0, report=None)
        began = clock()
        fit(model, few, study, layer_lr=keys.lr, seed=config.seed, report=share)
        layer.segmentation.weight.item()  # Reading a value waits for the device to finish.
        seconds = (clock() - began) / study.steps
        scores = measure(predict(model, few.images), few.labels)
        rows.append({"iterations": iterations, **scores, "seconds": seconds})

    unit = "CPU seconds a step" if on_cpu else "seconds a step"
    columns = {key: [row[key] for row in rows] for key in rows[0]}
    figure, panels = figures.panels(1, 3, title=f"Fitting {len(few.images)} pictures through the layer")
    labels = {"loss": "loss per pixel", "accuracy": "accuracy (%)", "seconds": unit}
    for axes, (key, label) in zip(panels, labels.items(), strict=True):
        axes.plot(columns["iterations"], columns[key], "o-", color=figures.BLUE)
        figures.chart(axes, "inner iterations", label)
    line = "iterations {iterations:<4} loss {loss:.4f}  accuracy {accuracy:.2f}  {seconds:.3f} " + unit
    return Findings({"study": columns}, {"iterations": figure}, [line.format(**row) for row in rows])


def _draw_examples(held: Labelled, scores: dict[str, Tensor], split: str) -> Figure:
    """Figure 10, for the first pictures: none is picked for its result."""
    palette = torch.tensor([to_rgb(c) for c in (figures.SKY, figures.GREEN, figures.ORANGE, "black")])
    maps = {_VARIANTS[variant]: scores[variant][:_EXAMPLES].argmax(1) for variant in ("plain", "layer")}
    maps["Truth"] = held.labels[:_EXAMPLES].clamp_max(len(LABELS))
    title = f"The first {split} pictures: sky blue, horizontal green, vertical orange, unknown black"
    rows: list[list[Picture]] = []
    for at, image in enumerate(held.images[:_EXAMPLES]):
        painted = {name: palette[labels[at].cpu()].permute(2, 0, 1) for name, labels in maps.items()}
        rows.append([Picture(x, "" if rows else name) for name, x in {"Picture": image, **painted}.items()])
    return figures.gallery(rows, title=title, size=(2.6, 2.0))
