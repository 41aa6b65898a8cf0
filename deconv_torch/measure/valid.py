"""Finding the pixels that no sensor recorded: frames, bars, and the fill of a rotation, a mosaic or a gap.

Such an area is constant, and so are a clipped sky and a black background. But those went through the blur, so
at their edge the value changes over several pixels. At the edge of fill it jumps within one.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from ..backend.internals import as_numpy
from .measurement import Measurement

Values = NDArray[Any]
Where = NDArray[np.bool_]

_LUMA = (0.299, 0.587, 0.114)


class Tuning(NamedTuple):
    """Set by hand, on generated frames, skies, lamps and stars."""

    jump_over_step: float = 3.0  # the least ratio of the jump at an edge to the step after it
    jump_over_trend: float = 10.0  # and to the part of that step that continues the jump
    short_edge: float = 40.0  # along an edge of so many pixels the first ratio doubles, to allow for chance
    majority: float = 0.6  # the share of the edge that must show both
    least_jump: float = 4.0  # in steps of the image's quantisation
    code_distance: float = 10.0  # a value so many ranges beyond all others is a code, such as −9999
    ringing: tuple[float, float] = (0.05, 0.35)  # JPEG's mean and greatest error in a bar, over the range


TUNING = Tuning()


def without_fill(y: Measurement, *, sharp: bool = False) -> Measurement:
    """``y`` with its frames, bars and fill left out of its mask, and kept as its ``fill``.

    Any edge of a ``sharp`` image may jump, so there only codes count.
    """
    known = y.image.detach() if y.mask is None else y.image.detach().where(y.mask, torch.nan)
    with np.errstate(over="ignore"):  # a code may be the least number of its type
        found = np.stack([_of_image(image, sharp) for image in as_numpy(known)])
    if not found.any():
        return y
    fill = torch.from_numpy(found).to(known.device)
    mask = ~fill if y.mask is None else y.mask & ~fill
    return replace(y, image=y.image.where(~fill, 0), mask=mask, fill=y.image.where(fill, torch.nan))


def _of_image(image: Values, sharp: bool) -> Where:
    """The fill of ``(C, *shape)``, in which NaN marks the pixels that are masked already."""
    span = np.fmax.reduce(image, None) - np.fmin.reduce(image, None)
    # A picture of eight bits may have been a JPEG, in which no bar is quite even.
    slack = span if image.ndim == 3 and 16 < span / _quantum(image) < 256 else 0
    uneven = [partial(_ringing_bars, slack=slack)] if slack and not sharp else []
    finders = [_codes] if sharp else [_codes, _bars, *uneven, _patches]
    found = np.stack([_of_channel(values, finders) for values in image])
    if len(image) != 3:
        return found
    # JPEG smears the colours across the edge of a bar, but not the luma.
    anywhere = found.any(0) | (_of_channel(np.tensordot(_LUMA, image, 1), finders[1:3]) if uneven else False)
    for values, where in zip(image, found, strict=True):  # fill in one colour is fill in all that are even
        rest = values[missing := anywhere & ~where & ~np.isnan(values)]
        where |= missing if rest.size and _is_even(rest, np.median(rest), 2 * slack) else False
    return found


def _of_channel(values: Values, finders: Sequence[Any]) -> Where:
    rest = values
    for _ in range(5):  # each side may have its own bar, and one frame may lie inside another
        before = rest
        for find in finders:
            least, greatest = np.fmin.reduce(rest, None), np.fmax.reduce(rest, None)
            if not greatest > least:  # flat shapes that were never blurred
                return np.zeros(values.shape, bool)
            if (where := find(rest, least, greatest)) is not None:
                rest = np.where(where, np.nan, rest)
        if rest is before:
            break
    return np.zeros(values.shape, bool) if rest is values else np.isnan(rest) & ~np.isnan(values)


def _quantum(values: Values) -> float:
    """The least difference between two values, in a sample of them."""
    levels = np.unique(values.reshape(-1)[:: 1 + values.size // 2**14]).astype(float)
    return float(np.nanmin(np.diff(levels), initial=np.inf))


def _is_even(values: Values, level: Any, slack: Any) -> bool:
    """Whether ``values`` differ from ``level`` by no more than JPEG's ringing, in a range of ``slack``."""
    errors = np.nan_to_num(np.abs(values - level))
    return bool(errors.mean() <= TUNING.ringing[0] * slack and errors.max() <= TUNING.ringing[1] * slack)


def _codes(values: Values, least: Any, greatest: Any) -> Where | None:
    """The pixels with a negative value that lies far below all others. Light is never that negative."""
    if not -least > abs(greatest):
        return None
    lowest: Where = values == least
    second = np.fmin.reduce(values[~lowest])
    return lowest if float(second) - float(least) > TUNING.code_distance * float(greatest - second) else None


