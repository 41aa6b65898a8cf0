"""The validation that every task shares."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from numbers import Integral
from typing import Any

from torch import Tensor

from ..backend.layout import Array, Device, Layout
from ..checks import given, one_of
from ..measure.measurement import Measurement
from ..measure.reading import read_measurement, read_sensor
from ..restorers import METHODS, AutoDeconvolution, Options

Restoration = str | Mapping[str, Any] | None
"""How a task that finds a PSF then restores: a method, options of ``deconvolve``, or not at all."""

_OWN = ("psf_error", "checked")  # options that tasks set


def read_image(
    image: Array,
    ndim: int,
    mask: Array | None,
    boundary: str,
    channel_axis: int | None,
    device: Device,
    auto_mask: bool,
    origin: str,
) -> tuple[Layout, Measurement]:
    """Arrange an image with ``ndim`` spatial axes, and find its valid pixels."""
    layout, x = Layout.of(image, ndim, channel_axis=channel_axis, device=device)
    return layout, read_measurement(layout, x, mask, boundary, auto_mask, origin)


def read_layer(layout: Layout, **options: Any) -> AutoDeconvolution:
    """The layer with these options of ``deconvolve``. Arrays among them are arranged like the image."""
    options, known = given(**options), [field.name for field in fields(Options) if field.name not in _OWN]
    for name in options.keys() - known:
        raise ValueError(f"{name} is no option of a restoration; those are {', '.join(known)}")
    options |= {k: positive(layout, options[k], k) for k in ("weight", "noise_level") if k in options}
    if "background" in options:
        options["background"] = level = layout.alongside(options["background"], "background")
        if not (level.isfinite() & (level >= 0)).all():
            raise ValueError("background must be finite and not negative")
    if "sensor" in options:
        options["sensor"] = read_sensor(layout, options["sensor"])
    if "voxel_size" in options:
        options["voxel_size"] = tuple(options["voxel_size"])
    return AutoDeconvolution.for_task(Options(**options))


def read_restoration(layout: Layout, restoration: Restoration, **defaults: Any) -> AutoDeconvolution | None:
    """The layer that ``restoration`` asks for. A ``weight`` among the ``defaults`` is that of a TV."""
    if restoration is None:
        return None
    if not isinstance(restoration, str | Mapping):
        raise TypeError(
            f"restoration must be a method's name, a dict of options or None; got {restoration!r}"
        )
    asked = {"method": restoration} if isinstance(restoration, str) else dict(restoration)
    one_of("restoration", asked.get("method", "auto"), METHODS)
    if asked.get("method", "auto") not in ("auto", "tv"):
        defaults.pop("weight", None)
    layer = read_layer(layout, **{k: defaults.pop(k, None) for k in ("compile", "sensor")} | asked)
    arrays = {k: positive(layout, v, k) for k, v in given(**defaults).items() if k != "nonnegative"}
    return layer.with_defaults(**defaults | arrays)


def positive(layout: Layout, value: Any, name: str) -> Tensor:
    """A positive number, one for each image or a map (which may hold zeros), arranged like the image."""
    x = layout.alongside(value, name)
    least = float(x.detach().min())
    if not (x.isfinite().all() and least >= 0 and (least > 0 or x[0, 0].numel() > 1)):
        raise ValueError(
            f"{name} must be positive and finite; got {least if least <= 0 else x.detach().max():g}"
        )
    return x.detach() if layout.numpy else x


def read_size(psf_size: int | Sequence[int], shape: Sequence[int]) -> tuple[int, ...]:
    """The size on each axis of a PSF that is to be estimated from an image of ``shape``."""
    size = tuple(psf_size) if isinstance(psf_size, Sequence) else (psf_size,) * len(shape)
    if len(size) != len(shape) or not all(isinstance(k, Integral) and k > 0 and k % 2 for k in size):
        raise ValueError(
            f"psf_size must be an odd positive number, or {len(shape)} of them; got {psf_size!r}"
        )
    if any(k > n for k, n in zip(size, shape, strict=True)):
        raise ValueError(f"psf_size={psf_size} is larger than the image, {tuple(shape)}")
    return tuple(map(int, size))
