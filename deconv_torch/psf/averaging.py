"""One PSF from a field of beads or stars."""

from collections import Counter

import numpy as np
from torch import Tensor

from ..errors import warn
from ._sources import FAINT, Indices, around, find_sources
from .diagnosis import Floats
from .geometry import Size, as_shape
from .measured import Array, fwhm, on_host, prepare, returned, scatter, window

# Faint sources are taken until there are this many, so that they can outvote a blemish in one.
_ENOUGH = 5
# Fewer sources than this may agree in width by chance, even if they are galaxies or planets.
_FEWEST_STARS = 3
# A FWHM below this many pixels is not sampled at the Nyquist rate.
_UNDERSAMPLED = 2.0
# The side of the cells in which the sky is measured, in pixels and in widths of the PSF's window.
_CELL, _WINDOWS_IN_A_CELL = 64, 2


def average(
    image: Array, *, size: Size | None = None, saturation: float | None = None
) -> tuple[Array, Floats]:
    """Find the point sources on the flat background of ``(H, W)`` or ``(D, H, W)``, and average them.

    Hot pixels and cosmic rays are ignored. The points are the narrowest large group of sources that agree in
    width, which leaves out clumps and galaxies. One is also left out if its window crosses the image's edge,
    or holds another source or a saturated or NaN pixel. The rest are aligned to a fraction of a pixel,
    cleared of blemishes that most of them lack, and summed. The sum goes through ``prepare``.

    Args:
        image: the beads or stars.
        size: the size of the window and the PSF. The default is five times the typical FWHM, or what the
            image holds.
        saturation: the value at which the camera clips. The default is the largest of an integer type, or
            the image's largest value if that forms a plateau.

    Returns:
        The PSF, of the type that ``prepare`` gives, and the ``(N, ndim)`` positions in the image of the
        sources that were averaged, as a NumPy array.

    Raises:
        ValueError: the image is not 2-D or 3-D, ``size`` is invalid, or no source is found or usable.
    """
    raw = image.detach().cpu() if isinstance(image, Tensor) else image
    values = (raw.double() if raw.is_floating_point() else raw).numpy() if isinstance(raw, Tensor) else raw
    finite = np.isfinite(values)
    light = on_host(np.where(finite, values, 0))
    light = np.where(finite, light - np.median(light[finite]), 0)
    spoilt = ~finite | (values >= (clipping_level(values) if saturation is None else saturation))

    peaks, heights, measured, pointlike, typical = find_sources(light, spoilt)
    if size is None:
        room = np.median(np.minimum(peaks, np.array(light.shape) - 1 - peaks)[measured[pointlike]], axis=0)
        reach = np.minimum(np.ceil(2.5 * typical), np.maximum(np.floor(0.8 * room), np.ceil(typical)))
        size = [2 * int(half) + 1 for half in reach]
    shape = as_shape(size, light.ndim)
    reach = np.array(shape) // 2

    usable: list[int] = []
    faults = Counter[str]()
    for number, is_point in zip(measured, pointlike, strict=True):
        peak, height = peaks[number], heights[number]
        if len(usable) >= _ENOUGH and height < FAINT * heights[usable[0]]:
            break
        gaps = np.abs(peaks[heights > FAINT * height] - peak)
        # Maxima straight above or below a bead are its own side lobes.
        beside = (gaps[:, -2:] > typical[-2:]).any(axis=1)
        own = ~beside & (heights[heights > FAINT * height] > height) & (gaps <= 2 * reach).all(axis=1)
        if own.any():
            continue
        if (peak < reach).any() or (peak + reach >= light.shape).any():
            faults["too near the edge"] += 1
        elif (beside & (gaps <= reach + typical).all(axis=1)).any():
            faults["too near another"] += 1
        elif spoilt[around(peak, reach)].any():
            faults["near a saturated or NaN pixel"] += 1
        elif not is_point:
            faults["of unusual width"] += 1
        else:
            usable.append(number)
    if not usable:
        causes = ", ".join(f"{count} {fault}" for fault, count in faults.items())
        sides = ",".join(map(str, shape))
        raise ValueError(f"no source is usable with size={sides} ({causes}); try a smaller one")

    stamps, centres = [], []
    for peak in peaks[usable]:
        box = around(peak, reach + 3)
        corner = np.array([cut.start for cut in box])
        centre = _centre(light[box], peak - corner, typical)
        stamps.append(window(light[box], centre, shape))
        centres.append(corner + centre)
    total = _without_blemishes(np.array(stamps), typical).sum(axis=0)
    return returned(prepare(total, size=shape), image), np.array(centres)


