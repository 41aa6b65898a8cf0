"""A simulated camera, from the light on its sensor to the values in its file.

The ranges below were set by hand, to be wider than what cameras do. None was fitted to a data set.
"""

import io
import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from torch import Tensor
from torch.nn.functional import conv2d, pad

from ..problems.sensor import SRGB, ToneCurve
from .degradation import log_uniform, normal, require_share, smooth


@dataclass
class Camera:
    """The ``camera`` keys.

    Attributes:
        share: of the images that pass through the camera. The others get the plain ``noise``.
        photons: the least and the most at white, drawn evenly in the logarithm.
        lights: the shares of the camera's images and of the plain ones that hold light beyond white.
        jpeg: the share of the camera's images that are compressed.
        masked: the share of all images that lack some pixels.
    """

    share: float
    photons: list[float]
    lights: list[float]
    jpeg: float
    masked: float

    def __post_init__(self) -> None:
        for key in "share", "jpeg", "masked":
            require_share(f"camera.{key}", getattr(self, key))
        if len(self.lights) != 2 or not all(0 <= share <= 1 for share in self.lights):
            raise ValueError(f"camera.lights must be two shares, from 0 to 1; got {self.lights}")
        if len(self.photons) != 2 or not 0 < self.photons[0] <= self.photons[1] < math.inf:
            raise ValueError(f"camera.photons must be [least, most] and positive; got {self.photons}")

    def photograph(self, light: Tensor, response: "Response", random: Generator) -> Tensor:
        """The stored values for the linear ``light`` ``(C, H, W)``."""
        photons = log_uniform(self.photons[0], self.photons[1], random) * (4 if response.linear else 1)
        encoded = response.encode(_expose(light, photons, random).clamp(0, 1))
        return quantised(_processed(encoded, random), self.jpeg, random)

    def mask(self, shape: torch.Size, random: Generator) -> Tensor:
        """The valid pixels. A masked image lacks scattered pixels, a block, or every other row and column."""
        mask = torch.ones(shape, dtype=torch.bool)
        masked, kind = random.random() < self.masked, random.random()
        if masked and kind < 0.7:
            planes = shape[0] if random.random() < 0.5 else 1
            mask &= torch.from_numpy(random.random((planes, *shape[1:])) > log_uniform(0.003, 0.5, random))
        elif masked and kind < 0.9:
            (top, left), (height, width) = random.integers(shape[1], size=2), random.integers(2, 16, 2)
            mask[:, top : top + height, left : left + width] = False
        elif masked:
            mask[:, ::2], mask[:, :, ::2] = False, False
        return mask


class Response:
    """A camera's own tone curve: mostly sRGB, else another gamma or an S-shaped curve on top of it."""

    def __init__(self, random: Generator, *, linear: bool) -> None:
        kind = random.random()
        gamma = 1.0 if linear else random.uniform(1.8, 2.8) if kind < 0.2 else SRGB
        self.linear, self.curve = linear, ToneCurve(gamma, 1.0, torch.empty(1, 1, 1))
        self.bend = random.uniform(0.1, 0.5) if kind > 0.85 and not linear else 0.0

    def encode(self, light: Tensor) -> Tensor:
        values = self.curve.encode(light)[0]
        return values - self.bend * (2 * math.pi * values).sin() / (2 * math.pi)

    def decode(self, values: Tensor) -> Tensor:
        """Nearly the inverse of ``encode``. That suffices, since the truth is encoded from this light."""
        return self.curve.decode(values + self.bend * (2 * math.pi * values).sin() / (2 * math.pi))[0]


