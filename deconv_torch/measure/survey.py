"""All that can be measured of a sensor from its images and their PSF. Each part is measured on first use."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ..backend.batch import per_item
from ..backend.trees import map_tensors
from ..problems.sensor import Sensor
from .content import is_colour_photograph
from .measurement import Measurement
from .sensor import measure_pixels, measure_spectrum, white_level


class Survey:
    """The measurements that choosing a method, and then configuring it, share. None carries a gradient.

    Args:
        y: the images. The parts of their sensor that are known are kept.
        psf: ``(B or 1, C or 1, *size)``.
        repair: whether to replace outliers, unless the sensor is known to have none.
    """

    def __init__(self, y: Measurement, psf: Tensor, *, repair: bool) -> None:
        self.y, self.psf = map_tensors(Tensor.detach, (y, psf))
        self._repair = repair and (y.sensor.outliers is None or bool(y.sensor.outliers.any()))
        self._spectra: dict[bool, tuple[Sensor, Tensor]] = {}

    @cached_property
    def _pixels(self) -> tuple[Measurement, Sensor | None]:
        return measure_pixels(self.y, self.psf, repair=self._repair)

    @property
    def repaired(self) -> Measurement:
        """The images without outliers, and their sensor's white noise, gain and clipping levels."""
        return self._pixels[0]

    @property
    def outliers(self) -> Sensor | None:
        """The sensor with which ``without_outliers`` repairs the images again, if they were searched."""
        return self._pixels[1]

    def noise_only(self) -> Measurement:
        """The images as they are, with the sensor's noise measured and nothing else."""
        found, known = measure_pixels(self.y, self.psf, repair=False)[0].sensor, self.y.sensor
        sensor = replace(found, floor=known.floor, saturation=known.saturation, outliers=None)
        return replace(self.y, sensor=sensor)

    def spectrum(self, colour: Tensor | None = None) -> tuple[Sensor, Tensor]:
        """The whole sensor of 2-D images, and the log odds ``(B, C, 1, 1)`` that the PSF is wrong.

        The channels of the images for which ``colour`` ``(B,)`` is true are measured together.
        """
        kinds = {False} if colour is None else set(colour.tolist())
        for kind in kinds - self._spectra.keys():
            self._spectra[kind] = measure_spectrum(self.repaired, self.psf, self.y.sensor, colour=kind)
        if colour is None or len(kinds) == 1:
            return self._spectra[kinds.pop()]
        (together, odds), (apart, other_odds) = self._spectra[True], self._spectra[False]
        colour = per_item(colour, odds)
        parts = {name: x.where(colour, apart.parts[name]) for name, x in together.parts.items()}
        return Sensor(**parts), odds.where(colour, other_odds)

    @cached_property
    def colour(self) -> Tensor:
        """``(B,)``: which 2-D images are in colour: their channels' edges coincide, or a camera took them."""
        image = self.repaired.image
        tinted = (image != image[:, :1]).flatten(1).any(1)  # grey that was saved as RGB is not
        if image.shape[1] != 3 or not tinted.any():
            return torch.zeros_like(tinted)
        return tinted & (is_colour_photograph(image) | self.from_a_camera(torch.ones_like(tinted)).all(1))

    def from_a_camera(self, colour: Tensor) -> Tensor:
        """``(B, C)``: where there is a tone curve, or eight bits and noise that is not white."""
        parts, eight_bits = self.spectrum(colour)[0].parts, white_level(self.repaired.image)[1]
        return ((parts["gamma"] != 1) | (eight_bits & (parts["high_band"] != 1))).flatten(1)
