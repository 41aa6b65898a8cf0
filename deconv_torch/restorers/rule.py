"""The rule of ``method="auto"``, which goes by what recorded the images."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace

from torch import Tensor

from ..backend.batch import fold_channels
from ..measure.content import are_photographs
from ..measure.counts import are_points
from ..measure.measurement import Measurement
from ..measure.photons import has_photon_noise
from ..measure.regions import clipped_highlights
from ..measure.survey import Survey
from ..operators.base import average
from .options import Options

# The shipped model was trained on masks that leave a quarter of the pixels or more.
_FEWEST_VALID = 0.2
# An image with a greater skewness shows light on a dark background, as stars and stained cells do.
_BRIGHT_ON_DARK = 1.0

_taken: ContextVar[list[str] | None] = ContextVar("taken", default=None)


@contextmanager
def one_method() -> Iterator[None]:
    """Within this, all parts of an input get the method that suits the first, such as one of its frames."""
    token = _taken.set([] if _taken.get() is None else _taken.get())
    try:
        yield
    finally:
        _taken.reset(token)


def suited_method(survey: Survey, options: Options) -> str:
    """``"learned"`` for photographs and ``"counts"`` for measurements, or ``"tv"`` where that cannot apply.

    Most of the images and channels decide for all.
    """
    if (taken := _taken.get()) is None:
        taken = []
    if not taken:
        taken.append(_by_origin(survey, options))
    return taken[0]


def _by_origin(survey: Survey, options: Options) -> str:
    y = survey.repaired
    if options.nonnegative and y.image.ndim == 4:  # with that bound, TV beats "counts" on all but stars
        return "counts" if _mostly(y, are_points(y, survey.psf)) else "tv"
    if options.noise != "gaussian":  # the user says that these are photons, and TV has that data term too
        return "counts" if y.image.ndim == 5 or _mostly(y, _is_bright_on_dark(y)) else "tv"
    if _is_measurement(survey):
        # "counts" models photon noise above a dark background, and needs at least one of the two.
        photons = (y.sensor.parts["gain"] > 0).flatten(1)
        return "counts" if _mostly(y, photons | _is_bright_on_dark(y)) else "tv"
    sensor = survey.spectrum(survey.colour)[0]
    if y.origin == "auto" and not _mostly(y, _look_like_photographs(survey)):
        lights = are_points(y, survey.psf) | clipped_highlights(y.image).flatten(2).any(2)
        return "counts" if _mostly(y, lights) else "tv"
    sparse = y.mask is not None and y.mask.float().mean() <= _FEWEST_VALID
    return "tv" if sparse and (sensor.parts["gamma"] == 1).all() else "learned"


def _is_measurement(survey: Survey) -> bool:
    y = survey.repaired
    if y.image.ndim == 5 or y.origin != "auto":
        return y.image.ndim == 5 or y.origin == "measurement"
    values = y.image.flatten(2)
    deep = (values == values.round()).all(2) & (values.amax(2) > 255) & ~survey.colour[:, None]
    if _mostly(y, deep):
        return True
    # The sensor's network can take stars for a camera's picture, so it is believed only in colour.
    return _mostly(y, has_photon_noise(y) & ~(survey.from_a_camera(survey.colour) & survey.colour[:, None]))


def _mostly(y: Measurement, votes: Tensor) -> bool:
    """Whether ``votes`` ``(B, C)`` holds for at least half of the channels that are not constant."""
    least, greatest = y.image.flatten(2).aminmax(dim=2)
    varies = greatest > least
    return bool(2 * (votes & varies).sum() >= varies.sum().clamp_min(1))


def _is_bright_on_dark(y: Measurement) -> Tensor:
    image = y.folded().divided().filled()
    image = image - average(image)
    return (average(image**3) > _BRIGHT_ON_DARK * average(image**2) ** 1.5).view(y.image.shape[:2])


def _look_like_photographs(survey: Survey) -> Tensor:
    """``(B, C)``: false for stars and flat shapes, on which other methods beat the shipped model."""
    y, psf, counts = survey.repaired, survey.psf, tuple(survey.y.image.shape[:2])
    if (from_a_camera := survey.from_a_camera(survey.colour)).all():
        return from_a_camera
    noise = survey.spectrum(survey.colour)[0].parts["noise_level"]
    if survey.colour.all():  # judged by the mean of the channels, which has less noise
        y, counts = replace(y[:, 1:2], image=y.image.mean(1, keepdim=True)), (len(y.image), 1)
        psf, noise = psf.mean(1, keepdim=True), noise.mean(1, keepdim=True) / 3**0.5
    found = are_photographs(y.folded(), fold_channels(psf, counts), fold_channels(noise, counts))
    return from_a_camera | found.view(counts)