def _expose(light: Tensor, photons: float, random: Generator) -> Tensor:
    """Linear light ``(C, H, W)`` through colour filters, photon and read noise, and demosaicing."""
    mosaic, grey = random.random() < (0.85 if len(light) == 3 else 0.6), len(light) == 1
    gains = torch.ones(3, 1, 1)
    if random.random() < 0.5:  # white balance
        gains[::2, 0, 0] = torch.from_numpy(random.uniform(1, 2.2, 2))
    crosstalk = random.uniform(0, 0.4) if random.random() < 0.3 else 0.0
    light = torch.lerp(light, light.mean(0), crosstalk).expand(3, -1, -1) / gains
    counts = torch.from_numpy(random.poisson(light.clamp(0, 2).numpy() * photons)).float()
    raw = (counts + log_uniform(0.5, 6, random) * normal(counts.shape, random)) / photons
    if random.random() < 0.12:
        hot = torch.from_numpy(random.random(raw.shape) < log_uniform(1e-4, 3e-3, random))
        raw = raw + hot * normal(raw.shape, random).abs()
    raw = (raw * gains).clamp(0 if random.random() < 0.5 else -1, 1 if random.random() < 0.8 else 1.5)
    raw = _demosaiced(raw, random) if mosaic else raw
    raw = torch.lerp(raw.mean(0), raw, 1 / (1 - crosstalk))
    return raw.mean(0, keepdim=True) if grey else raw


def _demosaiced(image: Tensor, random: Generator) -> Tensor:
    """Sample a Bayer pattern and interpolate: each channel alone, or red and blue as differences to green."""
    rows, columns = ((torch.arange(n) + int(random.integers(2))) % 2 for n in image.shape[1:])
    sites = torch.stack([rows[:, None] + columns == total for total in range(3)]).float()

    def filtered(x: Tensor, taps: Tensor) -> Tensor:
        return conv2d(pad(x, [len(taps) // 2] * 4, "reflect")[:, None], taps[None, None])[:, 0]

    def interpolated(x: Tensor) -> Tensor:
        tent = torch.tensor([[1.0, 2, 1], [2, 4, 2], [1, 2, 1]])
        return torch.lerp(filtered(x * sites, tent) / filtered(sites, tent), x, sites)

    bilinear = interpolated(image)
    if random.random() < 0.45:
        return bilinear
    # Green follows the curvature of the colour that was sampled, as in Malvar, He and Cutler's filters.
    curvature = torch.zeros(5, 5)
    curvature[2, ::4], curvature[::4, 2], curvature[2, 2] = -1 / 8, -1 / 8, 1 / 2
    green = bilinear[1] + (1 - sites[1]) * filtered((image * sites).sum(0, keepdim=True), curvature)[0]
    return green + interpolated(image - green) * torch.tensor([1.0, 0, 1]).view(3, 1, 1)


def _processed(image: Tensor, random: Generator) -> Tensor:
    """Noise reduction and sharpening, as a camera applies them to the encoded values."""
    # Kornia is slow to import, and most experiments do not need it.
    from kornia.filters import bilateral_blur, median_blur

    kind = random.random()
    if kind < 0.17:
        image = smooth(image, random.uniform(0.4, 1.2))
    elif kind < 0.32:
        sigma = random.uniform(0.7, 1.8)
        image = bilateral_blur(image[None], 5, log_uniform(0.02, 0.2, random), (sigma, sigma))[0]
    elif kind < 0.38:
        image = median_blur(pad(image[None], [1] * 4, "reflect"), 3)[0, :, 1:-1, 1:-1]
    if random.random() < 0.25:
        luma = image.mean(0, keepdim=True)
        image = luma + smooth(image - luma, random.uniform(0.7, 2))
    if random.random() < 0.15:
        luma = image.mean(0, keepdim=True)
        image = image + random.uniform(0.2, 1) * (luma - smooth(luma, random.uniform(0.6, 1.3)))
    return image


def quantised(image: Tensor, jpeg: float, random: Generator) -> Tensor:
    """``(C, H, W)`` rounded to eight bits. With the probability ``jpeg`` it is also compressed."""
    values = (255 * image).round().clamp(0, 255).byte().permute(1, 2, 0).squeeze(2).numpy()
    if random.random() < jpeg:
        quality, subsampling = int(random.triangular(45, 92, 99)), int(random.choice([0, 1, 2, 2, 2]))
        Image.fromarray(values).save(stream := io.BytesIO(), "JPEG", quality=quality, subsampling=subsampling)
        values = np.array(Image.open(stream))
    return torch.from_numpy(np.atleast_3d(values)).permute(2, 0, 1) / 255
