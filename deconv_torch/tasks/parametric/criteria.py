"""Three ways to tell a PSF's parameters from one blurred image."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from ...bilevel import GaussNewton, ImplicitFiltering, VariableProjection
from ...bilevel.projected_gradient import Descent
from ...operators.base import spatial_axes
from ...terms import Box
from ..progress import Report
from ..statistics import noise_level
from .family import Family
from .spectrum import Spectrum

_BEST_STARTS, _BATCH = 3, 16
# The weight that predicts best smooths the image, and a narrower PSF then makes up for that. This share of
# it, found on simulated objects on black, takes most of that bias out.
_UNDERSMOOTHING = 0.5
# The stencil of each round of GCV, in the logarithms of lengths. The weight is chosen anew for each.
_ROUNDS = (0.06, 0.04)
# GCV is itself uncertain by this share.
_NEGLIGIBLE = 3e-4


@dataclass
class Search:
    """One grey image ``(1, 1, *shape)`` with values near 1, and a family of PSFs.

    Attributes:
        weight: of the prior, as last used; chosen by GCV unless given.
    """

    image: Tensor
    mask: Tensor | None
    family: Family
    boundary: str
    nonnegative: bool
    iterations: int
    weight: float | None

    @cached_property
    def noise(self) -> float:
        """The noise level, or a trace of one."""
        return max(float(noise_level(self.image, self.mask)), 1e-4)

    def likelihood(self, whole: Tensor) -> Descent:
        """Fit the spectrum of the ``whole`` image, from the most likely of the family's starts."""
        spectrum, starts = Spectrum(whole, self.family.size, self.noise), self.family.starts

        def residuals(vectors: Tensor) -> Tensor:
            return spectrum.residuals(self.family(vectors))

        scores = torch.cat([residuals(batch).square().sum(1) for batch in starts.split(_BATCH)])
        optimizer = GaussNewton(bounds=self.family.bounds, tolerance=1e-5)
        best = starts[scores.argsort()[:_BEST_STARTS]]
        descents = [optimizer.minimize(residuals, start, iterations=self.iterations) for start in best]
        return min(descents, key=lambda descent: descent.history["objective"][-1])

    def cross_validation(self, start: Tensor, report: Report | None) -> Descent:
        """Minimise the GCV of a TV solve by implicit filtering."""
        given, taken = self.weight, 0
        for index, scale in enumerate(_ROUNDS):
            self.weight = given or _UNDERSMOOTHING * self._best_weight(start, total_variation=True)
            optimizer = ImplicitFiltering(bounds=self.family.bounds, scales=(scale,), tolerance=_NEGLIGIBLE)
            objective = partial(self._reduced.cross_validation, noise=self.noise, total_variation=True)
            descent = optimizer.minimize(objective, start, iterations=self.iterations)
            start, taken = descent.parameters, taken + descent.iterations
            if report:
                report((index + 1) / len(_ROUNDS))
        return descent._replace(iterations=taken)

    def residual(self, start: Tensor, optimizer: str, jacobian: str) -> Descent:
        """Minimise the paper's ‖psf ∗ x(p) − y‖², and stop by its rule."""
        if self.weight is None and self.nonnegative:
            self.weight = self._best_weight(start, total_variation=False)
        reduced, bounds = self._reduced, self.family.bounds
        if optimizer == "implicit-filtering":
            return ImplicitFiltering(bounds=bounds).minimize(
                lambda vectors: reduced.residuals(vectors).square().sum(1), start, iterations=self.iterations
            )
        relative_noise = self.noise / max(float(self.image.square().mean().sqrt()), self.noise)
        return GaussNewton(bounds=bounds, tolerance=relative_noise / 2).minimize(
            reduced.residuals,
            start,
            jacobian=partial(reduced.jacobian, method=jacobian),
            renew=reduced.residuals_near,
            iterations=self.iterations,
        )

    @property
    def _reduced(self) -> VariableProjection:
        # Where the border is black, all boundaries agree, and the periodic one is the cheapest.
        rims = [self.image.narrow(axis, end, 1) for axis in spatial_axes(self.image) for end in (0, -1)]
        black = all(rim.square().mean() < 2 * self.noise**2 for rim in rims)
        boundary = "circular" if black else self.boundary
        return VariableProjection(
            self.image, self.family, self.weight, self.nonnegative, boundary=boundary, mask=self.mask
        )

    def _best_weight(self, vector: Tensor, *, total_variation: bool) -> float:
        """The weight of least GCV, searched from the last one or else from the noise-to-signal ratio."""

        def objective(logs: Tensor) -> Tensor:
            reduced = replace(self._reduced, weight=logs.exp().view(-1, *(1,) * (self.image.ndim - 1)))
            return reduced.cross_validation(
                vector.expand(len(logs), -1), self.noise, total_variation=total_variation
            )

        ratio = self.noise**2 / (float(self.image.square().mean()) + self.noise**2)
        guess = self.noise * math.sqrt(ratio) if total_variation else ratio
        start = math.log(guess if self.weight is None else self.weight / _UNDERSMOOTHING)
        optimizer = ImplicitFiltering(bounds=Box(math.log(1e-7), 0.0), scales=(0.7,))
        return float(optimizer.minimize(objective, vector.new_tensor([start])).parameters.exp())
