"""Measuring the sensor, and choosing a method for each image."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..backend.batch import alike, compact, fold_channels
from ..measure.content import are_photographs, is_colour_photograph
from ..measure.counts import are_points
from ..measure.measurement import Measurement
from ..measure.sensor import measure_pixels, measure_spectrum, white_level
from ..problems.sensor import Sensor
from .derive import Case, derive, is_open
from .options import Options
from .settings import Settings

# A share of the values; set by hand on the built-in photographs.
_LITTLE_CLIPPED = 0.003
# The shipped model was trained on masks that leave a quarter of the pixels or more.
_FEWEST_VALID = 0.2


@torch.no_grad()
def choose(capture: Measurement, psf: Tensor, options: Options) -> list[Settings]:
    """The settings for each group of images and channels. Each gets those that it would get alone."""
    method, sensor, outliers = options.named, options.stated, None
    if method is None and options.noise == "poisson":
        lucy = capture.image.ndim == 5 and not options.may_count and options.admits("richardson-lucy")
        method = "richardson-lucy" if lucy else None
    method = "learned" if options.encoded else method
    if is_open(options, method) and (options.model is None or options.model.knows_sensor):
        searched = options.noise != "l1" and (sensor.outliers is None or bool(sensor.outliers.any()))
        capture, sensor, outliers = measure_pixels(capture, psf, sensor, repair=searched)
    elif method == "counts" or options.noise in ("robust", "poisson-gaussian"):  # their terms need the noise
        found = measure_pixels(capture, psf, sensor, repair=False)[1]
        sensor = replace(found, floor=sensor.floor, saturation=sensor.saturation, outliers=None)
    return list(
        _groups(Case(capture, psf, options, sensor, outliers), method, list(range(len(capture.image))))
    )


def _groups(case: Case, method: str | None, items: list[int]) -> Iterator[Settings]:
    """Settings for each set of images or channels that one kind suits. ``case`` holds the ``items``."""
    capture, psf, options, sensor = case.capture, case.psf, case.options, case.sensor
    image = capture.image
    may_learn = image.ndim == 4 and (method == "learned" or (method is None and options.admits("learned")))
    colour = is_colour_photograph(image if method in (None, "learned") else image[:, :1])
    colour |= options.model is not None and options.model.channels == 3
    misfit, tinted = None, (image != image[:, :1]).flatten(1).any(1)
    if sensor.outliers is not None and may_learn and (options.model is None or options.model.channels == 1):
        colour &= tinted  # grey that was saved as RGB has no colour to restore
    if (
        image.ndim == 4
        and sensor.outliers is not None
        and options.noise == "gaussian"
        and method not in ("richardson-lucy", "counts")
    ):
        stated = options.stated if may_learn else replace(options.stated, gamma=image.new_ones(1, 1, 1, 1))
        if may_learn and image.shape[1] == 3:  # a camera's picture is in colour, however odd its colours
            sensor, misfit = measure_spectrum(capture, psf, case.sensor, stated, colour=True)
            colour |= _from_a_camera(sensor, image).all(1) & tinted
        if misfit is None or not colour.all():
            sensor, misfit = measure_spectrum(capture, psf, case.sensor, stated, colour=False)
    if len(by_colour := alike(colour.tolist())) > 1:  # each kind is measured in its own way
        for some in by_colour.values():
            yield from _groups(case[compact(some), slice(None)], method, [items[n] for n in some])
        return
    in_colour, encoded, camera = True in by_colour, _encoded(sensor, image), _from_a_camera(sensor, image)
    suited, counted = encoded, torch.zeros_like(encoded)
    if method is None and may_learn:
        suited = camera if camera.all() else camera | _suit_the_model(capture, psf, sensor, in_colour)
        if capture.mask is not None:
            suited = suited.where(capture.mask.flatten(1).float().mean(1, True) > _FEWEST_VALID, encoded)
    if method is None and options.may_count:
        counted = _are_counts(case, suited, colour) & ~camera
    plain = (colour & ~encoded.any(1) & _is_plain(case, sensor))[:, None].expand_as(encoded)
    for kinds, some in alike(
        tuple(map(tuple, item)) for item in torch.stack([encoded, suited, counted, plain], 2).tolist()
    ).items():
        together = len(set(kinds)) == 1
        for channel, (_, learned, counts, mixed) in enumerate(kinds[:1] if together else kinds):
            own = method or ("counts" if counts else "learned" if learned else "tv")
            channels = slice(None) if together else slice(channel, channel + 1)
            index = compact(some), channels
            measured = case if own == "counts" else replace(case, sensor=sensor)  # the network knows no stars
            odds, where = (
                None if misfit is None else misfit[index],
                (compact([items[n] for n in some]), channels),
            )
            yield derive(measured[index], own, in_colour and together, mixed and together, odds, where)


def _are_counts(case: Case, photographs: Tensor, colour: Tensor) -> Tensor:
    """``(B, C)``: where ``auto`` takes ``"counts"``: for stars and beads, and cells under photon noise."""
    capture, options, sensor = case.capture, case.options, case.sensor
    counted = (sensor.parts["gain"] > 0).flatten(1) & ~photographs
    # With either option the model sees no photograph, and TV, bounded at zero, suits most other images.
    if options.noise != "gaussian" or options.nonnegative:
        counted = torch.full_like(photographs, capture.image.ndim == 5)
    if not counted.all():  # lamps are points too, but a crowded field in many bits is no night scene
        lamps = photographs & (white_level(capture.image)[1].flatten(1) | colour[:, None])
        counted = counted | (are_points(capture, case.psf, sensor) & ~lamps)
    return counted.where(~colour[:, None], counted.all(1, keepdim=True))


def _is_plain(case: Case, sensor: Sensor) -> Tensor:
    """``(B,)``: whether a model for one channel can take a colour photograph as luma and chroma.

    Blur and mask must commute with that. Under white noise and little clipping it beats the colour model.
    """
    image, model = case.capture.image, case.options.model
    shared = all(x is None or bool((x == x[:, :1]).all()) for x in (case.psf, case.capture.mask))
    plain = image.new_full((len(image),), shared and (model is None or model.channels == 1), dtype=torch.bool)
    for ratio in sensor.high_band, sensor.chroma_noise:
        plain = plain if ratio is None else plain & (ratio == 1).flatten(1).all(1)
    if sensor.saturation is not None:
        plain = plain & ((image >= sensor.saturation).flatten(1).to(image.dtype).mean(1) < _LITTLE_CLIPPED)
    return plain


def _encoded(sensor: Sensor, image: Tensor) -> Tensor:
    """``(B, C)``: where the sensor has a tone curve."""
    gamma = image.new_ones(1, 1) if sensor.gamma is None else sensor.gamma.flatten(1)
    return (gamma != 1).expand(image.shape[:2])


def _from_a_camera(sensor: Sensor, image: Tensor) -> Tensor:
    """``(B, C)``: where there is a tone curve, or eight bits and noise that is not white."""
    coloured = sensor.high_band is not None and (sensor.high_band != 1).flatten(1)
    return _encoded(sensor, image) | (white_level(image)[1].flatten(1) & coloured)


def _suit_the_model(capture: Measurement, psf: Tensor, sensor: Sensor, colour: bool) -> Tensor:
    """``(B, C)``: where ``auto`` takes the shipped model. The channels of a colour photograph go together."""
    counts, noise = capture.image.shape[:2], sensor.noise_level
    assert noise is not None
    if colour:
        grey = replace(capture[:, 1:2], image=capture.image.mean(1, keepdim=True))
        return are_photographs(grey, psf.mean(1, keepdim=True), noise.mean(1, keepdim=True) / 3**0.5).expand(
            counts
        )
    return are_photographs(capture.folded(), *(fold_channels(x, counts) for x in (psf, noise))).view(counts)
