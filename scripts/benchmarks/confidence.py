"""Fitting the confidence of the blind task, and scoring it on captures that it was not fitted to."""

import time
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

import deconv_torch as dt
from deconv_torch.estimators import confidence
from deconv_torch.estimators.blind.scores import steepness

from .captures import mixed
from .quality.scoring import aligned_psnr as score
from .quality.unknown_psf import lai
from .timing import Bench


class Case(NamedTuple):
    """Images ``(1, C, H, W)``, and twice the border that is left out of their score."""

    group: str
    blurred: Tensor
    sharp: Tensor
    size: int


class Outcome(NamedTuple):
    """PSNRs of the input, the result, and the whole and the mild restoration before the check."""

    group: str
    before: float
    after: float
    whole: float
    mild: float
    signs: dict[str, float]
    params: dict[str, Any]
    warned: bool
    seconds: float


def outcome(case: Case) -> Outcome:
    images, signs = [], {}

    def record(capture: Any, restored: Tensor, own: dict[str, float]) -> Any:
        images.extend([restored, torch.lerp(capture.image, restored, confidence.MILD)])
        signs.update(own | confidence.signs_of(capture, restored))
        return confidence.judge(capture, restored, own)

    with warnings.catch_warnings(record=True) as said, patch("deconv_torch.tasks.conclusion.judge", record):
        warnings.simplefilter("always")
        start, result = time.perf_counter(), dt.deconvolve_blind(case.blurred)
        seconds = time.perf_counter() - start
    before = score(case.blurred, case.sharp, case.size)
    whole, mild = (score(x, case.sharp, case.size) for x in images) if images else (before, before)
    after = before if result.image.equal(case.blurred) else whole if result.image.equal(images[0]) else mild
    return Outcome(case.group, before, after, whole, mild, signs, result.params, bool(said), seconds)


def tuning_cases() -> Iterator[Case]:
    """Generated captures of the training photographs, and Lai et al.'s captures."""
    for one in mixed(360, tuning=True, largest=400):
        # Undoing the blur of a scene that is itself out of focus would count as harm.
        if steepness(one.sharp.mean(1, keepdim=True), torch.zeros(())) > 0.3:
            yield Case(one.kind, one.blurred, one.sharp, len(one.psf))
    for _, (blurred, sharp, psf) in lai():
        yield Case("lai", torch.from_numpy(blurred)[None], torch.from_numpy(sharp)[None], len(psf))


def summarise(outcomes: Iterable[Outcome]) -> None:
    groups = defaultdict(list)
    for one in outcomes:
        groups[one.group].append(one)
    for name, group in groups.items():
        before, after, warned, seconds = np.transpose(
            [(x.before, x.after, x.warned, x.seconds) for x in group]
        )
        harmed, helped, warned = after < before - 0.5, after > before + 2, warned > 0
        print(
            f"  {name:13} {len(group):3} images: {before.mean():.2f} to {after.mean():.2f} dB, "
            f"{warned.sum()} warned; {harmed.sum()} lost 0.5 dB ({(harmed & warned).sum()} warned), "
            f"{helped.sum()} gained 2 dB ({(helped & warned).sum()} warned); {seconds.mean():.1f} s each"
        )
    judged = [x for group in groups.values() for x in group if x.signs]
    good, bad = (
        [x.params["confidence"] for x in judged if (x.whole > x.before - 0.5) == ok] for ok in (True, False)
    )
    if good and bad:
        right = np.mean(np.greater.outer(good, bad))
        print(f"  the confidence ranks {right:.0%} of harmless and harmful pairs right")


def fit(outcomes: list[Outcome], names: Iterable[str]) -> tuple[float, dict[str, tuple[float, float]]]:
    """A ridge-penalised logistic regression of doing no harm on the signs with these ``names``."""
    names = list(names)
    outcomes = [x for x in outcomes if x.signs.keys() >= {*names} and x.before < 100]
    signs = torch.tensor([[x.signs[name] for name in names] for x in outcomes])
    # Softly, so that a near miss counts as one.
    harmless = torch.tensor([(x.whole - x.before + 0.5) / 1.5 for x in outcomes]).sigmoid()
    usual, spread = signs[harmless > 0.5].mean(0), signs.std(0)
    weights = torch.zeros(len(names) + 1, requires_grad=True)
    optimizer = torch.optim.LBFGS([weights], max_iter=200, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        odds = (signs - usual) / spread @ weights[1:] + weights[0]
        value = binary_cross_entropy_with_logits(odds, harmless) + 2e-3 * weights[1:].square().sum()
        value.backward()
        return value

    optimizer.step(loss)
    pairs = zip(names, (weights[1:] / spread).tolist(), usual.tolist(), strict=True)
    return round(weights[0].item(), 2), {name: (round(w, 2), round(u, 2)) for name, w, u in pairs}


def fit_and_score(bench: Bench) -> None:
    """Print new weights for ``estimators.confidence``, and score the present ones on 200 captures."""
    outcomes = [outcome(case) for case in tuning_cases()]
    print(" ", *fit(outcomes, max((x.signs for x in outcomes), key=len)), flush=True)
    summarise(outcome(Case(x.kind, x.blurred, x.sharp, len(x.psf))) for x in mixed(200, tuning=False))
