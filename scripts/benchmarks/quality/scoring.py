"""What a score is, and the ways to compute one."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import deconv_torch as dt


class Measure(NamedTuple):
    """A kind of score. An image has fallen if its score is worse than before by more than ``tolerance``."""

    name: str
    tolerance: float
    decimals: int
    higher_is_better: bool = True


PSNR = Measure("PSNR in dB", 0.1, 2)
LOSS = Measure("loss in dB", 0.1, 2, higher_is_better=False)
CORRELATION = Measure("correlation", 0.005, 3)
RELATIVE_ERROR = Measure("relative error", 0.01, 3, higher_is_better=False)
FLUX_ERROR = Measure("flux error in %", 0.2, 2, higher_is_better=False)
CHANGE = Measure("change in %", 0.005, 3, higher_is_better=False)


class Score(NamedTuple):
    """The score of one image.

    Attributes:
        figure: the part of the set that the image belongs to. A mean is taken over each figure.
        image: a name that no other image of that figure has.
        value: the score of the result.
        measure: the kind of score, which is the same throughout a figure.
        of_input: the score of the blurred input, if that has one.
        warned: whether the call gave a warning.
    """

    figure: str
    image: str
    value: float
    measure: Measure = PSNR
    of_input: float | None = None
    warned: bool = False


def call(task: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, bool]:
    """The result of ``task``, and whether it gave a ``DeconvolutionWarning``. Other warnings are shown."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dt.DeconvolutionWarning)
        result = task(*arguments, **options)
    others = [one for one in caught if not issubclass(one.category, dt.DeconvolutionWarning)]
    for one in others:
        warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
    return result, len(others) < len(caught)


def psnr(image: np.ndarray, truth: np.ndarray) -> float:
    return float(-10 * np.log10(np.mean((image - truth) ** 2)))


def displayed_psnr(image: np.ndarray, truth: np.ndarray, border: int = 0) -> float:
    """The PSNR of ``image`` clipped to [0, 1] as a file would hold it, less a ``border`` on each side."""
    inner = ..., slice(border, -border or None), slice(border, -border or None)
    return psnr(image.clip(0, 1)[inner], truth[inner])


def aligned_psnr(image: Any, truth: Any, psf_size: int) -> float:
    """The PSNR of the clipped ``image`` at its best shift, less a border of half the PSF's size."""
    border = max(math.ceil(psf_size / 2), 4)
    pair = dt.metrics.align(image.clip(0, 1), truth, border=border, search=border)
    return min(float(dt.metrics.psnr(*pair)), 100.0)  # A flat crop can be exact.


def relative_error(estimate: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))
