"""The look that all figures share. They are drawn without pyplot, so they need no display."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import io
from ..backend.layout import Array

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#CC79A7")
BLUE, ORANGE, GREEN, RED, SKY, PINK = COLOURS

Inches = tuple[float, float]


class Picture(NamedTuple):
    """One panel of a ``gallery``; see ``picture``."""

    image: Array
    title: str
    psf: Array | None = None


def panels(
    rows: int, columns: int, *, title: str, size: Inches = (4.4, 3.3), projection: str | None = None
) -> tuple[Figure, list[Axes]]:
    """A figure and its panels, row by row, each ``size`` inches wide and high."""
    figure = Figure(figsize=(columns * size[0], rows * size[1] + 0.4), layout="constrained")
    figure.suptitle(title, fontweight="bold")
    grid = figure.subplots(rows, columns, squeeze=False, subplot_kw={"projection": projection})
    return figure, list(grid.flat)


def chart(axes: Axes, x: str, y: str, *, title: str = "") -> None:
    """Label a panel of curves, with a legend if any of them has a label."""
    axes.set(xlabel=x, ylabel=y, title=title)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False, fontsize="small")


def picture(axes: Axes, image: Array, title: str, *, psf: Array | None = None) -> None:
    """Show ``(H, W)`` or ``(1 or 3, H, W)`` with 1 as white, and a 2-D ``psf`` in its corner."""
    pixels = torch.as_tensor(image).detach().cpu().clamp(0, 1).numpy()
    axes.imshow(np.moveaxis(pixels, 0, -1) if pixels.ndim == 3 else pixels, cmap="gray", vmin=0, vmax=1)
    axes.set_title(title)
    axes.set_axis_off()
    if psf is not None:
        inset = axes.inset_axes((0.74, 0.02, 0.24, 0.24), xticks=[], yticks=[])
        kernel = torch.as_tensor(psf).detach().cpu().numpy()
        inset.imshow(kernel.reshape(kernel.shape[-2:]), cmap="inferno", interpolation="nearest")
        inset.spines[:].set_color("white")


def gallery(rows: Sequence[Sequence[Picture]], *, title: str, size: Inches) -> Figure:
    """A figure of nothing but pictures, in ``rows`` of equal length."""
    figure, grid = panels(len(rows), len(rows[0]), title=title, size=size)
    for axes, shown in zip(grid, (shown for row in rows for shown in row), strict=True):
        picture(axes, shown.image, shown.title, psf=shown.psf)
    return figure


def save(figure: Figure, path: Path, *, overwrite: bool = False) -> None:
    """Write ``figure``, whole or not at all."""
    with io.atomic_write(path, overwrite=overwrite) as temporary, io.open_checked(temporary) as file:
        figure.savefig(file, format=path.suffix[1:] or None, dpi=120)