def clipping_level(values: Floats) -> float:
    """The largest value if it forms a plateau, which noise never does; else the largest of the type."""
    finite = np.isfinite(values)
    top = np.max(values, where=finite, initial=0)
    at_top = values == top
    pairs = at_top[..., :-1] & at_top[..., 1:]
    if pairs.any() and at_top.sum() > 2:
        # Without noise, a source that lies between pixels has two equal ones in a row, but never three.
        roughness = np.diff(values[finite][: 2**20].astype(float), 2)
        if scatter(roughness) > 1e-4 * top or (pairs[..., :-1] & pairs[..., 1:]).any():
            return float(top)
    return float(np.iinfo(values.dtype.str).max) if values.dtype.kind in "ui" else np.inf


def _bell(shape: tuple[int, ...], centre: Floats, widths: Floats) -> Floats:
    """A Gaussian weight a little wider than a source."""
    return np.asarray(np.exp(-2 * (((np.moveaxis(np.indices(shape), 0, -1) - centre) / widths) ** 2).sum(-1)))


def _centre(light: Floats, peak: Indices, widths: Floats) -> Floats:
    """Where the source's centre of mass lies under a Gaussian weight that is centred there too."""
    grid = np.moveaxis(np.indices(light.shape), 0, -1)
    centre = peak.astype(float)
    for _ in range(10):
        weighted = np.maximum(light, 0) * _bell(light.shape, centre, widths)
        centre = np.tensordot(weighted, grid, light.ndim) / weighted.sum()
    return centre


def _without_blemishes(stamps: Floats, widths: Floats) -> Floats:
    """The aligned sources, with the median source in place of values that are far from it."""
    if len(stamps) < 3:
        return stamps
    shape = stamps.shape[1:]
    fluxes = np.tensordot(stamps, _bell(shape, np.array(shape) // 2, widths), len(shape))
    fluxes = fluxes.reshape(-1, *(1,) * len(shape))
    expected = fluxes * np.median(stamps / fluxes, axis=0)
    # Beside the noise, this allows for the error of interpolating a narrow source.
    allowed = 5 * scatter(stamps - expected) + 0.25 * np.abs(expected) + 0.01 * fluxes / widths.prod()
    return np.where(np.abs(stamps - expected) > allowed, expected, stamps)


def from_stars(
    image: Floats, *, size: Size | None = None, saturation: float | None = None
) -> tuple[Floats, Floats]:
    """`average` for an image ``(H, W)`` whose sky may vary slowly, and which may hold no star at all."""
    level = clipping_level(image) if saturation is None else min(saturation, clipping_level(image))
    finite = np.isfinite(image)

    def with_cells(side: int) -> tuple[Floats, Floats]:
        flat = image - _sky(image, side)
        # Taking off the sky would hide which pixels are saturated, so they are set above all others.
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
    from scipy.interpolate import make_interp_spline

    finite = np.isfinite(image)
    rows, columns = cuts = [np.array_split(np.arange(n), max(n // side, 1)) for n in image.shape]
    levels = np.full((len(rows), len(columns)), np.median(image[finite]), dtype=float)
    for i, j in np.ndindex(levels.shape):
        cell = np.ix_(rows[i], columns[j])
        if finite[cell].any():
            levels[i, j] = np.median(image[cell][finite[cell]])
    for axis, cells in enumerate(cuts):
        if len(cells) > 1:
            line = make_interp_spline([cell.mean() for cell in cells], levels, k=1, axis=axis)
            levels = line(np.arange(image.shape[axis]))
    return np.broadcast_to(levels, image.shape)
