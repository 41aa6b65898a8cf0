"""Telling images of photon counts from others, by the law of their noise."""

from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import avg_pool2d

from .measurement import Measurement
from .noise import noise_level, photon_transfer
from .sensor import quantum


class Tuning(NamedTuple):
    """Set on the built-in photographs under white and clipped noise, and on generated cells."""

    white: float = 1.8  # the most that noise may gain from the highest frequency to half of it
    rise: float = 2.5  # the least that its variance must grow from the darkest value to the brightest
    most_photons: float = 1e4  # a greater count is more likely detail that has passed for noise
    few_levels: float = 64.0  # with fewer, too little of the image is clear of zero to measure the rise


TUNING = Tuning()


def has_photon_noise(y: Measurement) -> Tensor:
    """``(B, C)``: whether the noise of 2-D images is white, and its variance grows with the value."""
    shape, y = y.image.shape[:2], y.folded().divided()
    image, gain, step = y.filled(), y.sensor.parts["gain"], quantum(y.image)
    least, greatest = image.amin((2, 3), True), image.amax((2, 3), True)
    fine, coarse = (noise_level(y.image, y.mask, lag=lag) for lag in (1, 2))
    # Clipping narrows the noise near either end, which must not pass for a rise.
    local = avg_pool2d(image, 5, 1, 2, count_include_pad=False)
    clear = (local > least + 2 * fine) & (local < greatest - 2 * fine)
    slope, value, variance = photon_transfer(image, clear if y.mask is None else clear & y.mask)
    dark, bright = (variance + slope * (x - value) for x in (least + 2 * fine, greatest))
    rises = ((slope > 0) & (bright > TUNING.rise * dark)) | (greatest - least < TUNING.few_levels * step)
    # In a camera one grey level stands for many photons, and in a counting detector for at most three.
    counts = (3 * gain > step) & (greatest - least < TUNING.most_photons * gain)
    return (rises & counts & (coarse < TUNING.white * fine)).view(shape)
