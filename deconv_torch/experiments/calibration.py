"""Figures 1 to 3 of Hintermüller and Wu, "Bilevel optimization for calibrating point spread functions in
blind deconvolution", with the default of ``calibrate_psf`` beside the paper's methods."""

import time
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import pad

from ..estimators.calibration.published import Tracking
from ..estimators.lower_level import TUNING, LowerLevel, area
from ..measure.measurement import Measurement
from ..metrics import psnr
from ..progress import Report, shared, stage
from ..psf.models import find_model
from ..tasks import Result, blur, calibrate_psf
from ..terms import Simplex
from . import figures
from .base import ExperimentConfig, Findings, require_positive
from .figures import Picture
from .scenes import Folder, Source, noisy, relative_error


@dataclass
class Case(Source):
    """An image, and the PSF ``model(*values)`` that blurs it."""

    model: str
    values: list[float]
    psf_size: list[int]


@dataclass
class Published:
    """How the paper's methods run."""

    methods: list[str]
    size: int
    iterations: int
    start: str
    roughness: float | None
    balances: list[float]
    adjoint_tolerances: list[float] = field(default_factory=list)


@dataclass
class Config(ExperimentConfig):
    """See ``configs/experiment/calibration.yaml``."""

    data: Folder
    cases: dict[str, Case]
    noise_level: float
    reference_noise: float
    published: Published
    margin: int = 0


class _Run(NamedTuple):
    sharp: Tensor
    psf: Tensor
    blurred: Tensor
    reference: Tensor
    result: Result
    scores: dict[str, Any]


def run(config: Config, report: Report | None) -> Findings:
    """Calibrate each case with the default and with each published method."""
    published = config.published
    require_positive(config, "data.size", "published.size")
    if published.adjoint_tolerances:
        require_positive(config, "published.adjoint_tolerances")
    if config.margin < 0:
        raise ValueError(f"margin must not be negative; got {config.margin}")
    paper: dict[str, Any] = {"iterations": published.iterations, "start": published.start}
    paper |= {"roughness": published.roughness, "register": False, "data_range": 1.0}
    small = Folder(config.data.root, min(published.size, config.data.size))
    runs: dict[str, dict[str, _Run]] = {}
    for (name, case), _ in shared(list(config.cases.items()), stage(report, 0, 0.8)):
        runs[name] = {"default": _calibrate(config, config.data, case)}
        if published.methods and small != config.data:
            runs[name]["default, same square"] = _calibrate(config, small, case)
        runs[name] |= {m: _calibrate(config, small, case, method=m, **paper) for m in published.methods}
    single = [
        _calibrate(config, small, case, method="single-level", balance=b, **paper) for b in published.balances
    ]

    drawn = {"figure1": _overview(runs, ["default", *published.methods])}
    if published.methods:
        drawn["figure2"] = _behaviour(next(iter(runs.values()))[published.methods[0]].result)
    if single:
        drawn["figure3"] = _comparison(runs[name], published.balances, single)
    runs[name] |= {f"single-level {b:g}": one for b, one in zip(published.balances, single, strict=True)}
    metrics = {name: {method: one.scores for method, one in row.items()} for name, row in runs.items()}
    summary = [
        f"{name:<10} {method:<21} PSF error {s['psf_error']:.3f}  {s['psnr']:.2f} dB  "
        f"{s['iterations']} steps  {s['cpu_seconds']:.0f} CPU s"
        for name, row in metrics.items()
        for method, s in row.items()
    ]
    if published.adjoint_tolerances and (last := runs[name].get("projected-gradient")):
        last.scores["adjoint"] = rows = _adjoint_costs(last, published)
        line = "adjoint to {tolerance:g}: error {error:.1e}, κ {proximity:.5f}, {cpu_seconds:.1f} CPU s"
        summary += [line.format(**row) for row in rows]
    return Findings(metrics, drawn, summary)


