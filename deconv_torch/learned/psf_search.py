"""A trained step from a blurred image and a guess at its PSF to a better guess."""

import torch
from torch import Tensor, nn

from ..operators import Gradient
from ..operators.base import dot, peak, total
from ..operators.fourier import multiply, power
from ..psf import normalize
from ..solvers.psf_fit import PSFFit
from ..solvers.sparse_edges import EdgePlan, EdgeState, Prediction, SparseEdges, strong_edges
from .network import Refiner
from .psf_prior import PSFPrior

_WIDTH, _DESCRIPTORS, _CONDITIONS = 32, 6, 16


class PSFSearch(SparseEdges):
    """``SparseEdges`` with a network before and after its fit, which lets it start far from the truth::

        e, m = network(∇cartoon, ∇wiener(y, k), ∇y)
        k ← network(argmin over k ≥ 0 of ‖m · (k ∗ e − ∇y)‖², k)

    The first corrects the cartoon's edges and says which data to believe; the second is a ``PSFPrior``.
    All steps at all levels share their weights. The state's ``auxiliary`` are the logarithm of the PSF's
    expected error, ``(B,)``, and the two inputs of the second network.
    """

    def __init__(self) -> None:
        super().__init__()
        self.describe = nn.Sequential(nn.Linear(_DESCRIPTORS, _CONDITIONS), nn.Tanh())
        self.edges = Refiner(8, _CONDITIONS, _WIDTH, outputs=4)
        self.psf_prior = PSFPrior(_DESCRIPTORS + 1, _WIDTH // 2)

    def update(self, plan: EdgePlan, state: EdgeState, fit: Prediction) -> tuple[Tensor, ...]:
        level, observation, last = plan.level, plan.level.observation, state.psf
        penalty = (0.006 + 200 * level.noise.square()) * plan.laplacian
        weak = Gradient()(multiply(state.x, fit.response.conj() * (1 / (power(fit.response) + penalty))))
        strong, count = strong_edges(fit.cartoon, 0.02), plan.valid.sum((2, 3), True).clamp_min(1).to(last)
        energy = total(dot(slope * mask, slope) for slope, mask in zip(weak, plan.masks, strict=True))
        unit = (energy / count + 1e-8).sqrt()
        descriptors = _row(
            (level.noise + 1e-3).log() + 5,
            level.weight.log() + 6.5,
            unit.log() + 3,
            dot(last, last).log() + 3,
            count.clamp_max(2**16).log() - 8,
            torch.full_like(unit, 2.0 * level.finest - 1),
        )

        data = tuple(slope * mask for slope, mask in zip(Gradient()(state.x), plan.masks, strict=True))
        slopes = torch.cat([*strong, *weak, *(2 * slope for slope in data)], 1) / (2 * unit)
        near_top = observation.domain.embed(((observation.image - peak(observation.image)) / 0.05).exp())
        maps = torch.cat(
            [4 * (slopes / 4).asinh(), (~plan.valid).to(slopes.dtype), near_top + plan.clipped], 1
        )
        gate, belief, *extra = self.edges(maps, self.describe(descriptors))[0].split(1, 1)
        gate, belief = 2 * gate.sigmoid(), 2 * belief.sigmoid()
        edges = tuple(gate * slope + unit * more for slope, more in zip(strong, extra, strict=True))
        squares = PSFFit(last, edges, data, tuple(belief * mask for mask in plan.masks), least=0.02)

        rough = normalize(squares.nonnegative(0.03) + 1e-6 * last, 2)
        guesses = torch.cat([rough, last, squares.change(0.1), squares.change(1.0)], 1)
        misfit = (plan.valid * (fit.predicted - state.x)).square().sum((2, 3), True) / (count * unit.square())
        descriptors = torch.cat([descriptors, _row((misfit + 1e-3).log() + 2)], 1)
        return *self.psf_prior(guesses, descriptors), guesses, descriptors


def _row(*descriptors: Tensor) -> Tensor:
    return torch.cat(torch.broadcast_tensors(*descriptors), 1).flatten(1) / 2
