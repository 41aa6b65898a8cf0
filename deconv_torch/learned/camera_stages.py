"""The unrolled network of the shipped models, which restores an image through the model of its sensor."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ..operators import Gradient
from ..operators.fourier import irfft, power, rfft
from ..solvers.base import Solver
from .model_input import ModelInput
from .network import STRIDE, Refiner


class Tuning(NamedTuple):
    """Set by hand before training. The shipped weights depend on all but the last."""

    conditions: int = 24  # the length of the vector that describes an image to the networks
    knee: float = 6.0  # beyond so many units above saturation, the networks see a logarithm
    largest_input: float = 40.0  # of a network, in units
    longest_start: int = 50  # ADMM's steps before the first stage, outside training


TUNING = Tuning()


class _Plan(NamedTuple):
    inputs: ModelInput
    conditions: Tensor
    gain: Tensor
    laplacian: Tensor
    edges: tuple[Tensor, ...] | None
    flags: Tensor
    """Two maps for the networks: where data are missing, and where they may be clipped."""


class CameraState(NamedTuple):
    x: Tensor
    weights: Tensor
    """Of each pixel's residual."""
    memory: Tensor
    taken: Tensor
    """Has a column for each stage that is done, so that counting them reads no value."""


class _Stage(nn.Module):
    def __init__(self, channels: int, width: int) -> None:
        super().__init__()
        self.network = Refiner(5 * channels + 3, TUNING.conditions, width, channels + 3)
        # For each of the two fits: the logarithms of a and b, that of their factor for chroma, and its share
        # in the step. Then the logarithm of s.
        self.settings = nn.Linear(TUNING.conditions, 9)
        nn.init.zeros_(self.settings.weight)
        with torch.no_grad():
            self.settings.bias.copy_(torch.tensor([-2.5, -0.5, -2.5, -0.5, 1.0, 1.0, 0.0, 0.3, 1.0]))


