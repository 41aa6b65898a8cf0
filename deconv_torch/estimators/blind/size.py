"""The size of a blur, from quick searches in windows that double in size."""

import math
from collections.abc import Mapping
from itertools import islice
from typing import NamedTuple

import torch

from ...psf.geometry import extent
from ...psf.resampling import pruned, rescaled
from .pyramid import RATIO, Pyramid
from .search import Candidate, Effort, descend, search_psfs
from .trust import is_sharp


class Tuning(NamedTuple):
    """Set on generated and public captures; ``docs/results.md`` names the data."""

    sides: tuple[int, ...] = (21, 41, 81, 161)  # of the windows that are tried, in pixels
    smallest: int = 11
    support: float = 3.0  # an image is at least so many windows wide
    levels: int = 4  # of a quick search, at the last of which its window is about 14 pixels wide
    effort: Effort = Effort(sides=(160, 160), pixels=60_000, hypotheses=4, steps=(4, 4, 4))
    convincing: tuple[float, float] = (-3.0, 0.05)  # the most error and least evidence of such a trial
    settled: tuple[float, float, float] = (-3.4, 0.09, 0.65)  # to stop widening; and the share it may fill
    # Failing that, a trial costs its predicted error, plus so much for each doubling, for the share of its
    # window that it fills beyond the settled one, and for each nat of evidence.
    costs: tuple[float, float, float] = (0.35, 3.0, -4.0)
    regret: float = 1.6  # the factor by which a window is too small or too large for a second search
    lead: float = 0.15  # in the predicted error
    wider: tuple[int, int] = (95, 161)  # the windows of wider searches
    halfway: int = 33  # such a search ends at the level where its window is this wide
    wider_support: float = 5.0  # the image is at least so many of those wide
    longer: float = 1.4  # than the first window, which its PSF must be
    likelier: float = 0.015  # in nats a pixel
    margin: tuple[float, float] = (1.2, 4.0)  # the window is a times the blur's extent, plus b


TUNING = Tuning()


def largest_window(shape: tuple[int, ...]) -> int:
    """The side of the largest window that an image of ``shape`` can support."""
    side = min(shape)
    return min(int(side / TUNING.support - 1) | 1, TUNING.sides[-1]) if side > 9 else side // 2 | 1


def choose_windows(pyramid: Pyramid) -> list[tuple[int, bool]]:
    """For each image, a window that holds the blur with room to move, and whether that is sure."""
    largest, unsettled = largest_window(pyramid.planes.shape[2:]), list(range(len(pyramid.planes)))
    sides = [side for side in TUNING.sides if 1.3 * side < largest] + [largest]
    trials: list[list[_Trial]] = [[] for _ in unsettled]
    for side in sides if len(sides) > 1 else ():
        levels = descend(pyramid.only(unsettled, (side, side)), TUNING.effort, False)
        *_, found = islice(levels, TUNING.levels)
        for item, one in zip(unsettled, found, strict=True):
            trials[item].append(_judged(one, side))
        if not (unsettled := [item for item in unsettled if not trials[item][-1].settled]):
            break
    return [
        (_window(_best(tried).reach, largest), tried[-1].settled) if tried else (largest, True)
        for tried in trials
    ]


class _Trial(NamedTuple):
    reach: float
    cost: float
    convincing: bool
    settled: bool


def _judged(found: Candidate, side: int) -> _Trial:
    reach, error, evidence = _extent(found), found.predicted_error, found.evidence()
    cramped = max(reach / side - TUNING.settled[2], 0)
    terms = zip(TUNING.costs, (math.log2(side), cramped, evidence), strict=True)
    convincing = error < TUNING.convincing[0] and evidence > TUNING.convincing[1]
    settled = error < TUNING.settled[0] and evidence > TUNING.settled[1] and not cramped
    return _Trial(reach, error + sum(a * b for a, b in terms), convincing, settled)


def _best(trials: list[_Trial]) -> _Trial:
    """Too large a window costs a little accuracy, and too small a one all of it."""
    return next((x for x in reversed(trials) if x.convincing), min(trials, key=lambda x: x.cost))


def wider_windows(pyramid: Pyramid, found: Mapping[int, Candidate]) -> dict[int, tuple[int, int]]:
    """A window for each image whose PSF is only a part of the blur, such as where the camera rested.

    Searches in far wider windows go halfway down the pyramid. One must find a longer and likelier PSF.
    """
    shape, windows = pyramid.planes.shape[2:], dict[int, tuple[int, int]]()
    room = int(min(shape) / TUNING.wider_support - 1) | 1
    first, last = (min(side, room) for side in TUNING.wider)
    for side in (first, last) if last > 1.5 * first else (first,):
        narrow = [n for n, x in found.items() if n not in windows and side > 2 * x.pyramid.size[0]]
        sizes = dict.fromkeys(narrow, (side, side))
        for n, wide in search_psfs(pyramid, sizes, False, until=TUNING.halfway).items():
            reach = _extent(wide)
            if reach > TUNING.longer * found[n].pyramid.size[0] and _is_likelier(wide, found[n]):
                windows[n] = (_window(reach, largest_window(shape)),) * 2
    return windows


def better_window(found: Candidate) -> int | None:
    """A window for a second search, if the PSF that was ``found`` fills its own, or is lost in it."""
    side, largest = found.pyramid.size[0], largest_window(found.pyramid.planes.shape[2:])
    reach = _extent(found)
    other = _window(TUNING.regret * side if is_cut_off(found) else reach, largest)
    return other if other > 1.2 * side or other * TUNING.regret < side else None


def is_cut_off(found: Candidate) -> bool:
    """Whether a PSF at the finest level fills its window."""
    return _extent(found) >= found.pyramid.size[0] - 1


def is_better(second: Candidate, first: Candidate) -> bool:
    """Of two searches at the finest level, a larger window must earn its place; a smaller one need not."""
    lead = first.predicted_error - second.predicted_error
    if second.psf.shape[2] < first.psf.shape[2]:
        return lead > -TUNING.lead and not is_sharp(second.psf)
    # The predicted error knows nothing of a tail that the window cut off.
    return lead > TUNING.lead or (is_cut_off(first) and _is_likelier(second, first))


def _is_likelier(wide: Candidate, found: Candidate) -> bool:
    """Whether ``wide``, in a wider window, explains its level better than ``found`` at the finest one."""
    own = rescaled(found.psf, wide.psf.shape[2:], RATIO**wide.level)
    return bool(wide.cost(torch.cat([wide.psf, own])).diff() > TUNING.likelier)


def _extent(found: Candidate) -> float:
    """In pixels of the finest level, without the faint haze that the networks leave."""
    return float(extent(pruned(found.psf, 0.1)) / RATIO**found.level)


def _window(reach: float, largest: int) -> int:
    return min(max(round(TUNING.margin[0] * reach + TUNING.margin[1]) | 1, TUNING.smallest), largest)
