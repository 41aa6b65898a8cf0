"""Three ways to tell a PSF's parameters from one blurred image."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...autodiff.implicit import minimiser
from ...backend.batch import per_item
from ...bilevel import GaussNewton, ImplicitFiltering, VariableProjection
from ...bilevel.projected_gradient import Descent
from ...measure.likelihood import PowerLaw, whittle
from ...measure.measurement import Measurement
from ...measure.noise import noise_level
from ...operators.base import spatial_axes
from ...progress import Report, shared
from ...terms import Box
from .family import Family


class Tuning(NamedTuple):
    """Set by hand on Set12, the Satellite and simulated objects on black."""

    starts: int = 3  # how many of the most likely are descended from
    undersmoothing: float = 0.5  # of the weight that predicts best, which would make the PSF too narrow
    rounds: tuple[float, ...] = (0.06, 0.04)  # the stencil of each round of GCV, in logarithms of lengths
    negligible: float = 3e-4  # the share by which GCV is itself uncertain
    round: float = 1.15  # a scene's oriented edges can make a round Gaussian seem elongated by this ratio
    side: int = 256  # of the part of a large image that is solved for
    iterations: int = 30


TUNING = Tuning()


@dataclass
class Search:
    """One grey image ``(1, 1, *shape)`` with values near 1, and a family of PSFs.

    The family and the optimisers are on the host, and only the solves on the image's device.

    Attributes:
        weight: of the prior, as last used; chosen by GCV unless given.
    """

    capture: Measurement
    family: Family
    nonnegative: bool
    iterations: int
    weight: float | None

    @cached_property
    def noise(self) -> float:
        """The noise level, or a trace of one."""
        return max(float(noise_level(self.capture.image, self.capture.mask)), 1e-4)

    def likelihood(self, whole: Tensor) -> Descent:
        """Fit the spectrum of the ``whole`` image, from the most likely of the family's starts."""
        spectrum, starts = PowerLaw(whole.detach(), self.family.size, self.noise), self.family.starts

        def residuals(vectors: Tensor) -> Tensor:
            return spectrum.residuals(self.family(vectors))

        scores = torch.cat([residuals(batch).square().sum(1) for batch in starts.split(16)])
        optimizer = GaussNewton(bounds=self.family.bounds, tolerance=1e-5)
        best = starts[scores.argsort()[: TUNING.starts]]
        descents = [optimizer.minimize(residuals, start, iterations=self.iterations) for start in best]
        return min(descents, key=lambda descent: descent.history["objective"][-1])

    def likeliest(self, whole: Tensor, vector: Tensor) -> Tensor:
        """The outcome ``vector`` of ``likelihood``, with its derivative in the image."""
        spectrum, bounds = PowerLaw(whole, self.family.size, self.noise), self.family.bounds
        free = bounds.project(vector - 1e-6) < vector
        free &= bounds.project(vector + 1e-6) > vector

        def objective(point: Tensor) -> Tensor:
            psf = self.family(point.where(free, vector)[None])
            return whittle(spectrum.observed, spectrum.expected(psf)).sum()

        return minimiser(objective, vector)

    def cross_validation(self, start: Tensor, report: Report | None) -> Descent:
        """Minimise the GCV of a TV solve by implicit filtering."""
        given, taken = self.weight, 0
        for scale, _ in shared(TUNING.rounds, report):
            self.weight = given or TUNING.undersmoothing * self._best_weight(start, total_variation=True)
            bounds, tolerance = self.family.bounds, TUNING.negligible
            optimizer = ImplicitFiltering(bounds=bounds, scales=(scale,), tolerance=tolerance)
            objective = partial(self._reduced.cross_validation, noise=self.noise, total_variation=True)
            descent = optimizer.minimize(_to_host(objective), start, iterations=self.iterations)
            start, taken = descent.parameters, taken + descent.iterations
        return descent._replace(iterations=taken)

    def residual(self, start: Tensor, optimizer: str | None, jacobian: str) -> Descent:
        """Minimise the paper's ‖psf ∗ x(p) − y‖², and stop by its rule."""
        if self.weight is None and self.nonnegative:
            self.weight = self._best_weight(start, total_variation=False)
        reduced, bounds = self._reduced, self.family.bounds
        if optimizer == "implicit-filtering":
            return ImplicitFiltering(bounds=bounds).minimize(
                lambda vectors: reduced.residuals(vectors).square().sum(1).cpu(),
                start,
                iterations=self.iterations,
            )
        relative_noise = self.noise / max(float(self.capture.image.square().mean().sqrt()), self.noise)
        return GaussNewton(bounds=bounds, tolerance=relative_noise / 2).minimize(
            _to_host(reduced.residuals),
            start,
            jacobian=_to_host(partial(reduced.jacobian, method=jacobian)),
            renew=lambda vector: (near := reduced.residuals_near(vector)) and _to_host(near),
            iterations=self.iterations,
        )

    def _psfs(self, vectors: Tensor) -> Tensor:
        return self.family(vectors).to(self.capture.image)

    @property
    def _reduced(self) -> VariableProjection:
        # Where the border is black, all boundaries agree, and the periodic one is the cheapest.
        image, mask = self.capture.image, self.capture.mask
        rims = [image.narrow(axis, end, 1) for axis in spatial_axes(image) for end in (0, -1)]
        black = all(rim.square().mean() < 2 * self.noise**2 for rim in rims)
        edge = "circular" if black else self.capture.boundary
        return VariableProjection(image, self._psfs, self.weight, self.nonnegative, boundary=edge, mask=mask)

    def _best_weight(self, vector: Tensor, *, total_variation: bool) -> float:
        """The weight of least GCV, searched from the last one or else from the noise-to-signal ratio."""

        def objective(logs: Tensor) -> Tensor:
            image, vectors = self.capture.image, vector.expand(len(logs), -1)
            reduced = replace(self._reduced, weight=per_item(logs.exp().to(image), image))
            return reduced.cross_validation(vectors, self.noise, total_variation=total_variation).cpu()

        ratio = self.noise**2 / (float(self.capture.image.square().mean()) + self.noise**2)
        guess = self.noise * math.sqrt(ratio) if total_variation else ratio
        start = math.log(guess if self.weight is None else self.weight / TUNING.undersmoothing)
        optimizer = ImplicitFiltering(bounds=Box(math.log(1e-7), 0.0), scales=(0.7,))
        return float(optimizer.minimize(objective, vector.new_tensor([start])).parameters.exp())


def _to_host(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    return lambda vectors: function(vectors).cpu()
