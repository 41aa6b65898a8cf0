"""Checking the image, the PSF and the sensor that a user gives, and arranging them as ``(B, C, ...)``."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .. import psf as psfs
from ..backend.layout import Array, Layout, as_tensor, psf_axes
from ..checks import given, one_of
from ..operators.domain import BOUNDARIES
from ..problems.sensor import Sensor, check_sensor
from .measurement import ORIGINS, Measurement
from .valid import without_fill


def read_measurement(
    layout: Layout, x: Tensor, mask: Array | None, boundary: str, auto_mask: bool, origin: str
) -> Measurement:
    """The image ``x`` of this ``layout`` with its valid pixels, which must be finite."""
    valid = None
    if mask is not None:
        valid = (layout.alongside(mask, "mask") != 0).expand_as(x)
        if not valid.flatten(2).any(2).all():
            raise ValueError(
                "the mask leaves an image with no valid pixel; it is true where a pixel is valid"
            )
        x = x.where(valid, 0)
    if not x.detach().sum().isfinite() and (count := int((~x.isfinite()).sum())):
        raise ValueError(
            f"the image has {count} NaN or infinite pixel(s); leave them out with mask=isfinite(image)"
        )
    # Three channels may be the colours of a photograph, which only their values can tell.
    if one_of("origin", origin, ORIGINS) == "auto" and layout.deep and x.shape[1] != 3:
        origin = "measurement"
    one_of("boundary", boundary, BOUNDARIES)
    y = Measurement(x.detach() if layout.numpy else x, valid, boundary, origin=origin)
    return without_fill(y) if auto_mask else y


def read_psf(psf: Array) -> tuple[Tensor, int]:
    """A checked PSF with sum 1, in the shape that it came in, and its number of spatial axes."""
    kernel = as_tensor(psf, "psf")
    ndim = psf_axes(kernel)
    psfs.check(kernel.detach(), ndim)
    return psfs.normalize(kernel, ndim), ndim


def read_sensor(layout: Layout, parts: Mapping[str, Any]) -> Sensor:
    """The parts of a sensor that the user states, each a number or one for each image."""
    check_sensor(parts)
    values = {k: layout.alongside(x, f"the sensor's {k}").detach() for k, x in given(**parts).items()}
    for name, x in values.items():
        if x[0, 0].numel() > 1:
            raise ValueError(f"the sensor's {name} must be a number, or one for each image; it is not a map")
        for extreme in x.aminmax():
            check_sensor({name: float(extreme)})
    if {"floor", "saturation"} <= values.keys() and (values["floor"] >= values["saturation"]).any():
        raise ValueError("the sensor's floor must lie below its saturation")
    return Sensor(**values)
