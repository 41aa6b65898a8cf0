"""Section 5 of "Constrained numerical optimization methods for blind deconvolution". Blur is periodic."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from ..bilevel import GaussNewton, ImplicitFiltering, VariableProjection
from ..bilevel.gauss_newton import Batched
from ..measure.noise import noise_level
from ..operators.convolution import convolve
from ..progress import Report, shared, stage
from ..psf import correlated, gaussian
from ..tasks import deconvolve_parametric
from ..terms import Box
from . import figures
from .base import ExperimentConfig, Findings, require_positive, run_parts
from .figures import Picture
from .scenes import peak_normalised, relative_error, with_noise

# The first example's true and starting (sigma1, sigma2, rho), and the second one's true sigma.
_TRUTH, _START, _WIDTH = (1.5, 2.0, 0.5), (10.0, 12.0, 5.0), 2.0


@dataclass
class Object:
    """The ``data`` keys: the central square of one image on black."""

    root: str | None
    file: str
    size: int

    def load(self, device: str) -> Tensor:
        """``(1, 1, size, size)`` with peak 1."""
        if self.root is None:
            return spacecraft(self.size).to(device)
        return peak_normalised(Path(self.root, self.file), self.size)[None].to(device)


@dataclass
class Config(ExperimentConfig):
    """See ``configs/experiment/varpro.yaml``."""

    data: Object
    noise: float
    fine_noise: float
    weight: float
    steps: int
    iterations: int
    fine_iterations: int
    points: int
    parts: list[str] = field(default_factory=lambda: ["three_parameters", "one_parameter"])
    weights: list[float] = field(default_factory=list)
    divisors: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        lists = [key for key in ("weights", "divisors") if getattr(self, key)]
        require_positive(self, "noise", "fine_noise", "steps", "points", "weight", "data.size", *lists)


def spacecraft(size: int) -> Tensor:
    """A body, a dish, a boom and two ribbed panels on black, ``(1, 1, size, size)``."""
    y, x = torch.meshgrid(*(torch.linspace(-1, 1, size),) * 2, indexing="ij")
    along, across = 0.8 * x + 0.6 * y, 0.8 * y - 0.6 * x
    panels = (along.abs() < 0.65) & (along.abs() > 0.2) & (across.abs() < 0.12)
    parts = [
        panels * (0.35 + 0.2 * ((40 * along).sin() > 0)),
        0.7 * ((along.abs() < 0.13) & (across.abs() < 0.28)),
        0.6 * ((along.abs() < 0.02) & (across.abs() < 0.6)),
        1.0 * (torch.hypot(along, across - 0.4) < 0.09),
    ]
    return torch.stack(parts).amax(0)[None, None]


@torch.no_grad()
def run(config: Config, report: Report | None) -> Findings:
    """The paper's two examples, and what ``deconvolve_parametric`` makes of each with its defaults."""
    sharp = config.data.load(config.device)
    parts = {"three_parameters": partial(_fit_three, sharp), "one_parameter": partial(_fit_width, sharp)}
    return run_parts(parts, config.parts, config, report)


class _Path(NamedTuple):
    """A descent's history, and its image at the step with the best parameters."""

    history: dict[str, list[float]]
    image: Tensor


def stopping_step(values: Sequence[float], noise: float) -> int | None:
    """The paper's rule: the first k with |fₖ − fₖ₋₁| ≤ fₖ · noise / 2, if there is one."""
    steps = enumerate(pairwise(values), 1)
    return next((k for k, (before, after) in steps if abs(after - before) <= noise / 2 * after), None)


def _fit_three(sharp: Tensor, config: Config, report: Report | None) -> Findings:
    """Figures 5.1 to 5.4: Gauss-Newton on the three parameters of a Gaussian, with and without x ≥ 0.

    Of ``weights``, the one that leads to the best parameters is taken, as in equation (5.3).
    """

    def model(vectors: Tensor) -> Tensor:
        return correlated(*vectors.T, size=config.data.size)[:, None]

    psf = model(sharp.new_tensor([_TRUTH]))
    clean = convolve(sharp, psf, "circular")
    image = with_noise(clean, config.noise, seed=config.seed)
    descend = partial(_descend, sharp, config.steps)
    bound = VariableProjection(image, model, iterations=config.iterations, boundary="circular")
    tried = {
        weight: descend(replace(bound, weight=weight), "exact")
        for weight, _ in shared(config.weights or [config.weight], stage(report, 0, 0.4))
    }
    least = {weight: min(path.history["parameter_error"]) for weight, path in tried.items()}
    weight = min(least, key=least.__getitem__)
    # Steps without the constraint are cheap, and with the weight from GCV the descent needs more of them.
    free = replace(bound, nonnegative=False, iterations=1)
    paths = {"unconstrained": _descend(sharp, 3 * config.steps, free, "finite")}
    paths["unconstrained, same λ"] = descend(replace(free, weight=weight), "finite")
    for jacobian, _ in shared(("finite", "unconstrained", "kaufman"), stage(report, 0.4, 1)):
        paths[f"x ≥ 0, {jacobian}"] = descend(replace(bound, weight=weight), jacobian)
    paths["x ≥ 0, exact"] = tried[weight]

    histories = {name: path.history for name, path in paths.items()}
    floor = float((image - clean).square().sum())
    stops = {name: stopping_step(h["objective"], config.noise) for name, h in histories.items()}
    at_noise = {
        name: next((k for k, value in enumerate(h["objective"]) if value <= floor), None)
        for name, h in histories.items()
    }
    names = ("sigma1", "sigma2", "rho")
    found = deconvolve_parametric(image, model="correlated", initial=dict(zip(names, _START, strict=True)))
    default = {name: found.params[name] for name in names}
    default["psf_error"] = relative_error(model(sharp.new_tensor([[*default.values()]])), psf)

    metrics = {"weight": weight, "least_errors": list(least.values()), "gauss_newton": histories}
    metrics |= {"stopping_rule": stops, "noise_reached": at_noise, "default": default}
    curves = partial(_curves, histories, stops)
    drawn = {
        "figure_5_1": _data(sharp, psf, image),
        "figure_5_2": curves("Figure 5.2: Gauss-Newton", ("parameter_error", "image_error")),
        "figure_5_3": _surfaces(sharp, paths["unconstrained"].image, paths["x ≥ 0, finite"].image),
        "figure_5_4": curves("Figure 5.4: the objective", ("objective",), floor),
    }
    summary = [
        f"{name:<28} least error of the parameters {min(h['parameter_error']):.3f}"
        for name, h in histories.items()
    ]
    summary.append(f"default, three parameters    PSF error {default['psf_error']:.3f}")
    return Findings({"three_parameters": metrics}, drawn, summary)