class CameraStages(Solver[_Plan, CameraState]):
    """Stages that each refit the data through the sensor, and let a network correct the estimate.

    They start from ``head_start`` steps of ``starter`` on a TV problem in linear light, or in ``eval`` mode
    from more under a wide PSF. With x in stored values, each is::

        r = y − clip(encode(K decode(x))),    r ← w · r / √(1 + r²/s²)
        dⱼ = (KᵀK + aⱼ + bⱼ ∇ᵀ∇)⁻¹ Kᵀ r,    j = 1 in stored values, and 2 in linear light
        e, g₁, g₂, w = network(∇x, d₁, d₂, r, flags, memory)
        x ← x + (c₁ + g₁) d₁ + (c₂ + g₂) d₂ + e

    The dⱼ are data steps as in Zhang, Van Gool and Timofte, "Deep Unfolding Network for Image
    Super-Resolution". The weights w are learned, where Cho, Wang and Lee, "Handling Outliers in Non-blind
    Image Deconvolution", derive theirs. The a, b, c and s are learned functions of the noise's level and
    spectrum and of the PSF's spread. Without a tone curve only differences enter the networks, so the result
    follows any offset and any positive factor.
    """

    def __init__(
        self, channels: int, stages: int, width: int, starter: Solver[Any, Any], head_start: int
    ) -> None:
        super().__init__()
        if channels not in (1, 3) or stages < 1 or width < 2:
            raise ValueError(
                f"need 1 or 3 channels, a stage and a width of 2; got {channels=}, {stages=}, {width=}"
            )
        self.width, self.starter, self.head_start = width, starter, head_start
        self.describe = nn.Sequential(nn.Linear(6, TUNING.conditions), nn.Tanh())
        self.stages = nn.ModuleList(_Stage(channels, width) for _ in range(stages))

    def prepare(self, problem: ModelInput) -> _Plan:
        observation, sensor, x = problem.observation, problem.sensor, problem.initial
        ratio = problem.noise / problem.contrast
        gain, laplacian = power(observation.blur.transfer).mean(1, keepdim=True), Gradient().gram(x)
        resolved = (gain / (gain + ratio.square() * laplacian + 1e-12)).mean((2, 3), keepdim=True)
        spread = observation.psf.square().sum((2, 3), keepdim=True).mean(1, keepdim=True).log()
        high_band, chroma, gamma = (
            torch.ones_like(ratio) if value is None else value.clamp(0.05, 4)
            for value in (sensor.high_band, sensor.chroma_noise, sensor.gamma)
        )
        descriptors = [ratio.log() + 2, spread / 2 + 2, 4 * resolved - 1.5]
        descriptors += [high_band.log(), chroma.log(), gamma - 1]
        conditions = torch.cat(torch.broadcast_tensors(*descriptors), 1).flatten(1)

        clipped = torch.zeros_like(x)
        for sign, limit in zip((-1, 1), problem.limits, strict=True):
            clipped = clipped if limit is None else clipped + sign * problem.valid * limit.isfinite()
        flags = torch.cat([1 - problem.valid.mean(1, keepdim=True), clipped.mean(1, keepdim=True)], 1)
        described = self.describe(conditions.to(next(self.parameters()).dtype))
        return _Plan(problem, described, gain, laplacian, observation.domain.edges(x), flags)

    def start(self, plan: _Plan) -> CameraState:
        inputs = plan.inputs
        # A wide PSF needs longer to find its margin, and a clipped light its brightness. The networks gain
        # from a better start than they know.
        size = max(inputs.observation.psf.shape[2:])
        longer = 0 if self.training else min(2 * size, TUNING.longest_start)
        steps = max(self.head_start, longer)
        light = self.starter(inputs.through_sensor(), iterations=steps, compile=False).x
        x = inputs.stored(light)
        half = [(n + -n % STRIDE) // 2 for n in x.shape[2:]]
        memory = plan.conditions.new_zeros(len(x), *half, self.width).movedim(3, 1)
        return CameraState(x, torch.ones_like(x[:, :1]), memory, x.new_zeros(len(x), 0, dtype=torch.bool))

    def step(self, plan: _Plan, state: CameraState) -> CameraState:
        stage = self.stages[state.taken.shape[1]]
        assert isinstance(stage, _Stage)
        inputs, x, unit = plan.inputs, state.x, plan.inputs.unit
        settings = stage.settings(plan.conditions).to(x)[..., None, None]
        residual, fits, brightness = _data_steps(plan, state, settings)

        shown, stretch = x, unit
        if (saturation := inputs.sensor.saturation) is not None:
            excess = (x - saturation).relu()
            stretch = unit + excess / TUNING.knee
            shown = x - excess + TUNING.knee * unit * (stretch / unit).log()
        slopes = Gradient()(shown / unit)
        if plan.edges:
            slopes = tuple(slope * edge for slope, edge in zip(slopes, plan.edges, strict=True))
        steps = [fit * (3 / stretch) for fit in fits]
        maps = torch.cat([*slopes, *steps, residual * (2 / unit), plan.flags, brightness], 1)
        maps = maps.clamp(-TUNING.largest_input, TUNING.largest_input).to(plan.conditions)
        with inputs.precision():
            output, memory = stage.network(maps, plan.conditions, state.memory)
        correction, gates, belief = output.to(x).split([x.shape[1], 2, 1], 1)

        x = torch.addcmul(x, stretch * inputs.varies, correction)
        for fit, share in zip(fits, (settings[:, 6:8] + gates.tanh()).split(1, 1), strict=True):
            x = torch.addcmul(x, share, fit)
        weights = 1.135 * (2 * belief + 2).sigmoid()  # 1 until trained
        return CameraState(inputs.domain.tie(x), weights, memory, pad(state.taken, (0, 1)))

    def stationary_step(self, plan: _Plan, state: CameraState) -> CameraState:
        raise ValueError('the learned stages have no fixed point to differentiate; use gradient="unrolled"')


def _data_steps(plan: _Plan, state: CameraState, settings: Tensor) -> tuple[Tensor, list[Tensor], Tensor]:
    """The limited residual, d₁ and d₂, and the logarithm of the tone curve's slope at x."""
    inputs, observation, x = plan.inputs, plan.inputs.observation, state.x
    residual, slopes = inputs.residual(x)
    residual = residual * (1 + (residual / (inputs.unit * settings[:, 8:].exp())).square()).rsqrt()
    weighted, adjoint = residual * state.weights, observation.blur.transfer.conj()
    pull = rfft(weighted) * adjoint

    flat, rough, chroma = settings[:, :6].exp().chunk(3, 1)
    penalties = (inputs.noise / inputs.contrast) * (flat + rough * plan.laplacian)
    fits = []
    for j, side in enumerate([pull, rfft(weighted * slopes[1]) * adjoint if slopes else pull]):
        penalty = penalties[:, j, None]
        inverse = 1 / (plan.gain + penalty)
        if x.shape[1] > 1:  # the mean of the channels gets that filter, and their differences a smoother one
            smoother = 1 / (plan.gain + penalty * chroma[:, j, None])
            side = side * smoother + side.mean(1, keepdim=True) * (inverse - smoother)
        else:
            side = side * inverse
        fits.append(irfft(side, x.shape[2:]))
    if slopes is None:
        return residual, fits, torch.zeros_like(state.weights)
    inner, outer = slopes
    return residual, [fits[0] * (outer / inner), fits[1] / inner], inner.mean(1, keepdim=True).log()
