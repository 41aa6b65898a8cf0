"""One PSF from a field of beads or stars."""

from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from deconv_torch.psf._grid import Size, as_shape
from deconv_torch.psf._sampling import Array, on_host, returned, scatter, window
from deconv_torch.psf.diagnosis import Floats
from deconv_torch.psf.preparation import prepare
from deconv_torch.psf.scale import fwhm

Indices = NDArray[np.intp]

# A source fainter than this share of another neither counts beside it nor spoils it.
_FAINT = 0.1


def average(
    image: Array, *, size: Size | None = None, saturation: float | None = None
) -> tuple[Array, Floats]:
    """Find the point sources on the flat background of ``(H, W)`` or ``(D, H, W)``, and average them.

    Hot pixels are ignored. A source is left out if its window crosses the image's edge, or holds another
    source or a saturated or NaN pixel, or if its width is unlike the others', as that of a clump or a galaxy
    is. The rest are aligned to a fraction of a pixel and summed, and the sum goes through `prepare`.

    Args:
        image: the beads or stars.
        size: of the window and the PSF. The default is five times the typical FWHM, or what the image holds.
        saturation: the value at which the camera clips. The default is the largest of an integer type.

    Returns:
        The PSF, of the type that `prepare` gives, and the ``(N, ndim)`` positions of the sources in it.
    """
    raw = image.detach().cpu() if isinstance(image, Tensor) else image
    values = (raw.double() if raw.is_floating_point() else raw).numpy() if isinstance(raw, Tensor) else raw
    if saturation is None:
        saturation = np.iinfo(values.dtype).max if values.dtype.kind in "ui" else np.inf
    finite = np.isfinite(values)
    spoilt = ~finite | (values >= saturation)
    light = on_host(np.where(finite, values, 0))
    light = np.where(finite, light - np.median(light[finite]), 0)

    peaks, heights = _sources(light)
    sound = np.array([not spoilt[_around(peak, 1)].any() for peak in peaks], dtype=bool)
    if not sound.any():
        cause = "is saturated" if len(peaks) else "is a hot pixel or lost in the noise"
        raise ValueError(f"found no bead or star: every bright spot {cause}")
    bright = np.flatnonzero(sound & (heights >= _FAINT * heights[sound].max()))
    widths = np.array([_widths(light, peak) for peak in peaks[bright]])
    typical = np.median(widths, axis=0)
    if size is None:
        room = np.median(np.minimum(peaks, np.array(light.shape) - 1 - peaks)[bright], axis=0)
        reach = np.minimum(np.ceil(2.5 * typical), np.maximum(np.floor(0.8 * room), np.ceil(typical)))
        size = [2 * int(half) + 1 for half in reach]
    shape = as_shape(size, light.ndim)
    reach = np.array(shape) // 2

    total, centres, faults = np.zeros(shape), [], Counter[str]()
    for peak, height, width in zip(peaks[bright], heights[bright], widths, strict=True):
        gaps = np.abs(peaks[heights > _FAINT * height] - peak)
        # Maxima straight above or below a bead are its own side lobes.
        beside = (gaps[:, -2:] > typical[-2:]).any(axis=1)
        own = ~beside & (heights[heights > _FAINT * height] > height) & (gaps <= 2 * reach).all(axis=1)
        if own.any():
            continue
        if (peak < reach).any() or (peak + reach >= light.shape).any():
            faults["too near the edge"] += 1
        elif (beside & (gaps <= reach + typical).all(axis=1)).any():
            faults["too near another"] += 1
        elif spoilt[_around(peak, reach)].any():
            faults["near a saturated or NaN pixel"] += 1
        elif (np.abs(np.log(width / typical)) > np.log(1.25)).any():
            faults["of unusual width"] += 1
        else:
            box = _around(peak, reach + 3)
            corner = np.array([cut.start for cut in box])
            centre = _centre(light[box], peak - corner, typical)
            total += window(light[box], centre, shape)
            centres.append(corner + centre)
    if not centres:
        causes = ", ".join(f"{count} {fault}" for fault, count in faults.items())
        raise ValueError(
            f"no source is usable with size={','.join(map(str, shape))} ({causes}); try a smaller one"
        )
    return returned(prepare(total, size=shape), image), np.array(centres)


def _around(peak: Indices, reach: Any) -> tuple[slice, ...]:
    return tuple(map(slice, np.maximum(peak - reach, 0), peak + reach + 1))


def _sources(light: Floats) -> tuple[Indices, Floats]:
    """The local maxima that stand out from the noise and are wider than a pixel, and their heights."""
    from skimage.feature import peak_local_max
    from skimage.filters import gaussian

    smooth = gaussian(light, sigma=1, mode="reflect", preserve_range=True)
    least = max(8 * scatter(smooth), 1e-3 * smooth.max())
    peaks = peak_local_max(smooth, min_distance=2, threshold_abs=least, exclude_border=False)
    cores = [light[_around(peak, 1)] for peak in peaks]
    peaks = peaks[np.array([core.sum() > 1.5 * core.max() for core in cores], dtype=bool)]
    return peaks, smooth[tuple(peaks.T)]


def _widths(light: Floats, peak: Indices) -> Floats:
    """The FWHM of one source, in the least box that shows it, so that no neighbour is measured instead."""
    for reach in (3, 6, 12, 24, 48):
        box = light[_around(peak, reach)]
        widths = np.array(fwhm(np.minimum(box, light[_around(peak, 1)].max())))
        if np.isfinite(widths).all():
            break
    return np.where(np.isfinite(widths), widths, box.shape)


def _centre(light: Floats, peak: Indices, widths: Floats) -> Floats:
    """Where the source's centre of mass lies under a Gaussian weight that is centred there too."""
    grid = np.moveaxis(np.indices(light.shape), 0, -1)
    centre = peak.astype(float)
    for _ in range(10):
        weighted = np.maximum(light, 0) * np.exp(-2 * (((grid - centre) / widths) ** 2).sum(-1))
        centre = np.tensordot(weighted, grid, light.ndim) / weighted.sum()
    return centre
