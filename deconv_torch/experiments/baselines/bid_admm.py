"""The semi-blind slides' baseline: blind deconvolution after Almeida and Figueiredo (BID-ADMM).

It is written from the model, not from their code, and fits the PSF by FISTA where they use ADMM again.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ...operators import Field, FilterBank
from ...problems import Observation
from ...psf import normalize
from ...solvers import ADMM
from ...solvers.psf_fit import PSFFit
from ...terms import Term

# These are the first weight, the factor by which it falls in each round, ADMM's penalty divided by the
# weight, and ADMM's steps in a round. They were the best of a few tried on Cameraman under a Gaussian blur.
_WEIGHT, _FALL, _PENALTY, _STEPS = 0.1, 0.9, 50.0, 10


class RootOfEdges(Term):
    """weight · Σ ‖F x‖^½ for a grey image, where F takes differences in four directions.

    Sobel's filters would do worse: like a wide blur, they do not see the finest noise.
    """

    def __init__(self, weight: float, like: Tensor) -> None:
        filters = like.new_zeros(4, 3, 3)
        for index, (down, right) in enumerate(((0, 1), (1, 0), (1, 1), (1, -1))):
            slope = 1 / math.hypot(down, right)
            filters[index, 1, 1], filters[index, 1 + down, 1 + right] = slope, -slope
        super().__init__(FilterBank(filters), weight)

    def prox(self, z: Field, step: Tensor) -> Field:
        """Half thresholding: the length is the largest root of a cubic, or zero."""
        size, cost = z[0].square().sum(1, keepdim=True).sqrt(), step * self.weight
        threshold = 1.5 * cost ** (2 / 3)
        angle = (cost / 4 * (size.maximum(threshold) / 3) ** -1.5).acos()
        return (z[0] * (size > threshold) * 2 / 3 * (1 + (2 / 3 * (math.pi - angle)).cos()),)


def bid_admm(image: Tensor, size: int, *, boundary: str, rounds: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Each round's image and PSF for a grey ``image`` ``(B, 1, H, W)`` in [0, 1], starting from no blur.

    A round lowers ½‖k ∗ x − y‖² + ``RootOfEdges`` in x and then in k ≥ 0. The weight falls from round to
    round, so the PSF is fitted to the main edges first. When to stop is left to the caller.
    """
    psf = image.new_zeros(len(image), 1, size, size)
    psf[..., size // 2, size // 2] = 1
    state = None
    for weight in (_WEIGHT * _FALL**count for count in range(rounds)):
        observation = Observation(image, psf, boundary=boundary)
        problem, domain = observation.problem(RootOfEdges(weight, image)), observation.domain
        solution = ADMM(penalty=_PENALTY * weight, relaxation=1.0)(problem, iterations=_STEPS, start=state)
        state, observed = solution.state, domain.observed(image)
        yield solution.image, psf
        mask = torch.ones_like(image) if observed is None else observed
        level = image.mean((2, 3), keepdim=True)  # The mean is removed, since it only slows the fit.
        fit = PSFFit(psf, (solution.x - level,), (domain.embed(image - level),), (mask,))
        psf = normalize(fit.nonnegative(iterations=300), 2)
