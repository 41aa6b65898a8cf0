"""Figures 5.1 to 5.4: Gauss-Newton on the three parameters of a Gaussian, with and without x ≥ 0."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from ...bilevel import GaussNewton, VariableProjection
from ...operators.convolution import convolve
from ...progress import Report, shared, stage
from ...psf import correlated
from ...tasks import deconvolve_parametric
from ...terms import Box
from .. import figures
from ..base import Findings
from ..scenes import relative_error, with_noise
from .config import Config

_TRUTH, _START = (1.5, 2.0, 0.5), (10.0, 12.0, 5.0)


class _Path(NamedTuple):
    """A descent's history, and its image at the step with the best parameters."""

    history: dict[str, list[float]]
    image: Tensor


def stopping_step(values: Sequence[float], noise: float) -> int | None:
    """The paper's rule: the first k with |fₖ − fₖ₋₁| ≤ fₖ · noise / 2, if there is one."""
    steps = enumerate(pairwise(values), 1)
    return next((k for k, (before, after) in steps if abs(after - before) <= noise / 2 * after), None)


def three_parameters(sharp: Tensor, config: Config, report: Report | None) -> Findings:
    """Of ``weights``, the one that leads to the best parameters is taken, as in equation (5.3)."""

    def model(vectors: Tensor) -> Tensor:
        return correlated(*vectors.T, size=config.data.size)[:, None]

    truth = sharp.new_tensor(_TRUTH)
    clean = convolve(sharp, model(truth[None]), "circular")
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
    default["psf_error"] = relative_error(model(sharp.new_tensor([[*default.values()]])), model(truth[None]))

    metrics: dict[str, Any] = {
        "weight": weight,
        "least_errors": list(least.values()),
        "gauss_newton": histories,
    }
    metrics |= {"stopping_rule": stops, "noise_reached": at_noise, "default": default}
    surfaces = {
        "true": sharp,
        "unconstrained": paths["unconstrained"].image,
        "x ≥ 0": paths["x ≥ 0, finite"].image,
    }
    drawn = {
        "figure_5_1": _data(sharp, model(truth[None]), image),
        "figure_5_2": _curves(
            "Figure 5.2: Gauss-Newton", histories, stops, ("parameter_error", "image_error")
        ),
        "figure_5_3": _surfaces(surfaces),
        "figure_5_4": _curves("Figure 5.4: the objective", histories, stops, ("objective",), floor),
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
    figure, panels = figures.panels(1, 3, title="Figure 5.1: the test data", size=(3.3, 3.5))
    middle = slice(max(psf.shape[-1] // 2 - 10, 0), psf.shape[-1] // 2 + 11)
    shown = {"the PSF's centre": psf[..., middle, middle] / psf.max(), "true": sharp, "observed": image}
    for axes, (name, picture) in zip(panels, shown.items(), strict=True):
        figures.picture(axes, picture[0], name)
    return figure


def _curves(
    title: str,
    histories: dict[str, dict[str, list[float]]],
    stops: dict[str, int | None],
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


def _surfaces(images: dict[str, Tensor]) -> Figure:
    """A part of each image that holds both the object and the black around it."""
    figure, panels = figures.panels(
        1, len(images), title="Figure 5.3: the images at the best step", projection="3d"
    )
    for axes, (name, image) in zip(panels, images.items(), strict=True):
        part = slice(image.shape[-1] // 6, image.shape[-1] * 5 // 12)
        heights = image[0, 0, part, part].cpu().numpy()
        surface: Any = axes
        surface.plot_surface(*np.indices(heights.shape), heights, cmap="viridis", rstride=1, cstride=1)
        axes.set(title=name, zlim=(min(heights.min(), -0.2), max(heights.max(), 1)), xticks=[], yticks=[])
    return figure
