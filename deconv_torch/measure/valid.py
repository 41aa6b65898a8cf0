"""Finding the pixels that no sensor recorded: frames, bars, and the fill of a rotation, a mosaic or a gap.

Such an area is constant, and so are a clipped sky and a black background. But those went through the blur, so
the image leaves them gradually. It leaves fill in one jump, and then carries on as if nothing had happened.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from ..backend.internals import as_numpy
from .measurement import Measurement

Values = NDArray[Any]
Where = NDArray[np.bool_]


class Tuning(NamedTuple):
    """Set by hand, on generated frames, skies, lamps and stars."""

    sudden: float = 3.0  # the jump out of fill is so many times the size of the step after it
    final: float = 10.0  # and so many times the part of that step that continues the jump
    short: float = 40.0  # along an edge of so many pixels the first ratio doubles, since chance plays a part
    levels: float = 4.0  # the least jump, in steps of the image's quantisation
    far: float = 10.0  # a value that lies so many ranges beyond all others is a code, such as −9999
    ringing: float = 0.02  # of the range: the mean error that JPEG may leave in a line of a bar


TUNING = Tuning()


def without_fill(y: Measurement) -> Measurement:
    """``y`` with its frames, bars and fill left out of its mask, and kept as its ``fill``."""
    known = y.image.detach() if y.mask is None else y.image.detach().where(y.mask, torch.nan)
    with np.errstate(over="ignore"):  # a code may be the least number of its type
        found = [_fill(channel) for channel in as_numpy(known.flatten(0, 1))]
    if all(where is None for where in found):
        return y
    masks = [np.zeros(known.shape[2:], bool) if where is None else where for where in found]
    fill = torch.from_numpy(np.stack(masks)).to(known.device).view_as(known)
    mask = ~fill if y.mask is None else y.mask & ~fill
    return replace(y, image=y.image.where(~fill, 0), mask=mask, fill=y.image.where(fill, torch.nan))


def _fill(values: Values) -> Where | None:
    """The fill of one channel, in which NaN marks the pixels that are masked already."""
    rest = values
    for _ in range(3):  # one frame may lie inside another
        before = rest
        for find in _codes, _bars, _patches:
            least, greatest = np.fmin.reduce(rest, None), np.fmax.reduce(rest, None)
            if not greatest > least:  # flat shapes that were never blurred
                return None
            if (where := find(rest, least, greatest)) is not None and where.any():
                rest = np.where(where, np.nan, rest)
        if rest is before:
            break
    return None if rest is values else np.isnan(rest) & ~np.isnan(values)


def _codes(values: Values, least: Any, greatest: Any) -> Where | None:
    """The pixels with a negative value that lies far below all others. Light is never that negative."""
    if not -least > abs(greatest):
        return None
    lowest: Where = values == least
    second = np.fmin.reduce(values[~lowest])
    return lowest if float(second) - float(least) > TUNING.far * float(greatest - second) else None


def _bars(values: Values, least: Any, greatest: Any) -> Where | None:
    """The whole rows, columns and planes that are constant and end suddenly."""
    bars = None
    for axis in range(values.ndim):
        others = tuple(n for n in range(values.ndim) if n != axis)
        flat = np.fmin.reduce(values, others, keepdims=True) == np.fmax.reduce(values, others, keepdims=True)
        if values.size < 8 * values.shape[axis] or not flat.any():
            continue
        for lines, flags in ((np.moveaxis(values, axis, 0)[::s], flat.reshape(-1)[::s]) for s in (1, -1)):
            # A bar at the border goes on through the lines that JPEG has made a little uneven.
            for n in range(1, len(lines) if flags[0] else 0):
                errors = np.nan_to_num(np.abs(lines[n] - np.fmax.reduce(lines[0], None))) / (greatest - least)
                if errors.mean() > TUNING.ringing or errors.max() > 10 * TUNING.ringing:
                    break
                flags[n] = True
        bars = flat if bars is None else bars | flat
    return None if bars is None else _ending_suddenly(values, bars & ~np.isnan(values))


def _patches(values: Values, least: Any, greatest: Any) -> Where | None:
    """The areas that end suddenly and hold the least value, zero, or the value of a corner."""
    corners = np.ix_(*[np.array([0, -1])] * values.ndim)
    found = None
    for value in {least, greatest, *([0] if least < 0 else []), *values[corners].flat}:
        if np.count_nonzero(area := values == value) < 4:  # fewer are dead or hot pixels
            continue
        # The light of a saturated lamp can end as suddenly as fill does, but it seldom lies in a corner.
        rest = np.fmax.reduce(values[~area]) if value == greatest else None
        saturated = rest is not None and float(greatest) - float(rest) <= TUNING.far * float(rest - least)
        if not saturated or area[corners].any():
            where = _ending_suddenly(values, area, patches=True, seeds=corners if saturated else None)
            found = where if found is None else found | where
    return found


def _ending_suddenly(values: Values, areas: Where, *, patches: bool = False, seeds: Any = None) -> Where:
    """Those connected ``areas`` whose edge is a jump. With ``seeds``, only those that hold these pixels."""
    from scipy import ndimage

    labels, count = ndimage.label(areas)
    owners, triples = [], []
    for axis in range(values.ndim):
        for direction in 1, -1:
            label, x = (np.moveaxis(array, axis, 0)[::direction] for array in (labels, values))
            edge = np.nonzero((label[:-2] > 0) & (label[1:-1] == 0))
            owners.append(label[:-2][edge])
            triples.append(np.stack([part[edge] for part in (x[:-2], x[1:-1], x[2:])], 1, dtype=float))
    known = np.isfinite(triple := np.concatenate(triples)).all(1)
    owner, (inside, outside, beyond) = np.concatenate(owners)[known], triple[known].T
    jump, step = outside - inside, beyond - outside

    def mean(x: NDArray[Any]) -> Any:
        """Along the edge of each area."""
        return np.bincount(owner, x, count + 1) / np.bincount(owner, None, count + 1).clip(1)

    height, length = mean(np.abs(jump)), np.bincount(owner, None, count + 1)
    found = height > TUNING.sudden * (1 + TUNING.short / length.clip(1)) * mean(np.abs(step))
    found &= height > TUNING.final * mean(step * np.sign(jump))
    levels = np.unique(values.reshape(-1)[:: 1 + values.size // 2**14]).astype(float)
    found &= height > TUNING.levels * np.nanmin(np.diff(levels), initial=np.inf)
    found &= mean(np.abs(jump) > height[owner] / 2) > 1 / 4  # much of the edge jumps, and not a few points
    if patches:  # what lies around fill has noise or detail, unlike a flat shape under a box blur
        found &= (np.bincount(labels.reshape(-1)) >= 4) & (mean(np.abs(step) > 1e-5 * np.abs(outside)) > 0.1)
    if seeds is not None:
        found &= np.isin(np.arange(count + 1), labels[seeds])
    where: Where = found[labels]
    return where