def _bars(values: Values, least: Any, greatest: Any) -> Where | None:
    """Whole rows, columns or planes of one value that end suddenly; the outermost of them, if several do."""
    lines, depths = [], dict[Any, int]()
    for axis in _long_axes(values):
        others = tuple(n for n in range(values.ndim) if n != axis)
        low, high = (extreme.reduce(values, others, keepdims=True) for extreme in (np.fmin, np.fmax))
        lines.append(level := np.where(low == high, low, np.nan))
        for n in np.flatnonzero(low == high).tolist():
            depth = min(n, level.size - 1 - n)
            depths[level.flat[n]] = min(depth, depths.get(level.flat[n], depth))
    # A smooth gradient may have hundreds of constant lines, so only a few values are tried.
    for value in sorted(depths, key=depths.__getitem__)[:6]:
        bars = reduce(np.logical_or, (level == value for level in lines)) & (values == value)
        if (found := _ending_suddenly(values, bars)) is not None:
            return found
    return None


def _ringing_bars(values: Values, least: Any, greatest: Any, slack: Any) -> Where | None:
    """The lines from each border inwards that are as even as JPEG leaves a bar, if they end suddenly."""
    bars = np.zeros(values.shape, bool)
    for axis, direction in itertools.product(_long_axes(values), (1, -1)):
        lines, marked = (np.moveaxis(x, axis, 0)[::direction] for x in (values, bars))
        if (first := lines[0][~np.isnan(lines[0])]).size:
            level = np.median(first)
            if np.ptp(first) == 0 or min(level - least, greatest - level) < 2 * TUNING.ringing[0] * slack:
                marked[: next((n for n, line in enumerate(lines) if not _is_even(line, level, slack)), 0)] = (
                    True
                )
    return _ending_suddenly(values, bars & ~np.isnan(values)) if bars.any() else None


def _long_axes(values: Values) -> list[int]:
    """The axes across which a line has enough pixels not to be constant by chance."""
    return [axis for axis, n in enumerate(values.shape) if values.size >= 8 * n]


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
        second = float(np.fmax.reduce(values[~area])) if value == greatest else -math.inf
        saturated = float(greatest) - second <= TUNING.code_distance * (second - float(least))
        if not saturated or value in even_corners:
            where = _ending_suddenly(values, area, patches=True, seeds=corners if saturated else None)
            found = found if where is None else where if found is None else found | where
    return found


def _ending_suddenly(
    values: Values, areas: Where, *, patches: bool = False, seeds: Any = None
) -> Where | None:
    """Those connected ``areas`` whose edge is a jump. With ``seeds``, only those that hold these pixels."""
    least_jump = TUNING.least_jump * _quantum(values)
    places, jump, step = _edges(values, areas)
    # Along a true edge, large jumps lie close together. Most images end here, and need no labelling.
    large = (np.abs(jump) > least_jump) & (np.abs(jump) > TUNING.jump_over_step * np.abs(step))
    width = values.shape[-1]
    if np.isin(places[large, None] + [1, width - 1, width, width + 1], places[large]).sum() < 2:
        return None
    from scipy import ndimage

    labels, count = ndimage.label(areas)
    owner = labels.reshape(-1)[places]
    length = np.bincount(owner, None, count + 1).clip(1)

    def mean(x: NDArray[Any]) -> Any:
        """Along the edge of each area."""
        return np.bincount(owner, x, count + 1) / length

    # Each place votes by the size of its jump, up to a usual one, so that stars on the edge decide nothing.
    size = np.abs(jump)
    height = mean(vote := np.minimum(size, np.median(size[large])))
    ratio = TUNING.jump_over_step * (1 + TUNING.short_edge / length)
    found = mean(vote * (size > ratio[owner] * np.abs(step))) > TUNING.majority * height
    found &= mean(vote * (size > TUNING.jump_over_trend * step * np.sign(jump))) > TUNING.majority * height
    found &= (height > least_jump) & (mean(size > height[owner] / 2) > 1 / 4)  # and not a few places alone
    if patches:  # what lies around fill has noise or detail, unlike a flat shape under a box blur
        noisy = np.abs(step) > 1e-5 * np.abs(values.reshape(-1)[places] + jump)
        found &= (mean(noisy) > 0.1) & (np.bincount(labels[areas], None, count + 1) >= 4)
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
        places = np.where(forwards, before, before + stride)[room]
        move = np.where(forwards, stride, -stride)[room]
        first, second = flat[places + move], flat[places + 2 * move]
        known = ~np.isnan(first + second)
        found.append([x[known] for x in (places, first - flat[places], second - first)])
    places, jump, step = map(np.concatenate, zip(*found, strict=True))
    return places, jump, step
