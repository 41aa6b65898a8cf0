"""The simulator of captures, from which every network and experiment gets its data."""

import math
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from .. import io
from .. import psf as psfs
from ..measure.reading import read_psf
from ..operators import Domain
from ..operators.convolution import convolve
from ..operators.fourier import power, rfft, taper
from ..problems.sensor import HIGH_BAND, MIDDLE_BAND, SRGB, Sensor
from .batch import Batch
from .camera import Camera, Response, quantised
from .degradation import Blur, Noise
from .scenes import varied, with_lights

# The examples of a batch need the same fields, so one that does not clip gets a level that no value reaches.
_NO_CLIPPING = 1e3


def blur_and_crop(scene: Tensor, psf: Tensor) -> tuple[Tensor, Tensor]:
    """The blurred pixels that need no light from outside ``scene``, and the sharp ones beneath them.

    ``scene`` is ``(B, C, H, W)``, and ``psf`` is ``(h, w)`` or ``(B or 1, C or 1, h, w)``.
    """
    blurred = convolve(scene, psf[None, None] if psf.ndim == 2 else psf, "valid")
    return blurred, Domain(blurred.shape[2:], psf.shape[-2:]).crop(scene)


class Simulator:
    """Makes captures of sharp scenes, as the ``blur``, ``noise`` and ``camera`` keys describe.

    Without a camera, a capture is the blurred scene plus noise, and its sensor has only a noise level.

    Attributes:
        psf: the one that ``blur.psf`` names, if any.
        largest_side: of any PSF that it draws.
    """

    def __init__(self, blur: Blur, noise: Noise, camera: Camera | None = None) -> None:
        self.blur, self.noise, self.camera = blur, noise, camera
        self.psf = None if blur.psf is None else _read_psf(blur.psf)
        self.largest_side = blur.sizes[1] if self.psf is None else max(self.psf.shape)

    def draw_psf(self, size: int, random: Generator) -> Tensor:
        """The fixed PSF, or a random one of this ``size``."""
        return self.blur.draw(size, random) if self.psf is None else self.psf

    def example(self, scene: Tensor, psf: Tensor, random: Generator) -> Batch:
        """A capture for training a restorer. The PSF that comes with it may be slightly wrong."""
        # Saved runs resume only if each branch keeps the order in which it draws its random numbers.
        if self.camera is None:
            return self.capture(scene, psf, random)._replace(psf=self.blur.perturbed(psf, random)[None, None])
        assumed = self.blur.perturbed(psf, random)
        return self.capture(varied(scene, random), psf, random, assumed=assumed, exact=False)

    def capture(
        self,
        scene: Tensor,
        psf: Tensor,
        random: Generator,
        *,
        assumed: Tensor | None = None,
        exact: bool = True,
        varying: tuple[Tensor, Tensor] | None = None,
    ) -> Batch:
        """A batch of one from ``scene`` ``(C, H, W)``, smaller than it by the ``psf`` ``(h, w)``.

        Args:
            assumed: the PSF to put in the batch in place of the true one. With a camera, whatever it fails to
                explain counts as noise.
            exact: if false, a camera's sensor is described with errors like those of measuring it.
            varying: for a blur that changes across the image, a second PSF and its share in each pixel.
        """
        assumed = psf if assumed is None else assumed

        def blur(light: Tensor) -> tuple[Tensor, Tensor]:
            blurred, sharp = blur_and_crop(light[None], psf)
            if varying is not None:
                blurred = torch.lerp(blurred, blur_and_crop(light[None], varying[0])[0], varying[1])
            return blurred[0], sharp

        if (camera := self.camera) is None:
            blurred, sharp = blur(scene)
            stored, level = self.noise.add(blurred, random)
            return Batch(stored[None], sharp, assumed[None, None], _sensor(noise_level=level))

        photographed = random.random() < camera.share
        response = Response(random, linear=not photographed or random.random() < 0.1)
        light, lit = response.decode(scene), random.random() < camera.lights[0 if photographed else 1]
        light = with_lights(light, random) if lit else light
        blurred, sharp = blur(light)
        clips = photographed or lit or random.random() < 0.2
        if photographed:
            stored = camera.photograph(blurred, response, random)
        else:
            stored = self.noise.add(blurred, random)[0]
            stored = quantised(stored, 0.1, random) if clips else stored

        explained = assumed is psf and varying is None
        expected = blurred if explained else blur_and_crop(light[None], assumed)[0][0]
        if clips:
            expected, sharp = (response.encode(x.clamp(0, 1)) for x in (expected, sharp))
        middle, high, chroma = _noise_spectrum(stored - expected, expected)
        # A measurement of white noise is off by a few percent, and one of a camera's noise by a quarter.
        white = not photographed and abs(math.log(high / middle)) < 0.15
        errors = np.exp(random.normal(0, 0.06 if white else 0.22, 3) * (not exact))
        curve_mistaken = photographed and random.random() < 0.03 and not exact
        sensor = _sensor(
            noise_level=middle * errors[0],
            high_band=high / middle * errors[1],
            chroma_noise=chroma / middle * errors[2],
            gamma=SRGB if response.linear == curve_mistaken else 1.0,
            white=1.0,
            floor=0.0 if clips else -_NO_CLIPPING,
            saturation=1.0 if clips else _NO_CLIPPING,
        )
        mask = camera.mask(stored.shape, random)
        return Batch(stored[None], sharp, assumed[None, None], sensor, mask[None])


def _sensor(**values: float) -> Sensor:
    return Sensor(**{name: torch.full((1, 1, 1, 1), float(value)) for name, value in values.items()})


def _noise_spectrum(error: Tensor, clean: Tensor) -> tuple[float, float, float]:
    """The noise level of ``error``: in the luma's middle and high bands, and in the chroma's middle band.

    The part that is a multiple of the ``clean`` image does not count, since no measurement could see it.
    """
    limit = 6 * error.abs().mean()
    window = taper(error[None], 0.1)
    noise, signal = (rfft((x - x.mean()) * window)[0] for x in (error.clamp(-limit, limit), clean))
    radius = torch.hypot(torch.fft.fftfreq(error.shape[1])[:, None], torch.fft.rfftfreq(error.shape[2]))

    def level(noise: Tensor, signal: Tensor, band: tuple[float, float], freedom: float) -> float:
        noise, signal = (x[..., (radius > band[0]) & (radius < band[1])] for x in (noise, signal))
        share = (noise * signal.conj()).real.sum() / (power(signal).sum() + 1e-20)
        variance = power(noise - share * signal).mean() / freedom / window.square().sum()
        return max(math.sqrt(variance), 3e-4)

    count, luma = len(error), (noise.mean(0), signal.mean(0))
    middle, high = (level(*luma, band, 1 / count) for band in (MIDDLE_BAND, HIGH_BAND))
    chroma = middle if count == 1 else level(noise - luma[0], signal - luma[1], MIDDLE_BAND, 1 - 1 / count)
    return middle, high, chroma


def _read_psf(text: str) -> Tensor:
    path = Path(text).expanduser()
    psf = read_psf(io.read(path).data if path.is_file() else psfs.parse(text))[0].float()
    if psf.ndim != 2:
        raise ValueError(f"blur.psf must be one 2-D PSF; got shape {tuple(psf.shape)}")
    return psf
