"""``--report``: one picture of what a command did to an image."""

import textwrap
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..experiments import figures
from ..io.image import Array, white
from ..measure.regions import richest

# The side of the enlarged details, as a share of the image's shorter side, and its least in pixels.
_DETAIL, _LEAST_DETAIL = 0.2, 48


def save_report(
    path: Path, before: Array, after: Array, psf: Array, lines: Sequence[str], *, title: str, overwrite: bool
) -> None:
    """Draw images ``(C, H, W)`` or ``(C, D, H, W)``, two details of them, the PSF, and ``lines`` of text.

    A stack is shown by its greatest value along Z.
    """
    shown = _on_one_scale(before, after)
    height, width = shown[0].shape[:2]
    aspect = min(max(height / width, 0.4), 1.4)
    figure = Figure(figsize=(14, 7 * aspect + 6.6), layout="constrained")
    figure.suptitle(title.replace("$", r"\$"), fontweight="bold")
    grid = figure.add_gridspec(3, 4, height_ratios=[7 * aspect, 3.5, 2.4])
    windows = _details(shown[1])
    for side, (image, name) in enumerate(zip(shown, ("Before", "After"), strict=True)):
        whole = _show(figure.add_subplot(grid[0, 2 * side : 2 * side + 2]), image, name, "antialiased")
        for number, (rows, columns) in enumerate(windows):
            panel = figure.add_subplot(grid[1, 2 * number + side])
            _show(panel, image[rows, columns], f"{name}, detail {number + 1}")
            xs, ys = ((span.start - 0.5, span.stop - 0.5) for span in (columns, rows))
            whole.plot(np.take(xs, [0, 1, 1, 0, 0]), np.take(ys, [0, 0, 1, 1, 0]), color=figures.ORANGE, lw=1)
    kernel = psf.reshape(-1, *psf.shape[-2:]).max(0).clip(0)
    caption = f"PSF, {psf.shape[-2]} × {psf.shape[-1]} (square root)"
    _show(figure.add_subplot(grid[2, 0]), np.sqrt(kernel / kernel.max()), caption, cmap="inferno")
    words = figure.add_subplot(grid[2, 1:])
    words.set_axis_off()
    text = "\n".join(textwrap.fill(line.strip(), 125, subsequent_indent="    ") for line in lines)
    words.text(0, 1, text.replace("$", r"\$"), verticalalignment="top", in_layout=False)
    figures.save(figure, path, overwrite=overwrite)


def _on_one_scale(before: Array, after: Array) -> list[Array]:
    """Both as ``(H, W)`` or ``(H, W, 3)`` in [0, 1]. Eight bits keep their scale; others are stretched."""
    stacks = (x.reshape(len(x), -1, *x.shape[-2:]) for x in (before, after))
    flat = [np.nan_to_num(stack, posinf=0, neginf=0).max(1) for stack in stacks]
    low, high = (0, white(before.dtype)) if before.dtype == np.uint8 else np.percentile(flat[1], [0.1, 99.9])
    scaled = (((x.astype(np.float32) - low) / ((high - low) or 1)).clip(0, 1) for x in flat)
    return [np.moveaxis(x, 0, -1) if len(x) == 3 else x.mean(0) for x in scaled]


def _details(image: Array) -> list[tuple[slice, slice]]:
    """The square with the most edges in each half of the image."""
    grey = torch.from_numpy(np.atleast_3d(image).mean(2)).float()
    side = min(max(int(_DETAIL * min(grey.shape)), _LEAST_DETAIL), *grey.shape)
    axis, windows = int(grey.shape[1] > grey.shape[0]), []
    half = max(grey.shape[axis] // 2, side)
    for start in 0, grey.shape[axis] - half:
        richest_square = richest(grey.narrow(axis, start, half)[None, None], None, side)
        corner = [span.start or 0 for span in richest_square[2:]]
        corner[axis] += start
        top, left = (min(at, n - side) for at, n in zip(corner, grey.shape, strict=True))
        windows.append((slice(top, top + side), slice(left, left + side)))
    return windows


def _show(axes: Axes, image: Array, title: str, interpolation: str = "nearest", cmap: str = "gray") -> Axes:
    axes.imshow(image, cmap, vmin=0, vmax=1, interpolation=interpolation)
    axes.set_title(title)
    axes.set_axis_off()
    return axes
