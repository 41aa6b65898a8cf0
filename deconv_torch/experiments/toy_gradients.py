"""Six estimates of one bilevel gradient, beside the analytic one.

Section 8 and Figures 4 to 8 of Ochs, Ranftl, Brox and Pock, "Techniques for Gradient Based Bilevel
Optimization with Nonsmooth Lower Level Problems"::

    L(ϑ) = ½ (x(ϑ) − x(ϑ*))²,    x(ϑ) = argmin ½ λ (ϑ x − b)² + ½ x² over x ≥ 0

Here λ is ``weight``, b is ``observed`` and ϑ* is ``truth``. The paper does not give their values.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from ..autodiff import FixedPoint, GradientMode, Implicit, Truncated
from ..operators import Convolution, Identity
from ..problems import Problem
from ..progress import Report, shared
from ..solvers import ForwardBackward
from ..terms import Entropy, Euclidean, GaussianData, NonNegative, PointwiseTerm, Term, Tikhonov
from . import figures
from .base import ExperimentConfig, Findings, require_positive
from .toy_smoothing import smoothings

# For each of the paper's names, its lower-level method and its gradient mode.
_ESTIMATORS = {
    "Smoothed-impl": ("smoothed", Implicit),
    "Proj.GD": ("projected", Truncated),
    "Proj.GD2": ("projected", FixedPoint),
    "Bregman-FB": ("bregman", Truncated),
    "Bregman-FB2": ("bregman", FixedPoint),
    "Bregman-FB-impl": ("bregman", Implicit),
}
_STYLES: dict[str, dict[str, Any]] = {
    name: {"label": name, "color": colour, "linestyle": line}
    for name, colour, line in zip(_ESTIMATORS, figures.COLOURS, ("-", "-", "--", "-", "--", ":"), strict=True)
}


@dataclass
class Config(ExperimentConfig):
    """See ``configs/experiment/toy_gradients.yaml``."""

    weight: float
    observed: float
    truth: float
    theta: float
    barrier: float
    euclidean_step: float
    entropy_step: float
    iterations: int
    back_iterations: list[int]


class LogBarrier(PointwiseTerm):
    """−weight · Σ log x."""

    smooth = True
    proximal = False

    def penalty(self, z: Tensor) -> Tensor:
        return -z.log()

    def slope(self, z: Tensor) -> Tensor:
        return -1 / z


class Toy:
    """The problem, in closed form and through the solvers. ``points`` are the given ϑ and the kink at 0."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.points = torch.tensor([config.theta, 0.0], dtype=torch.float64, device=config.device)
        self.target = self.solution(self.points.new_tensor(config.truth)).item()

    def solution(self, theta: Tensor) -> Tensor:
        """x(ϑ) = max(0, λϑb / (1 + λϑ²))."""
        weight = self.config.weight
        return (weight * theta * self.config.observed / (1 + weight * theta.square())).relu()

    def loss(self, x: Tensor) -> Tensor:
        """The upper-level loss of a lower-level solution."""
        return 0.5 * (x - self.target).square()

    def slope(self, theta: float) -> float:
        """dL/dϑ, from the right at 0."""
        weight, x = self.config.weight, self.solution(self.points.new_tensor(theta)).item()
        inner = weight * self.config.observed * (1 - weight * theta**2) / (1 + weight * theta**2) ** 2
        return inner * (x - self.target)

    def estimate(self, method: str, mode: GradientMode) -> tuple[list[float], dict[str, list[float]]]:
        """The gradient at both points, and the history of the energy's excess over its minimum at each."""
        config, theta = self.config, self.points.view(2, 1, 1, 1).clone().requires_grad_()
        one = torch.ones_like(theta)
        # Convolution with a single tap is multiplication by it.
        data = GaussianData(Convolution(theta, (1, 1)), config.observed * one, weight=config.weight)
        terms: list[Term] = [data, Tikhonov(1.0)]
        problem = exact = Problem(terms, one, constraint=NonNegative())
        if method == "smoothed":
            problem = Problem([*terms, LogBarrier(Identity(), config.barrier)], one)
        distance = Euclidean(NonNegative().project) if method == "projected" else Entropy()
        step = config.euclidean_step if method == "projected" else config.entropy_step
        least = exact.energy(self.solution(theta)).detach()

        def monitor(state: Any) -> dict[str, float]:
            excess = exact.energy(distance.point(state.mirror)) - least
            return dict(zip(("smooth", "kink"), excess.tolist(), strict=True))

        solver = ForwardBackward(step=step, distance=distance, accelerate=False)
        solution = solver(problem, iterations=config.iterations, gradient=mode, monitor=monitor)
        with warnings.catch_warnings():
            # The experiment cuts the series short on purpose.
            warnings.filterwarnings("ignore", "the Neumann series fell short")
            (gradient,) = torch.autograd.grad(self.loss(solution.x).sum(), theta)
        return gradient.flatten().tolist(), solution.history


