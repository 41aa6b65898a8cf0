"""Estimating the ``Sensor`` of a capture. The parts that the user has stated are kept."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..backend.batch import fold_channels, part
from ..backend.precision import full_precision
from ..backend.trees import map_tensors
from ..learned.files import shipped_sensor_network
from ..learned.sensor_network import Reading
from ..operators.base import spatial_axes
from ..problems.sensor import SRGB, Sensor
from .bands import measure_cells
from .measurement import Measurement, joined, magnitude
from .noise import noise_level, photon_transfer
from .outliers import has_many, without_outliers
from .trials import declipped, is_better_linear


class Tuning(NamedTuple):
    """Set by hand, on captures by ``training.camera``."""

    pile: float = 2.0  # a clipping level holds so many times more pixels than each of the levels next to it
    least_pile: int = 8  # and at least so many
    least_cells: float = 16.0  # that are valid, for ``SensorNetwork``; it was trained on 25 and more
    unusual_odds: float = 1.5  # the log odds that a tone curve needs if noise or bit depth is no camera's
    sure_odds: float = 3.0  # below these, a tone curve is put to a trial
    much_clipped: float = 0.01  # the share of saturated pixels from which they are filled in for the network
    side: int = 512  # of the part of a large image that it reads


TUNING = Tuning()


@torch.no_grad()
def measure_pixels(capture: Measurement, psf: Tensor, *, repair: bool) -> tuple[Measurement, Sensor | None]:
    """What single pixels say of each channel's sensor: its white noise, gain, outliers and clipping.

    Returns:
        The capture with that sensor, and without its outliers if it was to ``repair`` them. In that case
        also the sensor with which ``without_outliers`` finds them again.
    """
    unit = magnitude(capture.folded().image).view(*capture.image.shape[:2], *(1,) * (capture.image.ndim - 2))
    image, stated = capture.image / unit, capture.sensor
    gain, value, variance = photon_transfer(image, capture.mask)
    gain = gain if stated.gain is None else stated.gain / unit
    # One image cannot tell offset from read noise. Unless one is stated, the other explains all.
    intercept, read = variance - gain * value, 0 if stated.read_noise is None else stated.read_noise / unit
    offset = ((read**2 - intercept) / gain).nan_to_num(0, 0, 0).relu()
    offset = offset if stated.offset is None else stated.offset / unit
    read = (intercept + gain * offset).relu().sqrt()
    white_noise = noise_level(image, capture.mask)
    found = Sensor(noise_level=white_noise, gain=gain, offset=offset, read_noise=read).rescaled(1 / unit)
    sensor, repaired, share = replace(found, **stated.parts), capture, torch.zeros_like(unit)
    coarse = unit * noise_level(image, capture.mask, lag=2)
    usual = replace(sensor, noise_level=coarse.maximum(sensor.parts["noise_level"]), outliers=None)
    if repair:
        repaired, share = without_outliers(capture, psf, usual)
    floor, saturation = (sign * _clipping_level(sign * repaired.image, capture.mask) for sign in (-1, 1))
    parts = {"floor": floor, "saturation": saturation, "outliers": share} | stated.parts
    usual = replace(usual, saturation=parts["saturation"], outliers=parts["outliers"])
    if repair and has_many(usual):
        repaired, share = without_outliers(capture, psf, usual)
    return replace(repaired, sensor=replace(sensor, **parts | {"outliers": share})), usual if repair else None


@torch.no_grad()
def measure_spectrum(
    capture: Measurement, psf: Tensor, stated: Sensor, *, colour: bool
) -> tuple[Sensor, Tensor]:
    """Add the noise's spectrum and the tone curve of 2-D images to what ``measure_pixels`` found.

    Also returns the log odds ``(B, C, 1, 1)`` that the PSF is wrong. Channels in ``colour`` share all this.
    """
    image, sensor, counts = capture.image, capture.sensor, capture.image.shape[:2]
    capture = replace(capture, sensor=Sensor())
    assert sensor.floor is not None and sensor.saturation is not None and sensor.noise_level is not None
    limits = Sensor(floor=sensor.floor, saturation=sensor.saturation, white=stated.white)
    if not colour:
        capture, psf = capture.folded(), fold_channels(psf, counts)
        limits = map_tensors(lambda x: fold_channels(x, counts), limits)
    white, eight_bits = white_level(capture.image)
    white = white if limits.white is None else limits.white.mean(1, keepdim=True).expand_as(white)
    reading = _read(capture, psf.mean(1, keepdim=True), replace(limits, white=white))
    level, high, chroma, coloured, encoded, wrong, white, eight_bits = (
        x.to(image).reshape(counts[0], -1, 1, 1).expand(*counts, 1, 1) for x in (*reading, white, eight_bits)
    )
    # A scientific detector has no tone curve. White noise, more than eight bits and photon noise are each a
    # sign of one, so an image with two of these signs is taken to be linear, whatever the network says.
    unusual, counted = (coloured < 0) + (1 - eight_bits), sensor.parts["gain"] > 0
    counted = counted.all(1, keepdim=True) if colour else counted
    encoded = (encoded > TUNING.unusual_odds * unusual) & (unusual + counted < 2)
    # For white noise the plain estimate is the more exact, and holds for any kind of scene.
    coloured = (coloured > 0) & (stated.noise_level is None)
    encoded &= image.amin((1, 2, 3) if colour else (2, 3), keepdim=True) >= 0
    found = {
        "noise_level": level.exp().where(coloured, sensor.noise_level),
        "high_band": (high * coloured).exp(),
        "chroma_noise": (chroma * (coloured & colour)).exp(),
        "gamma": 1 + (SRGB - 1) * encoded.to(image),
        "white": white,
    }
    return replace(sensor, **found | stated.parts), wrong


def _read(capture: Measurement, psf: Tensor, sensor: Sensor) -> Reading:
    """The network's reading. Where too little is valid it says white noise, no tone curve and a right PSF."""
    image, (height, width) = capture.image, capture.image.shape[2:]
    zero, nothing = image.new_zeros(len(image)), image.new_full((len(image),), -math.inf)
    if height < max(psf.shape[2], 16) or width < max(psf.shape[3], 16):
        return Reading(zero, zero, zero, nothing, nothing, nothing)
    unit = magnitude(image)
    sensor, parts = sensor.rescaled(unit), [item.richest(TUNING.side) for item in capture.divided().items()]

    def own(x: Tensor, index: int) -> Tensor:
        return part(x, slice(index, index + 1))

    with full_precision(image):
        top, images = sensor.parts["saturation"], []
        clipped = torch.cat([x.image >= own(top, n) for n, x in enumerate(parts)])
        filled = clipped.to(image.dtype).mean((1, 2, 3), keepdim=True) > TUNING.much_clipped
        for n, (item, fill) in enumerate(zip(parts, filled.flatten().tolist(), strict=True)):
            images.append((declipped(item, own(psf, n), own(top, n)) if fill else item).image)
        capture = Measurement(torch.cat(images), joined(parts).mask)
        clipped = (clipped & ~filled) | (capture.image <= sensor.parts["floor"])
        cells = measure_cells(capture, psf, sensor.parts["white"], clipped)
        level, high, chroma, *odds = shipped_sensor_network(image.device)(cells)
        enough = cells.weights.sum(1) >= TUNING.least_cells
        coloured, encoded, wrong = (x.where(enough, nothing) for x in odds)

        sensor = replace(sensor, noise_level=level.exp().to(image).view_as(unit))
        for n in ((encoded > 0) & (encoded < TUNING.sure_odds)).nonzero().flatten().tolist():
            if is_better_linear(parts[n], own(psf, n), map_tensors(partial(own, index=n), sensor)):
                encoded[n] = -math.inf
    return Reading(level + unit.flatten().log(), high, chroma, coloured, encoded, wrong)


