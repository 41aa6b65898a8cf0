"""A PSF in words, as a sketch for the terminal and as a figure."""

from pathlib import Path

import numpy as np

from .. import psf
from ..io.image import Array
from .psf_files import Kernels, spelt

_SHADES = np.array(list(" .:-=+*#%@"))
_SKETCH_REACH = 9


def facts(kernels: Kernels) -> list[str]:
    """The shape, the voxel size and each channel's FWHM."""
    axes, size = kernels.axes, kernels.pixel_size
    shape = np.max([kernel.shape for kernel in kernels.channels], axis=0)
    lines = [f"shape: {' x '.join(map(str, shape))} ({axes})"]
    if known := [axis for axis in axes if axis in size]:
        lines.append(f"voxel size: {spelt(size, known)} ({''.join(known)})")
    if kernels.oversampling != 1:
        lines.append(f"oversampled: {kernels.oversampling:g} times")
    for number, kernel in enumerate(kernels.channels):
        widths = dict(zip(axes, psf.fwhm(kernel), strict=True))
        line = f"FWHM{_channel(kernels, number)}: {spelt({**widths, 'unit': 'pixels'}, axes)}"
        if len(known) == len(axes):
            line += f", {spelt(size | {axis: widths[axis] * size[axis] for axis in axes}, axes)}"
        lines.append(line)
    return lines


def sketch(kernels: Kernels) -> list[str]:
    """The surroundings of each channel's peak, in the plane of that peak, shaded by the square root."""
    lines = []
    for kernel in kernels.channels:
        *plane, y, x = _peak(kernel)
        rows, columns = (slice(max(at - _SKETCH_REACH, 0), at + _SKETCH_REACH + 1) for at in (y, x))
        levels = _shaded(kernel)[tuple(plane)][rows, columns] * (len(_SHADES) - 1)
        shades = _SHADES[np.rint(levels).astype(int)]
        lines += ["", *("".join(row.repeat(2)).rstrip() for row in shades)]
    return lines


def save_figure(kernels: Kernels, title: str, path: Path, overwrite: bool) -> None:
    """For each channel, the sections and the profiles through its peak."""
    from ..experiments import figures

    axes, size = kernels.axes, kernels.pixel_size
    calibrated = set(axes) <= size.keys()
    steps, unit = ([size[a] for a in axes], size["unit"]) if calibrated else ([1] * len(axes), "pixels")
    sections = [(0, 1)] if len(axes) == 2 else [(1, 2), (0, 2), (0, 1)]
    figure, panels = figures.panels(len(kernels.channels), len(sections) + 1, title=title.replace("$", r"\$"))
    free = iter(panels)
    for number, kernel in enumerate(kernels.channels):
        peak, shaded = _peak(kernel), _shaded(kernel)
        edges = [(np.arange(n + 1) - n // 2 - 0.5) * steps[axis] for axis, n in enumerate(kernel.shape)]
        for down, across in sections:
            panel = next(free)
            extent = (edges[across][0], edges[across][-1], edges[down][-1], edges[down][0])
            section = _through(shaded, peak, down, across)
            panel.imshow(section, "inferno", extent=extent, interpolation="nearest")
            panel.set(xlabel=f"{axes[across]} ({unit})", ylabel=f"{axes[down]} ({unit})")
            panel.set_title(f"Square root{_channel(kernels, number)}")
        panel = next(free)
        for axis, width in enumerate(psf.fwhm(kernel)):
            label = f"{axes[axis]}: FWHM {width * steps[axis]:.3g} {unit}"
            line = _through(kernel, peak, axis) / kernel[peak]
            panel.plot(edges[axis][1:] - steps[axis] / 2, line, color=figures.COLOURS[axis], label=label)
        figures.chart(panel, f"From the centre ({unit})", "Share of the peak")
    figures.save(figure, path, overwrite=overwrite)


def _channel(kernels: Kernels, number: int) -> str:
    return f" of channel {number}" if len(kernels.channels) > 1 else ""


def _peak(kernel: Array) -> tuple[int, ...]:
    """The brightest pixel; of a flat top, the one nearest the centre."""
    tops = np.argwhere(kernel == kernel.max())
    return tuple(tops[np.square(tops - np.array(kernel.shape) // 2).sum(axis=1).argmin()].tolist())


def _through(kernel: Array, peak: tuple[int, ...], *axes: int) -> Array:
    return np.asarray(kernel[tuple(slice(None) if axis in axes else at for axis, at in enumerate(peak))])


def _shaded(kernel: Array) -> Array:
    return np.asarray(np.sqrt(np.maximum(kernel / kernel.max(), 0)))
