"""Generated hand-held photographs, with all that breaks the blur model in real ones."""

import math
import string
from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample

from .. import psf as psfs
from ..problems.sensor import SRGB, ToneCurve
from .camera import Camera
from .degradation import Blur, Noise, hand_path, log_uniform, normal, smooth

_OTHER_BLURS = Blur({"gaussian": 2, "disc": 3, "motion": 2}, [3, 3], None, 0.0)
_NOISE = Noise("gaussian", [0.0015, 0.055], 0.1)
_CAMERA = Camera(share=0.45, photons=[150, 30000], lights=[0.15, 0.12], jpeg=0.6, masked=0.0)
_CURVE = ToneCurve(SRGB, 1.0, torch.empty(1, 1, 1))


def snapshot(pictures: Sequence[Tensor], side: int, size: int, random: Generator) -> tuple[Tensor, Tensor]:
    """A capture ``(1, side, side)`` of a collage of grey ``pictures``, and its PSF ``(1, size, size)``.

    Most captures are in the light in which the blur acted. Some are not, since that is only estimated.
    """
    scene, psf, other = _scene(pictures, side + size - 1, random), _psf(size, random)[None], None
    if random.random() < 0.15:
        scene = _CURVE.encode(_with_lamps(_CURVE.decode(scene)[0], random))[0]
    if random.random() < 0.12:  # a camera that turns, or a subject that moves
        turned = _turned(psf, random.normal(0, 0.15), random.uniform(0.8, 1.1)).relu()
        other = psfs.normalize(turned + 1e-3 * psf, 2)[0], _field(side, 3, random).sigmoid() ** 2
    shot = _CAMERA.shoot(scene, psf[0], psf[0], _NOISE, random, exact=True, other=other)
    image = (255 * shot.blurred[0]).round().clamp(0, 255) / 255
    decoded = random.random() < (0.6 if shot.sensor.parts["gamma"] > 1 else 0.04)
    return _CURVE.decode(image)[0] if decoded else image, psf


def _psf(size: int, random: Generator) -> Tensor:
    """Mostly a camera's path, at an uneven pace, which may fill its window or only the middle of it."""
    kind = random.random()
    if kind < 0.06:
        return psfs.gaussian(0.0, size=size)
    if kind < 0.21:
        return smooth(_OTHER_BLURS.draw(size, random)[None], random.uniform(0.1, 0.6))[0]
    return psfs.shake(size, seed=int(random.integers(2**63))) if kind < 0.3 else hand_path(size, random)


