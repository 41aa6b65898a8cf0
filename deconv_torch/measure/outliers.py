"""Hot and dead pixels and cosmic rays, which are sharper than anything that passed through the PSF.

As in van Dokkum, "Cosmic-Ray Rejection by Laplacian Edge Detection", a pixel must stand out both from the
noise and from the structure around it. Here the PSF itself says how far a point of the scene can stand out.
Where there are many, others hide in the scene's detail. Those stand out from a robust restoration instead, as
in Cho, Wang and Lee, "Handling Outliers in Non-blind Image Deconvolution".
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from ..backend.batch import fold_channels
from ..backend.trees import map_tensors
from ..learned.model_input import ModelInput
from ..operators.base import average
from ..problems.sensor import Sensor
from ..solvers import ADMM
from .measurement import Measurement, magnitude


class Tuning(NamedTuple):
    """Set by hand, on generated stars and beads and on captures by ``training.camera``."""

    noise: float = 6.0  # standard deviations; Gaussian noise passes that once in 10⁹ pixels
    margin: float = 1.5  # by which an outlier must be sharper than the PSF
    least_sharpness: float = 0.5  # that is granted to any PSF
    many: float = 1e-3  # the share of outliers from which the restoration is worth its time
    iterations: int = 20  # of it
    residual: float = 4.0  # by which an outlier's residual exceeds both the noise and those around it
    chunk: int = 2**18  # suspects that are looked at together, which bounds the memory


TUNING = Tuning()

# A pixel, its 8 neighbours, and the 16 around those.
_AROUND = sorted(((i, j) for i in range(-2, 3) for j in range(-2, 3)), key=lambda at: max(map(abs, at)))


def without_outliers(capture: Measurement, psf: Tensor, sensor: Sensor) -> tuple[Measurement, Tensor]:
    """``capture`` with its outliers replaced, and their share ``(B, C, 1, ...)``.

    2-D images get the second search if ``sensor`` says that they have many ``outliers``.
    """
    repaired, share = _without_spikes(capture, psf, sensor)
    if not has_many(sensor) or capture.image.ndim != 4 or min(capture.image.shape[2:]) < 5:
        return repaired, share
    predicted, many = _predicted(repaired, psf, sensor), sensor.parts["outliers"] > TUNING.many
    with torch.no_grad():
        residual = (capture.image - predicted).abs() * (1 if capture.mask is None else capture.mask)
        # The mean of the neighbours' residuals, which a model that does not fit raises as well.
        around = (9 * avg_pool2d(pad(residual, (1, 1, 1, 1), "reflect"), 3, 1) - residual) / 8
        outlying = residual > TUNING.residual * sensor.deviation(predicted).maximum(around)
    image = predicted.where(outlying, capture.image).where(many, repaired.image)
    return replace(capture, image=image), average(outlying.to(image.dtype)).where(many, share)


def has_many(sensor: Sensor) -> bool:
    """Whether any channel has enough outliers for the second search."""
    return sensor.outliers is not None and bool((sensor.outliers > TUNING.many).any())


def _predicted(capture: Measurement, psf: Tensor, sensor: Sensor) -> Tensor:
    """What the sensor would record of a rough restoration under the robust data term."""
    counts, folded = capture.image.shape[:2], capture.folded()
    unit = magnitude(folded.image)
    sensor = map_tensors(lambda x: fold_channels(x, counts), sensor).rescaled(unit)
    noise, top = sensor.parts["noise_level"], sensor.parts["saturation"]
    model = {"noise_level": noise.clamp_min(1e-4) / 2, "saturation": top}
    observation = folded.divided(unit).observation(fold_channels(psf, counts), noise="robust", sensor=model)
    problem = ModelInput(observation, Sensor(noise_level=noise)).total_variation()
    x = ADMM()(problem, iterations=TUNING.iterations, compile=False).x
    return (unit * observation.domain.crop(observation.blur(x)[0]).minimum(top)).view_as(capture.image)


def _without_spikes(capture: Measurement, psf: Tensor, sensor: Sensor) -> tuple[Measurement, Tensor]:
    """``capture`` with the median of its neighbours for each pixel that is too sharp, and their share.

    Each plane of a volume is searched on its own, since a hot pixel is hot in all of them.
    """
    image, noise = capture.image, sensor.noise_level
    assert noise is not None
    if min(image.shape[-2:]) < 5:
        return capture, torch.zeros_like(average(image))
    with torch.no_grad():
        filled, sharpness = capture.filled(), _sharpness(psf).expand(*image.shape[:2], 2)
        # Suspects stand out from the pixels on both sides of them, along a row or a column.
        padded = pad(filled.flatten(0, -3), (1, 1, 1, 1), "reflect").unflatten(0, image.shape[:-2])
        down = (padded[..., 2:, 1:-1] + padded[..., :-2, 1:-1]).sub_(filled, alpha=2).abs_()
        across = (padded[..., 1:-1, 2:] + padded[..., 1:-1, :-2]).sub_(filled, alpha=2).abs_()
        suspect = down.maximum(across) > TUNING.noise * noise
        found, donors = [], []
        for places in (
            (suspect if capture.mask is None else suspect & capture.mask).nonzero().split(TUNING.chunk)
        ):
            index, (item, channel) = _windows(places, image.shape), places[:, :2].T
            values = filled.flatten()[index]
            median, donor = (x[:, 3] for x in values[:, 1:9].sort(dim=1, stable=True))
            parts = {k: x.flatten(1).expand(image.shape[:2]) for k, x in sensor.parts.items()}
            own = Sensor(**{name: x[item, channel] for name, x in parts.items()})
            excess, structure = _contrasts(values * (values[:, 0] - median).sign()[:, None])
            bound = TUNING.noise * own.deviation(median)[:, None] + sharpness[item, channel] * structure
            single, track = (excess > bound).T
            # Mirrored at the border, any slope would look like a track.
            inside = (places[:, -2:] > 0) & (places[:, -2:] < places.new_tensor(image.shape[-2:]) - 1)
            outlying = single | (track & inside.all(1))
            if capture.mask is not None:  # what was filled in is smooth, and no measure of a pixel
                outlying &= capture.mask.flatten()[index[:, 1:9]].sum(1) > 5
            found.append(index[outlying, 0])
            donors.append(index.gather(1, 1 + donor[:, None])[outlying, 0])
    places = torch.cat(found)
    share = average(image.new_zeros(image.numel()).index_fill_(0, places, 1).view(image.shape))
    if not len(places):
        return capture, share
    repaired = image.flatten().index_put((places,), capture.filled().flatten()[torch.cat(donors)])
    return replace(capture, image=repaired.view(image.shape)), share


def _windows(places: Tensor, shape: torch.Size) -> Tensor:
    """The flat indices ``(N, 25)`` around ``places`` ``(N, axes)``, mirrored at the borders."""
    flat, offsets = places.new_zeros(len(places), 1), places.new_tensor(_AROUND)
    for axis, n in enumerate(shape, -len(shape)):
        position = places[:, axis, None] + (offsets[:, axis] if axis >= -2 else 0)
        flat = flat * n + (n - 1 - (n - 1 - position.abs()).abs())
    return flat


def _contrasts(values: Tensor) -> tuple[Tensor, Tensor]:
    """For windows ``(..., 25)``: the middle's excess over a neighbour, and how far the others are from that.

    Each is ``(..., 2)``: the highest neighbour finds single pixels, and the third highest finds tracks.
    """
    neighbours = values[..., 1:9].sort(-1).values[..., [7, 5]]
    low, high = values[..., 1:].kthvalue(3, -1, True).values, values[..., 9:].kthvalue(14, -1, True).values
    return values[..., :1] - neighbours, (neighbours - low).maximum(high - neighbours)


def _sharpness(psf: Tensor) -> Tensor:
    """``(B or 1, C or 1, 2)``: the most excess that the image of a point has for its structure."""
    padded, found = pad(psf.relu(), (3, 3, 3, 3)), []
    steps = torch.tensor([i * padded.shape[-1] + j for i, j in _AROUND], device=psf.device)
    for shift in (0, 0), (0, 1), (1, 0), (1, 1):
        # The point may lie between pixels. The geometric mean shifts a Gaussian and keeps its width.
        image = (padded * padded.roll(shift, (-2, -1))).sqrt().flatten(2)
        around = image.topk(min(256, psf[0, 0].numel())).indices[..., None] + steps
        values = image.gather(2, around.clamp(0, image.shape[2] - 1).flatten(2)).view_as(around)
        excess, structure = _contrasts(values)
        found.append((excess / (structure + 1e-9)).where(values[..., :1] > 0.1 * values[..., :1, :1], 0))
    sharpness = torch.cat(found, 2).amax(2)
    return (TUNING.margin * sharpness).clamp_min(TUNING.least_sharpness).where(sharpness < 100, torch.inf)