def _clipping_level(image: Tensor, mask: Tensor | None) -> Tensor:
    """The greatest value of each channel if pixels pile up there, and else infinity."""
    axes = spatial_axes(image)
    top, bottom = (
        (x if mask is None else x.where(mask, -math.inf)).amax(axes, keepdim=True) for x in (image, -image)
    )
    depth = top - image if mask is None else (top - image).where(mask, math.inf)
    # The levels next to it are four steps of eight bits, or of the image's own if those are coarser.
    gaps = depth.minimum(image + bottom)  # from the nearer end: a light may stand far above the rest
    step = gaps.where(gaps > 0, math.inf).amin(axes, keepdim=True).maximum((top + bottom) / 255)
    piled, near = ((depth <= reach).sum(axes, keepdim=True) for reach in (0, 4.01 * step))
    clips = (piled >= TUNING.least_pile) & (piled > TUNING.pile * (near - piled) / 4)
    return top.where(clips & (top > -bottom), math.inf)  # a constant channel does not clip


def quantum(image: Tensor) -> Tensor:
    """``(B, 1, ...)``: the least difference between two values of an image, beyond rounding errors."""
    top, values = magnitude(image), image.flatten(1)
    gaps = values[:, :: 1 + values.shape[1] // 2**14].sort().values.diff(append=top.flatten(1))
    return gaps.where(gaps > 1e-5 * top.flatten(1), math.inf).amin(1).view_as(top)


def white_level(image: Tensor) -> tuple[Tensor, Tensor]:
    """White ``(B, 1, 1, 1)``, and whether the values have eight bits, in whatever unit.

    If so, white is 255 of their steps, and otherwise the greatest value.
    """
    top, step = magnitude(image), quantum(image)
    eight_bits = (255 * step > 0.999 * top) & (step < top / 16)
    return (255 * step).where(eight_bits, top).maximum(top), eight_bits