def run(config: Config, report: Report | None) -> Findings:
    """Estimate the gradient at ``theta`` and at 0, for each number of back-iterations."""
    require_positive(config, "weight", "observed", "truth", "theta", "barrier", "back_iterations")
    toy, depths = Toy(config), sorted(config.back_iterations)
    slopes, energies = {}, {}
    for (name, (method, mode)), _ in shared(list(_ESTIMATORS.items()), report):
        if mode is Implicit:
            runs = [toy.estimate(method, Implicit())] * len(depths)
        else:
            modes = (Truncated(n) if mode is Truncated else FixedPoint(n, tolerance=0.0) for n in depths)
            runs = [toy.estimate(method, each) for each in modes]
        slopes[name], energies[name] = [gradients for gradients, _ in runs], runs[-1][1]

    analytic, edge = toy.slope(config.theta), toy.slope(0.0)
    metrics = {
        "analytic_gradient": analytic,
        "subdifferential_at_zero": [edge, 0.0],
        "back_iterations": depths,
        "gradient": {name: [row[0] for row in rows] for name, rows in slopes.items()},
        "gradient_at_zero": {name: [row[1] for row in rows] for name, rows in slopes.items()},
    }
    drawn = {
        "figure4": _problem(toy),
        "figure5": _analytic(toy),
        "figure6": _convergence(toy, depths, slopes, energies),
        "figure7": _estimates(toy, 0, depths, slopes),
        "figure8": _estimates(toy, 1, depths, slopes),
    }
    summary = [
        f"{'gradient at':<16} {config.theta:>10g}  0",
        f"{'analytic':<16} {analytic:>10.6f}  [{edge:.6f}, 0]",
        *(f"{name:<16} {rows[-1][0]:>10.6f}  {rows[-1][1]:.6f}" for name, rows in slopes.items()),
    ]
    opening = smoothings()
    return Findings({**metrics, **opening.metrics}, {**opening.figures, **drawn}, summary)


def _problem(toy: Toy) -> Figure:
    figure, (left, right) = figures.panels(1, 2, title="The bilevel problem")
    theta = torch.linspace(-0.5, 2.5 * toy.config.truth, 600)
    left.plot(theta, toy.loss(toy.solution(theta)), color=figures.BLUE)
    left.plot(toy.config.truth, 0, "k*", ms=12, label="optimum")
    right.plot(theta, toy.solution(theta), color=figures.BLUE)
    figures.chart(left, "ϑ", "loss", title="Upper level")
    figures.chart(right, "ϑ", "x(ϑ)", title="Solution of the lower level")
    return figure


def _tangents(axes: Axes, toy: Toy, point: float, slopes: dict[str, float]) -> None:
    """The loss near ``point``, its analytic tangents and those with the given ``slopes``."""
    theta = torch.linspace(point - 0.25, point + 0.25, 201)
    loss = toy.loss(toy.solution(theta))
    level, offset = loss[100], theta - point
    if point == 0:
        cone = level + toy.slope(0.0) * offset
        axes.fill_between(theta, level, cone, color="#c9f2c7", label="subdifferential")
    else:
        axes.plot(theta, level + toy.slope(point) * offset, color="#c9f2c7", linewidth=7, label="analytic")
    axes.plot(theta, loss, "k", label="loss")
    for name, slope in slopes.items():
        axes.plot(theta, level + slope * offset, linewidth=1.2, **_STYLES[name])


def _analytic(toy: Toy) -> Figure:
    figure, panels = figures.panels(1, 2, title="Analytic tangents")
    for axes, point in zip(panels, toy.points.tolist(), strict=True):
        _tangents(axes, toy, point, {})
        figures.chart(axes, "ϑ", "loss", title=f"ϑ = {point:g}")
    return figure


def _convergence(
    toy: Toy, depths: list[int], slopes: dict[str, list[list[float]]], energies: dict[str, Any]
) -> Figure:
    figure, panels = figures.panels(2, 2, title="Forward and backward iterations")
    for column, (point, key) in enumerate(zip(toy.points.tolist(), ("smooth", "kink"), strict=True)):
        top, bottom = panels[column], panels[2 + column]
        for name in ("Smoothed-impl", "Proj.GD", "Bregman-FB"):
            excess = [max(value, 1e-16) for value in energies[name][key]]
            top.semilogy(energies[name]["iteration"], excess, **_STYLES[name])
        for name, rows in slopes.items():
            if _ESTIMATORS[name][1] is not Implicit:
                rest = [max(abs(row[column] - rows[-1][column]), 1e-16) for row in rows[:-1]]
                bottom.semilogy(depths[:-1], rest, marker=".", **_STYLES[name])
        figures.chart(top, "forward iterations", "energy above its minimum", title=f"ϑ = {point:g}")
        figures.chart(bottom, "back-iterations", "distance from the final gradient")
    return figure


def _estimates(toy: Toy, column: int, depths: list[int], slopes: dict[str, list[list[float]]]) -> Figure:
    point = toy.points[column].item()
    figure, panels = figures.panels(-(-len(depths) // 3), 3, title=f"Estimated tangents at ϑ = {point:g}")
    for row, depth in enumerate(depths):
        _tangents(panels[row], toy, point, {name: rows[row][column] for name, rows in slopes.items()})
        figures.chart(panels[row], "ϑ", "loss", title=f"{depth} back-iterations")
        if row:
            panels[row].legend().remove()
    for unused in panels[len(depths) :]:
        unused.remove()
    return figure
