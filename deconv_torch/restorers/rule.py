"""The rule of ``method="auto"``, which goes by what recorded the images."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace

from torch import Tensor

from ..backend.batch import fold_channels
from ..errors import warn
from ..measure.content import are_photographs, has_hues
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

_chosen: ContextVar[list[str] | None] = ContextVar("chosen", default=None)


@contextmanager
def one_method() -> Iterator[None]:
    """Within this, all parts of an input get the method that suits the first, such as one of its frames."""
    token = _chosen.set([] if _chosen.get() is None else _chosen.get())
    try:
        yield
    finally:
        _chosen.reset(token)


def suited_method(survey: Survey, options: Options) -> str:
    """``"learned"`` for photographs and ``"counts"`` for measurements, or ``"tv"`` where that cannot apply.

    Most of the images and channels decide for all.
    """
    if (chosen := _chosen.get()) is None:
        chosen = []
    if not chosen:
        chosen.append(_by_origin(survey, options))
    return chosen[0]


def _by_origin(survey: Survey, options: Options) -> str:
    y = survey.repaired
    if options.nonnegative and y.image.ndim == 4:  # with that bound, TV beats "counts" on all but stars
        return "counts" if _mostly(y, are_points(y, survey.psf)) else "tv"
    if options.noise != "gaussian":  # the user says that these are photons, and TV has that data term too
        return "counts" if y.image.ndim == 5 or _mostly(y, _is_bright_on_dark(y)) else "tv"
    if _mostly(y, measured := _are_measurements(survey)):
        # "counts" models photon noise above a dark background, and needs at least one of the two.
        photons = (y.sensor.parts["gain"] > 0).flatten(1)
        return "counts" if _mostly(y, photons | _is_bright_on_dark(y)) else "tv"
    if y.origin == "auto" and not (photographs := _look_like_photographs(survey)).all():
        stars = are_points(y, survey.psf)
        if not _mostly(y, photographs):
            return "counts" if _mostly(y, stars | clipped_highlights(y.image).flatten(2).any(2)) else "tv"
        measured = measured | (stars & ~photographs)
    sparse = y.mask is not None and y.mask.float().mean() <= _FEWEST_VALID
    if sparse and (survey.spectrum(survey.colour)[0].parts["gamma"] == 1).all():
        return "tv"
    if count := int(measured.all(1).sum()):
        warn(
            f"{count} of {len(measured)} images look like measurements, but most are photographs; "
            "restore the measurements on their own, or name the method"
        )
    return "learned"


def _are_measurements(survey: Survey) -> Tensor:
    """``(B, C)``: true for a volume, and unless in colour for whole numbers above 255 and photon counts."""
    y = survey.repaired
    if y.image.ndim == 5 or y.origin != "auto":
        return y.image.new_full(y.image.shape[:2], y.image.ndim == 5 or y.origin == "measurement").bool()
    values = y.image.flatten(2)
    measured = ((values == values.round()).all(2) & (values.amax(2) > 255)) | has_photon_noise(y)
    if not (measured.any() and survey.colour.any()):
        return measured
    # Frames of one scene and stained cells have edges that coincide too, but no hues or a dark background.
    natural = has_hues(y)[:, None] & ~_is_bright_on_dark(y).all(1, keepdim=True)
    return measured & ~(survey.colour[:, None] & (natural | survey.from_a_camera(survey.colour)))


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
