"""The scores and figures of a training run, on its validation examples."""

from collections.abc import Sequence
from typing import Any, cast

import torch
from matplotlib.figure import Figure
from torch import Tensor

from ..tasks import deconvolve
from ..training.batch import Batch
from ..training.logs import shown
from ..training.losses import score
from ..training.restorer import Restored
from . import figures
from .base import Findings
from .figures import Picture

_SAMPLES = 3
_TITLES = {"tv": "TV given the PSF"}


@torch.no_grad()
def report_training(
    held_out: Sequence[Batch],
    untrained: Sequence[Restored],
    trained: Sequence[Restored],
    history: list[dict[str, float]],
    *,
    values: dict[str, Any],
    own_psf: Tensor | None,
    own_loss: bool,
) -> Findings:
    """Compare a model with its untrained self and, where the data allow, the capture and automatic TV."""
    images: dict[str, list[Tensor]] = {}
    if all(example.blurred.shape == example.sharp.shape for example in held_out):
        images["blurred"] = [example.blurred for example in held_out]
        if all(example.psf is not None for example in held_out):
            results = (deconvolve(e.blurred, cast(Tensor, e.psf), method="tv") for e in held_out)
            images["tv"] = [torch.as_tensor(result.image) for result in results]
    images |= {"trained": [x.image for x in trained], "untrained": [x.image for x in untrained]}
    # A blind model is scored at its best shift, so the baselines are allowed the same shift.
    scores = {}
    for name, restored in images.items():
        triples = zip(restored, trained, held_out, strict=True)
        scores[name] = torch.cat([score(Restored(x, ours.psf), example) for x, ours, example in triples])
    means = {name: each.mean().item() for name, each in scores.items()}
    gains = scores["trained"] - scores["untrained"]
    median, improved = gains.quantile(0.5).item(), int((gains > 0).sum())
    gain = {"median": median, "improved": improved, "examples": len(gains)}

    order = [name for name in ("blurred", "tv", "untrained", "trained") if name in images]
    rows = []
    for at in _typical(gains):
        insets = {"blurred": held_out[at].psf, "untrained": untrained[at].psf}
        insets["trained"] = trained[at].psf if own_psf is None else own_psf[None, None]
        row = []
        for name in order:
            psf, title = insets.get(name), f"{_TITLES.get(name, name)}, {scores[name][at]:.1f} dB"
            row.append(Picture(shown(images[name][at]), title, None if psf is None else psf[0, 0]))
        rows.append([*row, Picture(shown(held_out[at].sharp), "sharp")])
    samples = figures.gallery(rows, title="Validation examples", size=(2.6, 2.9))

    metrics: dict[str, Any] = {name: {"psnr": mean} for name, mean in means.items()}
    metrics |= {"steps": history[-1]["step"], "values": values, "gain": gain, "history": history}
    summary = [f"{name:<10} {means[name]:.2f} dB" for name in order]
    summary += [f"training improved {improved} of {len(gains)} examples; median {median:+.2f} dB"]
    drawn = {"curves": _curves(history, means.get("tv"), own_loss), "samples": samples}
    return Findings(metrics, drawn, summary)


def _typical(gains: Tensor) -> list[int]:
    """The examples to show: those at evenly spaced ranks of the gain, the greater first."""
    count = min(_SAMPLES, len(gains))
    ranked = gains.argsort(descending=True, stable=True)
    return [int(ranked[(2 * i + 1) * len(gains) // (2 * count)]) for i in range(count)]


def _curves(history: list[dict[str, float]], tv: float | None, own_loss: bool) -> Figure:
    figure, (left, right) = figures.panels(1, 2, title="Training")
    steps = [row["step"] for row in history]
    left.plot(steps[1:], [row["loss"] for row in history[1:]], ".-", color=figures.BLUE)
    figures.chart(left, "step", "training loss" if own_loss else "training loss (dB)")
    right.plot(steps, [row["validation_psnr"] for row in history], ".-", color=figures.BLUE, label="model")
    if tv is not None:
        right.axhline(tv, color=figures.ORANGE, linestyle="--", label="automatic TV, given the PSF")
    figures.chart(right, "step", "validation PSNR (dB)")
    return figure