def _descend(sharp: Tensor, steps: int, reduced: VariableProjection, jacobian: str) -> _Path:
    images = []

    def errors(point: Tensor) -> dict[str, float]:
        images.append(reduced.solve(point[None])[1])
        return {
            "parameter_error": relative_error(point.abs(), sharp.new_tensor(_TRUTH)),
            "image_error": relative_error(images[-1], sharp),
        }

    descent = GaussNewton(bounds=Box(0.1, None), tolerance=0.0, largest_step=4.0).minimize(
        reduced.residuals,
        sharp.new_tensor(_START),
        jacobian=partial(reduced.jacobian, method=jacobian),
        renew=reduced.residuals_near,
        iterations=steps,
        monitor=errors,
    )
    return _Path(descent.history, images[int(np.argmin(descent.history["parameter_error"]))])


def _data(sharp: Tensor, psf: Tensor, image: Tensor) -> Figure:
    middle = slice(max(psf.shape[-1] // 2 - 10, 0), psf.shape[-1] // 2 + 11)
    shown = {"the PSF's centre": psf[..., middle, middle] / psf.max(), "true": sharp, "observed": image}
    row = [Picture(picture[0], name) for name, picture in shown.items()]
    return figures.gallery([row], title="Figure 5.1: the test data", size=(3.3, 3.5))


def _curves(
    histories: dict[str, dict[str, list[float]]],
    stops: dict[str, int | None],
    title: str,
    keys: Sequence[str],
    floor: float | None = None,
) -> Figure:
    figure, panels = figures.panels(1, len(keys), title=title, size=(5, 3.5))
    for axes, key in zip(panels, keys, strict=True):
        for (name, history), colour in zip(histories.items(), figures.COLOURS, strict=False):
            axes.semilogy(history[key], ".-", color=colour, label=name)
            if (stop := stops[name]) is not None:
                axes.plot(stop, history[key][stop], "o", color=colour, fillstyle="none", ms=10)
        if floor is not None:
            axes.axhline(floor, color="black", linewidth=0.8, label="‖noise‖²")
        figures.chart(axes, "iteration (ring: the stopping rule)", key.replace("_", " "))
    return figure


def _surfaces(sharp: Tensor, unconstrained: Tensor, nonnegative: Tensor) -> Figure:
    """A part of each image that holds both the object and the black around it."""
    images = {"true": sharp, "unconstrained": unconstrained, "x ≥ 0": nonnegative}
    figure, panels = figures.panels(1, 3, title="Figure 5.3: the images at the best step", projection="3d")
    for axes, (name, image) in zip(panels, images.items(), strict=True):
        part = slice(image.shape[-1] // 6, image.shape[-1] * 5 // 12)
        heights = image[0, 0, part, part].cpu().numpy()
        surface: Any = axes
        surface.plot_surface(*np.indices(heights.shape), heights, cmap="viridis", rstride=1, cstride=1)
        axes.set(title=name, zlim=(min(heights.min(), -0.2), max(heights.max(), 1)), xticks=[], yticks=[])
    return figure


def _fit_width(sharp: Tensor, config: Config, report: Report | None) -> Findings:
    """Figures 5.5 to 5.8: each objective against a Gaussian's width, and two optimisers at λopt / 200."""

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
    title = "Figures 5.5 to 5.8: the objective against the width"
    figure, panels = figures.panels(2, math.ceil(len(curves) / 2), title=title)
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
        filtered = ImplicitFiltering(bounds=box).minimize(lambda x: fine(x).square().sum(1), point)
        found[f"gauss-newton from {start}"] = float(newton.parameters)
        found[f"implicit filtering from {start}"] = float(filtered.parameters)
    params = deconvolve_parametric(image).params
    found["default"] = (params["sigma"] * params.get("sigma_y", params["sigma"])) ** 0.5
    metrics = {"one_parameter": {"sigma": found, "widths": sigmas, "curves": curves}}
    summary = [f"{name:<32} sigma {sigma:.3f}" for name, sigma in found.items()]
    return Findings(metrics, {"figures_5_5_to_5_8": figure}, summary)
