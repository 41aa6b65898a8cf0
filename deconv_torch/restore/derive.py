"""From a method, the sensor and the scene, to settings with nothing left open."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backend.batch import part
from ..backend.trees import map_tensors
from ..checks import given
from ..measure.counts import are_points
from ..measure.measurement import Measurement, magnitude
from ..measure.noise import noise_level
from ..measure.scene import Scene, describe
from ..operators.base import average
from ..problems.sensor import Sensor
from . import counts
from .options import Options
from .settings import Settings, Where, luma_chroma, luma_chroma_noise


class Tuning(NamedTuple):
    """Set by hand on the built-in photographs under generated blur. ``analysis.scene`` has the weights."""

    iterations: int = 300
    lucy_iterations: int = 200
    tv_tolerance: float = 3e-4  # of the change in one step, over the image's contrast
    linear_tolerance: float = 1e-4
    anisotropic: float = 0.8  # the weight of anisotropic TV over that of isotropic; about π/4 by geometry
    least_l1_weight: float = 0.03  # below it, a pixel's TV costs less than its misfit, and outliers survive
    outlier: float = 5.0  # noise levels from the local median, beyond which a pixel says nothing of the scene
    least_threshold: float = 1e-4  # of the peak: the noise that the robust term assumes in an image with none
    learned_allowance: float = 0.5  # of TV's for a wrong PSF, since the models meet those in training


TUNING = Tuning()


@dataclass(frozen=True)
class Case:
    """What the choice rests on. ``outliers`` is as in ``Settings``."""

    capture: Measurement
    psf: Tensor
    options: Options
    sensor: Sensor
    outliers: Sensor | None

    def __getitem__(self, where: Where) -> "Case":
        with torch.enable_grad():  # what the user gave passes through to the solve, with its gradient
            return map_tensors(lambda x: part(x, *where), self)


def is_open(options: Options, method: str | None) -> bool:
    """Whether the weight, or the point at which Richardson-Lucy stops, is left to be chosen."""
    if method == "richardson-lucy":
        return options.iterations is None and options.tolerance is None
    return options.weight is None


def derive(
    case: Case, method: str, colour: bool, plain: bool, misfit: Tensor | None, where: Where
) -> Settings:
    """The settings of ``method`` for images that are alike. ``plain`` colour goes as luma and chroma."""
    capture, psf, options, sensor = case.capture, case.psf, case.options, case.sensor
    options.require(method)
    lucy, learned = method == "richardson-lucy", method == "learned"
    noise = {"richardson-lucy": "poisson", "counts": "poisson-gaussian"}.get(method, options.noise)
    weight, level, voxel_size = options.weight, sensor.noise_level, options.voxel_size
    if weight is not None and weight[0, 0].numel() > 1 and method != "tv":
        raise ValueError('a per-pixel weight applies only to method="tv"')
    chosen: dict[str, Any] = {"method": method} if options.method == "auto" else {}
    norm = options.norm or ("colour" if colour else "isotropic")
    if chosen.get("method") == "tv" and options.norm is None:
        chosen["norm"] = norm

    image = capture.image.relu() if noise == "poisson" else capture.image
    image = image if options.background is None or noise == "poisson" else image - options.background
    reported = _reported(sensor)
    used = _used_parts(sensor, reported, method, noise, magnitude(capture.image))
    if method == "counts":
        used = given(saturation=used.get("saturation")) | counts.counting_sensor(
            capture, psf, sensor, options
        )
        chosen |= given(background=used.get("offset"))
        if voxel_size is None and image.ndim == 5:
            voxel_size = counts.TUNING.voxel_size
            chosen["plane_spacing"] = voxel_size[0]
    if mixed := learned and plain:
        image, chosen["channels"], used = luma_chroma(image), "luma and chroma", {}
        level = None if (told := options.stated.noise_level) is None else luma_chroma_noise(told)
    if chooses := is_open(options, method):
        unit = magnitude(image.flatten(0, 1)[:, None]).view(*image.shape[:2], *(1,) * (image.ndim - 2))
        image, exact = replace(capture, image=image / unit).filled(), options.stated.noise_level is not None
        uneven = noise in ("poisson", "poisson-gaussian")
        if level is None or (uneven and not exact):
            level = unit * noise_level(image, capture.mask, uniform=not uneven)
        found = level / unit
        steady = _without_outliers(image, found) if noise == "l1" else image
        scene = describe(steady, psf, found, capture.mask, exact=exact)
        if options.psf_error is not None:
            found = found.maximum(options.psf_error * scene.slope)
            scene = describe(steady, psf, found, capture.mask, exact=True)
        assumed = found.maximum(TUNING.learned_allowance * scene.noise) if learned else scene.noise
        chosen |= ({} if exact else {"noise_level": found * unit}) | {"assumed_noise": assumed * unit}
        if lucy or learned:
            used["noise_level"] = unit * assumed * ((1 - scene.resolved / 2).sqrt() if lucy else 1)
        elif method == "counts":
            weight = counts.TUNING.weight * found.maximum(assumed / 10) / scene.slope
            if image.ndim == 4:
                weight = weight.where(
                    ~are_points(capture, psf, sensor).view_as(weight), counts.TUNING.points * weight
                )
            chosen["weight"] = weight
        else:
            shift = used["read_noise"].square() / used["gain"] - used["offset"] if "gain" in used else 0
            weight = chosen["weight"] = _weight(scene, image + shift / unit, unit, method, noise, norm)
    if sensor.parts.keys() - options.stated.parts.keys():
        chosen |= {f"sensor.{name}": x for name, x in reported.items()}

    tolerance = {"tv": TUNING.tv_tolerance, "learned": 0.0, "richardson-lucy": 0.0}
    tolerance["counts"] = counts.TUNING.tolerance
    limits: dict[str, Any] = {
        "iterations": TUNING.lucy_iterations if lucy else TUNING.iterations,
        "tolerance": tolerance.get(method, TUNING.linear_tolerance),
    }
    chosen |= {
        name: value for name, value in limits.items() if getattr(options, name) is None and not learned
    }
    nonnegative = noise == "poisson"
    if method == "counts":  # unless the sky has been subtracted
        nonnegative = options.noise == "poisson" or bool((capture.image >= 0).all())
    joint = method == "tv" and norm == "colour"
    if learned and colour and not mixed:
        joint = options.model is None or options.model.for_channels(image.shape[1]).channels == 3
    return Settings(
        where=where,
        method=method,
        model=options.model,
        weight=weight,
        noise=noise,
        sensor=Sensor(**used),
        outliers=case.outliers,
        joint=joint,
        background=options.background,
        nonnegative=nonnegative if options.nonnegative is None else options.nonnegative,
        margin=counts.short_margin(psf, options),
        norm=norm,
        voxel_size=voxel_size,
        accelerate=options.accelerate is not False,
        boost=not (lucy and chooses),  # boosted steps would leap past the stopping point
        gradient=options.gradient,
        compile=options.compile,
        luma_chroma=mixed,
        misfit=misfit if learned and options.checked else None,
        chosen=chosen,
        **limits | given(iterations=options.iterations, tolerance=options.tolerance),
    )


def _reported(sensor: Sensor) -> dict[str, Tensor]:
    """The parts of ``sensor`` without those that no image has: limits at infinity, and a gain of zero."""
    if not (parts := sensor.parts):
        return {}
    trivial = {"gamma": 1.0, "gain": 0.0}
    flags = [(x != trivial[name] if name in trivial else x.isfinite()).any() for name, x in parts.items()]
    has = dict(zip(parts, torch.stack(flags).tolist(), strict=True))
    absent = [] if has.get("gamma") else ["white"]
    if has.get("gamma") or not has.get("gain"):  # a curve bends the variance
        absent += ["gain", "offset", "read_noise"]
    return {name: x for name, x in parts.items() if (has[name] or name in trivial) and name not in absent}


def _used_parts(
    sensor: Sensor, parts: dict[str, Tensor], method: str, noise: str, unit: Tensor
) -> dict[str, Tensor]:
    """Those of the reported ``parts`` of ``sensor`` that go to the method."""
    if method == "learned":
        return {k: x for k, x in parts.items() if k not in ("gain", "offset", "read_noise", "outliers")}
    used = {"saturation": parts["saturation"]} if method in ("tv", "counts") and "saturation" in parts else {}
    if noise == "robust":
        used["noise_level"] = parts["noise_level"].maximum(TUNING.least_threshold * unit)
    elif noise == "poisson-gaussian":
        used |= {name: sensor.parts[name] for name in ("gain", "offset", "read_noise")}
        # Without photon noise the term tends to the Gaussian one, but its shift would swamp the values.
        used["gain"] = used["gain"].maximum(used["read_noise"].square() / (30 * unit) + 1e-12 * unit)
    return used


def _weight(scene: Scene, image: Tensor, unit: Tensor, method: str, noise: str, norm: str) -> Tensor:
    """The prior's weight in the image's units, from the ``scene`` of an ``image`` divided by ``unit``."""
    if method != "tv":
        return scene.wiener_weight if method == "wiener" else scene.tikhonov_weight
    weight = scene.tv_weight * unit
    if noise in ("poisson", "poisson-gaussian"):  # the likelihood's curvature is 1/intensity
        weight = scene.tv_weight / average(image).clamp_min(1e-9)
    elif noise == "l1":  # the pull of each pixel is 1, not the size of its noise
        weight = (scene.tv_weight / scene.noise).clamp_min(TUNING.least_l1_weight)
    if norm == "colour":
        return weight.mean(1, keepdim=True) * math.sqrt(weight.shape[1])
    return weight * (TUNING.anisotropic if norm == "anisotropic" else 1)


def _without_outliers(image: Tensor, level: Tensor) -> Tensor:
    """Replace pixels that are far from the median of their row neighbours by that median."""
    middle = torch.stack([image.roll(shift, -1) for shift in (-2, -1, 0, 1, 2)]).median(0).values
    return image.where((image - middle).abs() < TUNING.outlier * level, middle)