def _scene(pictures: Sequence[Tensor], side: int, random: Generator) -> Tensor:
    def picture() -> Tensor:
        source = pictures[int(random.integers(len(pictures)))]
        angle = random.uniform(0, 7) if random.random() < 0.4 else random.integers(4) * math.pi / 2
        zoom = math.exp(random.uniform(-0.6, 0.35))
        return _turned(source, angle, zoom, side, random.uniform(-0.5, 0.5, 2).tolist()).clamp(0, 1)

    scene = picture()
    for _ in range(side // 220):
        scene = torch.lerp(scene, picture(), (300 * (_field(side, 3, random) - 0.3)).sigmoid())
    if random.random() < 0.08:
        scene = torch.lerp(scene, _texture(side, random), random.uniform(0.4, 1))
    elif random.random() < 0.25:
        scene = _lettered(scene, random)
    scene = scene if random.random() < 0.7 else 1 - scene
    return scene ** math.exp(random.normal(0, 0.25))


def _lettered(scene: Tensor, random: Generator) -> Tensor:
    """Text, rules and grids, on the picture or on paper. They are drawn at twice the size."""
    side = 2 * scene.shape[-1]
    ink = Image.new("L", (side, side))
    draw, letters = ImageDraw.Draw(ink), list(string.ascii_lowercase * 3 + string.ascii_uppercase + " " * 20)
    top, height = random.uniform(-0.2, 0.4) * side, math.exp(random.uniform(2.8, 4.6))
    if random.random() < 0.7:
        font = ImageFont.load_default(height)
        while top < side:
            words = "".join(random.choice(letters, int(random.uniform(0.6, 2.2) * side / height) + 1))
            draw.text(
                (random.uniform(0, 0.15) * side, top),
                words,
                255,
                font,
                stroke_width=int(random.random() < 0.3),
            )
            top += height * random.uniform(1.1, 2)
    for _ in range(random.integers(1, 5)):
        ends, step, width = (
            random.uniform(0, side, 4),
            np.tile(random.normal(0, 20, 2), 2),
            random.integers(1, 7),
        )
        if random.random() < 0.5:
            axis = random.integers(2)
            ends[axis] = ends[axis + 2]
        for repeat in range(random.integers(1, 12)):
            draw.line((ends + repeat * step).tolist(), 255, int(width))
    cover = _tensor(ink.reduce(2)).rot90(int(random.integers(4)), (1, 2))
    if random.random() < 0.5:
        paper = (300 * (_field(side // 2, 2, random) + 0.7)).sigmoid()
        scene = torch.lerp(scene, torch.tensor(min(random.uniform(0.7, 1.2), 1.0)), paper)
        return torch.lerp(scene, torch.tensor(random.uniform(0, 0.4)), cover * paper)
    return torch.lerp(scene, torch.tensor(random.uniform(0, 1)), cover)


def _texture(side: int, random: Generator) -> Tensor:
    """Noise with a power-law spectrum, which may be streaked, and cut into patches or ridges."""
    down, across = torch.fft.fftfreq(side)[:, None], torch.fft.rfftfreq(side)
    skewed = across + random.normal(0, 0.5) * down
    radius = torch.hypot(down * math.exp(random.normal(0, 0.3)), skewed) + log_uniform(0.003, 0.1, random)
    spectrum = torch.fft.rfft2(normal(torch.Size([1, side, side]), random)) * radius ** -random.uniform(1, 3)
    field: Tensor = torch.fft.irfft2(spectrum, (side, side))
    field = (field - field.mean()) / field.std()
    return ((field.abs() - 0.5 if random.random() < 0.3 else field) * log_uniform(1, 20, random)).sigmoid()


def _with_lamps(light: Tensor, random: Generator) -> Tensor:
    """A night scene, with many small lights of which some stay below white once they are blurred."""
    side = light.shape[-1]
    lamps = torch.zeros(1, side, side)
    rows, columns = torch.from_numpy(random.integers(side, size=(2, random.integers(2, 3 + side**2 // 1500))))
    lamps[0, rows, columns] = torch.from_numpy(np.exp(random.uniform(1, 7, len(rows)))).float()
    return log_uniform(0.08, 1, random) * light + smooth(lamps, random.uniform(0.5, 2.5)).relu()


def _turned(
    x: Tensor, angle: float, zoom: float, side: int | None = None, shift: Sequence[float] = (0, 0)
) -> Tensor:
    """``(1, H, W)`` turned and magnified into a square, and mirrored where it runs out."""
    side, (height, width) = side or x.shape[-1], x.shape[1:]
    cos, sin = side * math.cos(angle) / zoom, side * math.sin(angle) / zoom
    matrix = torch.tensor([[cos / width, -sin / width, shift[0]], [sin / height, cos / height, shift[1]]])
    grid = affine_grid(matrix[None].float(), [1, 1, side, side], align_corners=False)
    return grid_sample(x[None], grid, "bicubic", "reflection", align_corners=False)[0]


def _field(side: int, knots: int, random: Generator) -> Tensor:
    """Smooth noise ``(1, side, side)``, of about unit size."""
    values = torch.from_numpy(random.standard_normal((1, 1, knots, knots), dtype=np.float32))
    field: Tensor = torch.nn.functional.interpolate(values, side, mode="bicubic", align_corners=True)
    return field[0]


def _tensor(picture: Image.Image) -> Tensor:
    return torch.from_numpy(np.array(picture, np.float32))[None] / 255