def _calibrate(config: Config, data: Folder, case: Case, **options: Any) -> _Run:
    sharp, generator = data.load(case, config.device), torch.Generator().manual_seed(config.seed)
    psf = find_model(case.model)(*case.values, size=tuple(case.psf_size)).to(sharp)
    psf = pad(psf, (config.margin,) * 4)
    blurred = noisy(torch.as_tensor(blur(sharp, psf, boundary="zero")), config.noise_level, generator)
    reference, start = noisy(sharp, config.reference_noise, generator), time.process_time()
    result = calibrate_psf(blurred, reference, psf_size=tuple(psf.shape), boundary="zero", **options)
    scores = {
        "cpu_seconds": time.process_time() - start,
        "psf_error": relative_error(torch.as_tensor(result.psf), psf),
        "psnr": float(psnr(torch.as_tensor(result.image), sharp)),
        "iterations": result.iterations,
        "converged": result.converged,
    }
    scores |= {key: result.history[key][-1] for key in ("objective", "proximity") if key in result.history}
    return _Run(sharp, psf, blurred, reference, result, scores)


def _adjoint_costs(run: _Run, published: Published) -> list[dict[str, float]]:
    """At the end of a descent and in float64, what each tolerance of the adjoint makes of the gradient.

    The error is that of the tracking term's gradient, against the least tolerance.
    """
    params, psf = run.result.params, torch.as_tensor(run.result.psf).double()[None, None]
    image = run.blurred.double()[None, None]
    target = float(params["gain"]) * run.reference.double()[None, None] + float(params["offset"])
    lower = LowerLevel(Measurement(image, None, "zero"), TUNING.weight, tolerance=1e-7)
    upper = Tracking(lower, target, torch.ones_like(target), published.roughness or params["roughness"])
    rows = []
    gradients: list[Tensor] = []
    for tolerance in sorted(published.adjoint_tolerances):
        lower.adjoint_tolerance, leaf = tolerance, psf.cpu().clone().requires_grad_()
        value = upper.error(lower(leaf, run.result.history["smoothing"][-1]), upper.valid)
        start = time.process_time()
        gradients += torch.autograd.grad(value, leaf)
        seconds = time.process_time() - start
        whole = gradients[-1] + torch.autograd.grad(upper.penalty(leaf), leaf)[0]
        stride = Simplex().project(leaf - TUNING.psf_step / area(image) * whole) - leaf
        found, exact = (g - g.mean() for g in (gradients[-1], gradients[0]))  # the simplex ignores the mean
        row = {"error": relative_error(found, exact), "proximity": float(stride.detach().norm())}
        rows.append({"tolerance": tolerance, **row, "cpu_seconds": seconds})
    return rows


def _overview(runs: dict[str, dict[str, _Run]], methods: list[str]) -> Figure:
    rows = []
    for name, case in runs.items():
        given = case["default"]
        row = [Picture(given.sharp, name), Picture(given.blurred, "observed, true PSF", given.psf)]
        for method in methods:
            result, error = case[method].result, case[method].scores["psf_error"]
            row.append(Picture(result.image, f"{method}: error {error:.3f}", result.psf))
        rows.append(row)
    return figures.gallery(rows, title="Calibration of PSFs", size=(3.3, 3.4))


def _behaviour(result: Result) -> Figure:
    figure, panels = figures.panels(1, 3, title="Numerical behaviour")
    for axes, key in zip(panels, ("smoothing", "objective", "proximity"), strict=True):
        axes.plot(result.history["iteration"], result.history[key], ".-", color=figures.BLUE)
        axes.set_yscale("log" if min(result.history[key]) > 0 else "linear")
        figures.chart(axes, "iteration", key)
    return figure


def _comparison(row: dict[str, _Run], balances: list[float], single: list[_Run]) -> Figure:
    compared = row | {"best single-level": min(single, key=lambda one: one.scores["psf_error"])}
    shown = {"true": single[0].psf} | {name: torch.as_tensor(x.result.psf) for name, x in compared.items()}
    figure, (*panels, curve) = figures.panels(1, len(shown) + 1, title="Against a single level", size=(3, 3))
    for axes, (name, psf) in zip(panels, shown.items(), strict=True):
        figures.picture(axes, psf / psf.max(), name)
    curve.loglog(balances, [one.scores["psf_error"] for one in single], "k.-", label="single-level")
    for (name, one), colour in zip(row.items(), figures.COLOURS, strict=False):
        curve.axhline(one.scores["psf_error"], color=colour, label=name)
    figures.chart(curve, "balance λ", "relative PSF error")
    return figure
