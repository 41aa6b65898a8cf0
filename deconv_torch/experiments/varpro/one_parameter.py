"""Figures 5.5 to 5.8, the objective against a Gaussian's width, and two optimisers on it."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...bilevel import GaussNewton, ImplicitFiltering, VariableProjection
from ...bilevel.gauss_newton import Batched
from ...measure.noise import noise_level
from ...operators.convolution import convolve
from ...progress import Report, shared, stage
from ...psf import gaussian
from ...tasks import deconvolve_parametric
from ...terms import Box
from .. import figures
from ..base import Findings
from ..scenes import with_noise
from .config import Config

_WIDTH = 2.0


def one_parameter(sharp: Tensor, config: Config, report: Report | None) -> Findings:
    """Draw each objective, and run both optimisers on that of Figure 5.8 at λopt / 200."""

    def model(vectors: Tensor) -> Tensor:
        return gaussian(vectors[:, 0], size=config.data.size)[:, None]

    clean = convolve(sharp, model(sharp.new_tensor([[_WIDTH]])), "circular")
    image = with_noise(clean, config.fine_noise, seed=config.seed)
    free = VariableProjection(image, model, nonnegative=False, iterations=1, boundary="circular")
    bound = replace(free, weight=config.weight, nonnegative=True, iterations=config.iterations)
    widths = torch.linspace(1, 6, config.points).to(sharp)[:, None, None]
    weights = torch.logspace(-8, 0, 41).to(sharp).view(-1, 1, 1, 1)

    def best_weight(width: Tensor) -> float:
        x = replace(free, weight=weights).solve(width.expand(len(weights), -1))[1]
        return float(weights[(x - sharp).flatten(1).norm(dim=1).argmin()])

    best = [best_weight(width) for width in widths]

    def at_best(reduced: VariableProjection, divisor: float, vectors: Tensor) -> Tensor:
        weight = np.interp(vectors[:, 0].tolist(), widths.flatten().tolist(), best) / divisor**2
        return replace(reduced, weight=sharp.new_tensor(weight).view(-1, 1, 1, 1)).residuals(vectors)

    accurate = replace(bound, iterations=config.fine_iterations)
    fine = partial(at_best, accurate, 200)
    residuals: dict[str, Batched] = {
        "5.5: weighted GCV": free.residuals,
        "5.6: λopt": partial(at_best, free, 1),
        "5.7: the true image": lambda width: convolve(sharp, model(width), "circular") - image,
        "5.8: x ≥ 0, λopt": partial(at_best, bound, 1),
        **{f"5.8: x ≥ 0, λopt / {d:g}": partial(at_best, accurate, d) for d in (*config.divisors, 200)},
    }
    curves = {name: [float(r(w).square().sum()) for w in widths] for name, r in residuals.items()}
    curves["GCV, x ≥ 0"] = [float(bound.cross_validation(w, noise_level(image))) for w in widths]
    figure, panels = figures.panels(
        2, -(-len(curves) // 2), title="Figures 5.5 to 5.8: the objective against the width"
    )
    for unused in panels[len(curves) :]:
        unused.remove()
    sigmas = widths.flatten().tolist()
    for axes, (name, curve) in zip(panels, curves.items(), strict=False):
        axes.semilogy(sigmas, curve, ".-", color=figures.BLUE)
        axes.axvline(_WIDTH, color=figures.RED, linewidth=0.8)
        figures.chart(axes, "sigma", "objective", title=name)

    found = {f"least of {name}": sigmas[int(np.argmin(curve))] for name, curve in curves.items()}
    box = Box(1.0, 6.0)
    for start, _ in shared((1.5, 1.75), stage(report, 0.5, 1)):
        point = sharp.new_tensor([start])
        newton = GaussNewton(bounds=box, tolerance=config.fine_noise / 2).minimize(fine, point)
        filtered = ImplicitFiltering(bounds=box).minimize(
            lambda vectors: fine(vectors).square().sum(1), point
        )
        found[f"gauss-newton from {start}"] = float(newton.parameters)
        found[f"implicit filtering from {start}"] = float(filtered.parameters)
    params = deconvolve_parametric(image).params
    found["default"] = (params["sigma"] * params.get("sigma_y", params["sigma"])) ** 0.5
    metrics = {"one_parameter": {"sigma": found, "widths": sigmas, "curves": curves}}
    summary = [f"{name:<32} sigma {sigma:.3f}" for name, sigma in found.items()]
    return Findings(metrics, {"figures_5_5_to_5_8": figure}, summary)
