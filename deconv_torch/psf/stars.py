"""The PSF of a sky image, from its own stars."""

import numpy as np

from deconv_torch.errors import warn
from deconv_torch.psf._grid import Size
from deconv_torch.psf.averaging import average, clipping_level
from deconv_torch.psf.diagnosis import Floats
from deconv_torch.psf.scale import fwhm

# Fewer sources that agree in width may as well be galaxies or planets.
_FEWEST_STARS = 3
# The Nyquist FWHM, in pixels.
_UNDERSAMPLED = 2.0
# The side of the cells in which the sky is measured, in pixels and in widths of the PSF's window.
_CELL, _WINDOWS_IN_A_CELL = 64, 2


def from_stars(
    image: Floats, *, size: Size | None = None, saturation: float | None = None
) -> tuple[Floats, Floats]:
    """`average` for an image ``(H, W)`` whose sky may vary slowly, and which may hold no star at all."""
    level = clipping_level(image) if saturation is None else min(saturation, clipping_level(image))
    finite = np.isfinite(image)

    def with_cells(side: int) -> tuple[Floats, Floats]:
        flat = image - _sky(image, side)
        # Saturated pixels stay above all others, wherever the sky puts those.
        ceiling = 1.001 * np.max(flat, where=finite, initial=0) or np.inf
        return average(np.where(finite & (image >= level), ceiling, flat), size=size, saturation=ceiling)

    kernel, positions = with_cells(_CELL)
    if (side := _WINDOWS_IN_A_CELL * max(kernel.shape)) > _CELL:  # Wide stars bias small cells upwards.
        kernel, positions = with_cells(side)
    if len(positions) < _FEWEST_STARS:
        raise ValueError(
            f"found only {len(positions)} isolated, unsaturated source(s) of one width, and it takes "
            f"{_FEWEST_STARS} to tell stars from galaxies or planets"
        )
    if (width := min(fwhm(kernel))) < _UNDERSAMPLED:
        warn(
            f"the stars are only {width:.1f} pixels wide, too few to align exactly, so their PSF is rough; "
            "an oversampled PSF from the instrument's own model is better"
        )
    return kernel, positions


def _sky(image: Floats, side: int) -> Floats:
    """The medians of cells of about this side, interpolated linearly, and extrapolated to the edges."""
    finite = np.isfinite(image)
    rows, columns = (np.array_split(np.arange(n), max(n // side, 1)) for n in image.shape)
    levels = np.full((len(rows), len(columns)), np.median(image[finite]), dtype=float)
    for i, j in np.ndindex(levels.shape):
        cell = np.ix_(rows[i], columns[j])
        if finite[cell].any():
            levels[i, j] = np.median(image[cell][finite[cell]])

    def weights(cells: list[np.ndarray]) -> Floats:
        pixels, middles = np.concatenate(cells), np.array([cell.mean() for cell in cells])
        if len(cells) == 1:
            return np.ones((len(pixels), 1))
        left = np.clip(np.searchsorted(middles, pixels) - 1, 0, len(cells) - 2)
        share = ((pixels - middles[left]) / np.diff(middles)[left])[:, None]
        return np.asarray(np.eye(len(cells))[left] * (1 - share) + np.eye(len(cells))[left + 1] * share)

    return np.asarray(weights(rows) @ levels @ weights(columns).T)
