"""A PSF from a noisy measurement of it, refined together with the image."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ...backend.batch import alike, compact
from ...checks import check_numbers, given, one_of
from ...measure.measurement import Measurement, magnitude
from ...measure.noise import noise_level
from ...measure.scene import describe, is_dark, is_signed
from ...operators.base import average
from ...problems import SemiBlindProblem
from ...progress import Report, shared
from ...solvers import CSeBA, SeBA
from ...terms.base import like
from .. import PSFEstimate, PSFEstimator
from .noisy_psf import NoisyPSF, measure


class Tuning(NamedTuple):
    """Set by hand on Set12, the Satellite and a phantom, under generated blur and noise."""

    fidelity: float = 60.0  # over the ratio of the noise variances, at which the energy prefers no blur
    auto_fidelity: float = 10.0  # the same for "auto", whose uncertainty term offsets that preference
    certainty: float = 20.0  # TV pins the image down as a Wiener filter of this many times its weight would
    side: int = 256  # of the part of a large image from which "auto" finds the PSF
    iterations: tuple[int, int] = (300, 100)  # of the published methods, and of "auto"
    tolerance: float = 1e-4


TUNING = Tuning()

_STRAYED = "the PSF moved much further from psf_guess than its noise explains; raise `fidelity`"


@dataclass(eq=False, kw_only=True)
class SemiBlind(PSFEstimator):
    """Solves for each image and its PSF, of which the guess is a noisy measurement in any units."""

    needs_guess: ClassVar[bool] = True
    method: str = "auto"
    weight: float | None = None
    psf_weight: float | None = None
    fidelity: float | None = None
    noise_level: float | None = None
    psf_noise_level: float | None = None
    nonnegative: bool | None = None
    iterations: int | None = None
    tolerance: float | None = None

    def __post_init__(self) -> None:
        one_of("method", self.method, ("auto", "seb-a", "cseb-a"))
        positive = "weight", "psf_weight", "fidelity", "noise_level", "psf_noise_level"
        check_numbers(self.iterations, **{name: getattr(self, name) for name in positive})

    def estimate(self, y: Measurement, guess: Tensor | None, report: Report | None) -> list[PSFEstimate]:
        assert guess is not None
        stated = given(**{field.name: getattr(self, field.name) for field in fields(self)})
        noisy = [measure(psf, self.psf_noise_level) for psf in guess.split(1)]
        # Images that share a guess go together, as many as ``batches`` allows.
        parts = enumerate(shared(y.items() if len(noisy) > 1 else y.batches(), report))
        return [
            one for n, (part, watch) in parts for one in _solve(part, noisy[n % len(noisy)], stated, watch)
        ]


def _solve(
    whole: Measurement, noisy: NoisyPSF, stated: Mapping[str, Any], report: Report | None
) -> list[PSFEstimate]:
    automatic = (method := stated["method"]) == "auto"
    capture = whole.richest(max(TUNING.side, 3 * max(noisy.psf.shape))) if automatic else whole
    unit, level = magnitude(capture.image), stated.get("noise_level")
    with torch.no_grad():
        image = capture.divided(unit).filled()
        noise = noise_level(image, capture.mask) if level is None else level / unit
        scene = describe(image, noisy.denoised, noise, exact=level is not None)
    sigma, factor = scene.noise.mean(1, True), TUNING.auto_fidelity if automatic else TUNING.fidelity
    fidelity = like(stated.get("fidelity", factor * (sigma * unit / noisy.noise) ** 2), unit).expand_as(unit)
    numbers = {
        "weight": scene.tv_weight.mean(1, True) * unit,
        "fidelity": fidelity,
        "psf_weight": fidelity * noisy.smoothing,
        "noise_level": noise.mean(1, True) * unit,
    }
    rows = torch.cat(list(numbers.values()), 1).flatten(1).tolist()
    limits = {"iterations": TUNING.iterations[automatic], "tolerance": TUNING.tolerance}
    values, wiener = {**numbers, **limits, **stated}, TUNING.certainty * scene.wiener_weight.mean(1, True)
    positive = [stated.get("nonnegative", not signed) for signed in is_signed(image, noise).tolist()]
    dark = [False] * len(image) if "nonnegative" in stated else is_dark(whole).tolist()
    solver, estimates = SeBA() if method == "seb-a" else CSeBA(), {}
    for (nonnegative, some), watch in shared(list(alike(positive).items()), report):
        at = compact(some)
        problem = SemiBlindProblem(
            capture.divided(unit)[at].observation(noisy.psf),
            weight=(values["weight"] / unit)[at],
            psf_weight=(values["psf_weight"] / unit**2)[at],
            fidelity=(fidelity / unit**2)[at],
            nonnegative=nonnegative,
            psf=noisy.denoised,
            uncertainty=(sigma[at], wiener[at]) if automatic else None,
        )
        found = solver(problem, **{name: values[name] for name in limits}, progress=watch)
        psfs = problem.project_psf(found.state.psf)
        strayed = average((psfs - noisy.psf).square() - 0.1 * psfs.square()) > 4 * noisy.noise**2
        for n, psf, x, far in zip(
            some, psfs.split(1), found.image.split(1), strayed.flatten().tolist(), strict=True
        ):
            chosen = dict(zip(numbers, rows[n], strict=True)) | {"psf_noise_level": noisy.noise * noisy.flux}
            chosen |= {"nonnegative": nonnegative} | limits
            estimates[n] = PSFEstimate(
                noisy.window.embed(psf),
                found.status,
                found.iterations,
                {name: value for name, value in chosen.items() if name not in stated},
                found.history,
                (_STRAYED,) if far else (),
                applied=psf,
                nonnegative=dark[n],
                image=None if automatic else x * unit[n],
            )
    return [estimates[n] for n in sorted(estimates)]
