"""Finding the beads or stars of an image, and telling them from hot pixels, cosmic rays and galaxies."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .diagnosis import Floats
from .measured import fwhm, scatter, upsampled

Indices = NDArray[np.intp]

FAINT = 0.1
"""A source fainter than this share of another does not spoil it."""

# The least heights, in units of the smoothed image's noise, at which a source is found and is measured.
_DETECTED, _MEASURABLE = 8, 40
_MOST_MEASURED = 400
_SMOOTHING_FWHM = 2.355  # of a Gaussian with a standard deviation of one pixel
# The two neighbours of a source's peak hold this share of it if its FWHM is 1.1 pixels.
_LEAST_SPREAD = 0.2
# The pixels around its core hold this share of its peak, or more, if its FWHM is 1.3 pixels.
_LEAST_RIM = 0.03
# Point sources of one image agree in width within a factor in this range, according to their scatter.
_ALIKE = np.log([1.1, 1.25])


class Sources(NamedTuple):
    """Every source, brightest first, and what was measured of those that are bright and unspoilt.

    Attributes:
        peaks, heights: ``(N, ndim)`` and ``(N,)``, in the smoothed image.
        measured: ``(M,)``, which of them were measured.
        pointlike: ``(M,)``, whether each of these has the width of a point.
        width: ``(ndim,)``, the FWHM of a point.
    """

    peaks: Indices
    heights: Floats
    measured: Indices
    pointlike: NDArray[np.bool_]
    width: Floats


def find_sources(light: Floats, spoilt: NDArray[np.bool_]) -> Sources:
    """The sources in ``light``, whose background is zero. ``spoilt`` marks saturated and missing pixels."""
    from skimage.feature import peak_local_max
    from skimage.filters import gaussian

    smooth = gaussian(light, sigma=1, mode="reflect", preserve_range=True)
    noise = scatter(smooth[~spoilt]) if not spoilt.all() else 0.0
    # Without noise, rounding errors must not count.
    least = max(_DETECTED * noise, 1e-6 * smooth.max())
    peaks = peak_local_max(smooth, min_distance=2, threshold_abs=least, exclude_border=False)
    peaks = peaks[np.array([not _is_sharp(light, peak) for peak in peaks], dtype=bool)]
    heights = smooth[tuple(peaks.T)]
    sound = np.array([not spoilt[around(peak, 2)].any() for peak in peaks], dtype=bool)
    if not sound.any():
        cause = "is saturated" if len(peaks) else "is a hot pixel or lost in the noise"
        raise ValueError(f"found no bead or star: every bright spot {cause}")
    brightest = heights[sound][0]
    least = min(FAINT * brightest, max(_MEASURABLE * noise, 1e-3 * brightest))
    measured = np.flatnonzero(sound & (heights >= least))[:_MOST_MEASURED]
    widths = np.array([_widths(light, peak) for peak in peaks[measured]])

    # The rings and side lobes of a source are narrow and many, and must not pass for points.
    apart = np.ones(len(measured), dtype=bool)
    for number, width in zip(measured, widths, strict=True):
        near = (np.abs(peaks[measured] - peaks[number]) <= 5 * width)[:, -2:].all(axis=1)
        apart &= ~(near & (heights[measured] < FAINT * heights[number]))
    measured, widths = measured[apart], widths[apart]
    steady = np.array([_steady_widths(smooth, *pair) for pair in zip(peaks[measured], widths, strict=True)])
    pointlike = _pointlike(np.log(steady))
    return Sources(peaks, heights, measured, pointlike, np.median(widths[pointlike], axis=0))


def around(peak: Indices, reach: Any) -> tuple[slice, ...]:
    """The box that extends ``reach`` to each side of ``peak``, as far as the image does."""
    return tuple(map(slice, np.maximum(peak - reach, 0), peak + reach + 1))


def _is_sharp(light: Floats, peak: Indices) -> bool:
    """Whether the source is one pixel thin or ends abruptly, as no light that passed optics does."""
    from skimage.morphology import dilation

    box = around(peak, 1)
    top = np.unravel_index(light[box].argmax(), light[box].shape) + np.array([cut.start for cut in box])
    plane, at, height = light[tuple(top[:-2])], top[-2:], light[tuple(top)]
    if any(plane[around(at, step)].sum() < (1 + _LEAST_SPREAD) * height for step in np.eye(2, dtype=int)):
        return True
    near = plane[around(at, 3)]
    core = near > height / 3
    rim = near[dilation(core) & ~core]
    return bool(rim.size and rim.mean() < _LEAST_RIM * height)


def _widths(light: Floats, peak: Indices) -> Floats:
    """The FWHM of one source, in the least box that shows it, so that no neighbour is measured instead."""
    top = light[around(peak, 1)].max()
    for reach in (3, 6, 12, 24, 48):
        box = np.minimum(light[around(peak, reach)], top)
        # Brighter neighbours were cut to the source's height; they must not tie with it.
        box[box == top] *= 1 - 1e-9
        own = tuple(slice(max(min(at, reach) - 1, 0), min(at, reach) + 2) for at in peak)
        box[own] = light[around(peak, 1)]
        widths = np.array(fwhm(box))
        if np.isfinite(widths).all():
            break
    return np.where(np.isfinite(widths), widths, box.shape)


def _steady_widths(smooth: Floats, peak: Indices, rough: Floats) -> Floats:
    """The FWHM again, in a way that does not depend on where in its pixel a narrow source lies.

    The logarithm of the smoothed source is nearly a parabola, which cubic interpolation follows exactly.
    """
    widths = rough.copy()
    for axis, step in enumerate(np.eye(smooth.ndim, dtype=int)):
        line = smooth[around(peak, step * (int(rough[axis]) + 3))].ravel() / smooth[tuple(peak)]
        fine = np.exp(upsampled(np.log(line.clip(1e-3)), 4))[4:-5]
        if len(fine) and np.isfinite(width := fwhm(fine[None])[1] / 4):
            widths[axis] = np.sqrt(max(width**2 - _SMOOTHING_FWHM**2, 0.25))
    return widths


def _pointlike(log_widths: Floats) -> NDArray[np.bool_]:
    """Which sources belong to the narrowest large group of like widths.

    Points are all alike, and nothing is narrower. Galaxies and clumps may outnumber them, but differ.
    """
    alike = np.abs(log_widths[:, None] - log_widths).max(axis=2) <= _ALIKE[0]
    company = alike.sum(axis=1)
    large = company >= max(min(3, company.max()), company.max() / 3)
    group: NDArray[np.bool_] = alike[np.where(large, log_widths.sum(axis=1), np.inf).argmin()]
    for _ in range(3):
        gaps = np.abs(log_widths - np.median(log_widths[group], axis=0)).max(axis=1)
        group = gaps <= max(np.clip(4 * np.median(gaps[group]), *_ALIKE), gaps.min())
    return group
