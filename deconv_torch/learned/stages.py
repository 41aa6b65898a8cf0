"""A solver whose few steps are trained networks."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ..operators import Gradient
from ..operators.fourier import irfft, power, rfft
from ..solvers.base import Solver
from .model_input import ModelInput
from .network import STRIDE, Refiner

_CONDITIONS = 16
_LONGEST_START = 50


class _Plan(NamedTuple):
    inputs: ModelInput
    unit: Tensor
    """Of the networks' inputs and outputs: the geometric mean of noise and contrast."""
    conditions: Tensor
    gain: Tensor
    laplacian: Tensor
    edges: tuple[Tensor, ...] | None
    unobserved: Tensor


class StagesState(NamedTuple):
    x: Tensor
    memory: Tensor
    taken: Tensor
    """Has a column for each stage that is done, so that counting them reads no value."""


class _Stage(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.network = Refiner(5, _CONDITIONS, width)
        # For each of the two fits: the logarithms of a and b, and its share in the step.
        self.settings = nn.Linear(_CONDITIONS, 6)
        nn.init.zeros_(self.settings.weight)
        with torch.no_grad():
            self.settings.bias.copy_(torch.tensor([-2.5, -0.5, -2.5, -0.5, 0.0, 0.3]))


class Stages(Solver[_Plan, StagesState]):
    """Stages that each refit the data and let a network correct the estimate.

    They start from ``head_start`` steps of ``starter`` on a TV problem, or in ``eval`` mode from two
    steps for each pixel of the PSF's side, up to 50, if those are more. Each is::

        dⱼ = (KᵀK + aⱼ + bⱼ ∇ᵀ∇)⁻¹ Kᵀ mask (y − K x),  j = 1, 2
        x ← x + c₁ d₁ + c₂ d₂ + network(∇x, d₁, d₂, mask, memory)

    Each dⱼ is the data step of half-quadratic splitting, as in Zhang, Van Gool and Timofte, "Deep
    Unfolding Network for Image Super-Resolution", with unobserved pixels filled from x. The a, b and c are
    learned functions of the noise over the contrast and of the PSF's spread. Only differences enter the
    network, in a unit taken from the image, so the result follows any offset and any positive factor.
    """

    def __init__(self, stages: int, width: int, starter: Solver[Any, Any], head_start: int) -> None:
        super().__init__()
        if stages < 1 or width < 2:
            raise ValueError(f"need at least 1 stage and a width of 2; got {stages=} and {width=}")
        self.width, self.starter, self.head_start = width, starter, head_start
        self.describe = nn.Sequential(nn.Linear(3, _CONDITIONS), nn.Tanh())
        self.stages = nn.ModuleList(_Stage(width) for _ in range(stages))

    def prepare(self, problem: ModelInput) -> _Plan:
        observation, x = problem.observation, problem.initial
        ratio = problem.noise / problem.contrast
        gain, laplacian = power(observation.blur.transfer), Gradient().gram(x)
        resolved = (gain / (gain + ratio.square() * laplacian + 1e-12)).mean((2, 3), keepdim=True)
        spread = observation.psf.square().sum((2, 3), keepdim=True).log().expand_as(ratio)
        descriptors = torch.cat([ratio.log() + 2, spread / 2 + 2, 4 * resolved - 1.5], 1).flatten(1)
        observed = observation.domain.observed(x, observation.mask)
        return _Plan(
            problem,
            ratio.sqrt() * problem.contrast,
            self.describe(descriptors.to(next(self.parameters()).dtype)),
            gain,
            laplacian,
            observation.domain.edges(x),
            (x.new_zeros(()) if observed is None else 1 - observed).expand_as(x),
        )

    def start(self, plan: _Plan) -> StagesState:
        problem = plan.inputs.total_variation()
        # A wide PSF needs longer to find its margin. The networks gain from a better start than they know.
        longer = 0 if self.training else min(2 * max(plan.inputs.observation.psf.shape[2:]), _LONGEST_START)
        x = self.starter(problem, iterations=max(self.head_start, longer), compile=False).x
        half = [(n + -n % STRIDE) // 2 for n in x.shape[2:]]
        memory = plan.conditions.new_zeros(len(x), *half, self.width).movedim(3, 1)
        return StagesState(x, memory, x.new_zeros(len(x), 0, dtype=torch.bool))

    def step(self, plan: _Plan, state: StagesState) -> StagesState:
        stage = self.stages[state.taken.shape[1]]
        assert isinstance(stage, _Stage)
        inputs, x = plan.inputs, state.x
        observation, (height, width) = inputs.observation, x.shape[2:]

        flat, rough, shares = stage.settings(plan.conditions).to(x)[..., None, None].chunk(3, 1)
        penalty = (inputs.noise / inputs.contrast) * (flat.exp() + rough.exp() * plan.laplacian)
        pull = rfft(observation.data.gradient(observation.blur(x))[0]) * observation.blur.transfer.conj()
        fits = irfft(pull * (-1 / (plan.gain + penalty)), (height, width))

        slopes = Gradient()(x)
        if plan.edges:
            slopes = tuple(slope * edge for slope, edge in zip(slopes, plan.edges, strict=True))
        maps = torch.cat(
            [*(slope / plan.unit for slope in slopes), fits * (3 / plan.unit), plan.unobserved], 1
        )
        with inputs.precision():
            correction, memory = stage.network(maps.to(plan.conditions), plan.conditions, state.memory)
        correction = plan.unit * inputs.varies * correction
        x = x + (shares * fits).sum(1, keepdim=True) + correction
        return StagesState(inputs.domain.tie(x), memory, pad(state.taken, (0, 1)))

    def stationary_step(self, plan: _Plan, state: StagesState) -> StagesState:
        raise ValueError('the learned stages have no fixed point to differentiate; use gradient="unrolled"')
