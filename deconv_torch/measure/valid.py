"""Finding the pixels that no sensor recorded: frames, bars, and the fill of a rotation, a mosaic or a gap.

Such an area is constant, and so are a clipped sky and a black background. But those went through the blur, so
the image leaves them gradually. It leaves fill in one jump, and then carries on as if nothing had happened.
"""

import math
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
    images = as_numpy(known)
    with np.errstate(over="ignore"):  # a code may be the least number of its type
        found = np.stack(
            [_in_all_colours(image, np.stack([_fill(one) for one in image])) for image in images]
        )
    if not found.any():
        return y
    fill = torch.from_numpy(found).to(known.device)
    mask = ~fill if y.mask is None else y.mask & ~fill
    return replace(y, image=y.image.where(~fill, 0), mask=mask, fill=y.image.where(fill, torch.nan))


def _in_all_colours(image: Values, found: Where) -> Where:
    """``found``, with the fill of any of three colours given to the others if they are as even there."""
    if len(image) == 3 and (anywhere := found.any(0)).any():
        for values, where in zip(image, found, strict=True):
            if not (rest := values[anywhere & ~where & ~np.isnan(values)]).size:
                continue
            if _is_even(rest, np.median(rest), np.fmax.reduce(values, None) - np.fmin.reduce(values, None)):
                where |= anywhere & ~np.isnan(values)
    return found


def _is_even(values: Values, level: Any, span: Any) -> bool:
    """Whether ``values`` differ from ``level`` by no more than JPEG's ringing, in an image of this range."""
    errors = np.nan_to_num(np.abs(values - level))
    return bool(errors.mean() <= TUNING.ringing * span and errors.max() <= 10 * TUNING.ringing * span)


def _fill(values: Values) -> Where:
    """The fill of one channel, in which NaN marks the pixels that are masked already."""
    rest = values
    for _ in range(3):  # one frame may lie inside another
        before = rest
        for find in _codes, _bars, _patches:
            least, greatest = np.fmin.reduce(rest, None), np.fmax.reduce(rest, None)
            if not greatest > least:  # flat shapes that were never blurred
                return np.zeros(values.shape, bool)
            if (where := find(rest, least, greatest)) is not None:
                rest = np.where(where, np.nan, rest)
        if rest is before:
            break
    return np.zeros(values.shape, bool) if rest is values else np.isnan(rest) & ~np.isnan(values)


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
                if not _is_even(lines[n], np.fmax.reduce(lines[0], None), greatest - least):
                    break
                flags[n] = True
        bars = flat if bars is None else bars | flat
    return None if bars is None else _ending_suddenly(values, bars & ~np.isnan(values))


def _patches(values: Values, least: Any, greatest: Any) -> Where | None:
    """The areas that end suddenly and hold the least value, zero, or the value of a corner."""
    corners = np.ix_(*[np.array([0, -1])] * values.ndim)
    found = None
    # The value of a corner counts only if a pixel a little further in has it too.
    inner = np.ix_(*[np.array([min(2, n - 1), -min(3, n)]) for n in values.shape])
    even_corners = values[corners][values[corners] == values[inner]]
    for value in {least, greatest, *([0] if least < 0 else []), *even_corners}:
        if np.count_nonzero(area := values == value) < 4:  # fewer are dead or hot pixels
            continue
        # The light of a saturated lamp can end as suddenly as fill does, but it seldom lies in a corner.
        rest = np.fmax.reduce(values[~area]) if value == greatest else None
        saturated = rest is not None and float(greatest) - float(rest) <= TUNING.far * float(rest - least)
        if saturated and value not in even_corners:
            continue
        if (
            where := _ending_suddenly(values, area, patches=True, seeds=corners if saturated else None)
        ) is not None:
            found = where if found is None else found | where
    return found


def _ending_suddenly(
    values: Values, areas: Where, *, patches: bool = False, seeds: Any = None
) -> Where | None:
    """Those connected ``areas`` whose edge is a jump. With ``seeds``, only those that hold these pixels."""
    flat = values.reshape(-1)
    levels = np.unique(flat[:: 1 + flat.size // 2**14]).astype(float)
    least_jump = TUNING.levels * np.nanmin(np.diff(levels), initial=np.inf)
    places, jump, step = _edges(values, areas)
    # Along a true edge, large jumps lie close together. Most images end here, and need no labelling.
    large = places[(np.abs(jump) > least_jump) & (np.abs(jump) > TUNING.sudden * np.abs(step))]
    width = values.shape[-1]
    if np.isin(large[:, None] + [1, width - 1, width, width + 1], large).sum() < 2:
        return None
    from scipy import ndimage

    labels, count = ndimage.label(areas)
    owner = labels.reshape(-1)[places]
    length = np.bincount(owner, None, count + 1).clip(1)

    def mean(x: NDArray[Any]) -> Any:
        """Along the edge of each area."""
        return np.bincount(owner, x, count + 1) / length

    height = mean(np.abs(jump))
    found = height > TUNING.sudden * (1 + TUNING.short / length) * mean(np.abs(step))
    found &= (height > TUNING.final * mean(step * np.sign(jump))) & (height > least_jump)
    found &= mean(np.abs(jump) > height[owner] / 2) > 1 / 4  # much of the edge jumps, and not a few points
    if patches:  # what lies around fill has noise or detail, unlike a flat shape under a box blur
        found &= mean(np.abs(step) > 1e-5 * np.abs(flat[places] + jump)) > 0.1
        found &= np.bincount(labels[areas], None, count + 1) >= 4
    if seeds is not None:
        found &= np.isin(np.arange(count + 1), labels[seeds])
    return found[labels] if found.any() else None


def _edges(values: Values, areas: Where) -> tuple[NDArray[np.intp], Values, Values]:
    """The flat places on the edge of ``areas``, the change on leaving there, and the change after that."""
    flat, inside, found = values.reshape(-1), areas.reshape(-1), []
    for axis, n in enumerate(values.shape):
        stride = math.prod(values.shape[axis + 1 :])
        before = np.flatnonzero(inside[:-stride] != inside[stride:]) if n > 2 else np.zeros(0, int)
        forwards, position = inside[before], before // stride % n
        room = np.where(forwards, position < n - 2, (position > 0) & (position < n - 1))
        places, move = (
            np.where(forwards, before, before + stride)[room],
            np.where(forwards, stride, -stride)[room],
        )
        first, second = flat[places + move], flat[places + 2 * move]
        known = ~np.isnan(first + second)
        found.append([x[known] for x in (places, first - flat[places], second - first)])
    places, jump, step = map(np.concatenate, zip(*found, strict=True))
    return places, jump, step
