"""Scenes with what the training photographs lack: shapes, print, other colours and lights beyond white."""

import math
import string
from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample, interpolate

from .degradation import log_uniform, normal, smooth


def varied(scene: Tensor, random: Generator) -> Tensor:
    """A square ``(C, H, H)`` in [0, 1] with other tones and colours, and now and then with shapes on it."""
    if random.random() < 0.1:
        for _ in range(random.integers(2, 9)):
            paint = _colour(len(scene), random, 1.0) * random.uniform(0, 1)
            paint = paint + random.uniform(0, 0.3) * (scene.flip(1) - scene.mean())
            scene = torch.lerp(scene, paint, _shape(scene.shape[-1], (4, 50), 0.2, random))
    if random.random() < 0.3:
        scene = scene[random.permutation(len(scene))]
    scene = scene.clamp(0, 1) ** math.exp(random.normal(0, 0.2))
    return 1 - scene if random.random() < 0.1 else scene


def with_lights(light: Tensor, random: Generator) -> Tensor:
    """Linear light ``(C, H, H)`` that passes white: overexposed, with brighter highlights, or with lamps."""
    kind = random.random()
    if kind < 0.25:
        return light * random.uniform(1.2, 3.5) / light.max().clamp_min(0.2)
    if kind < 0.4:
        bright = (light.mean(0) / light.mean(0).max().clamp_min(1e-3) - 0.7).relu() / 0.3
        return light * (random.uniform(0.3, 1) + log_uniform(2, 25, random) * bright.square())
    light = light * log_uniform(0.15, 1, random)
    for _ in range(random.integers(1, 4)):
        lamps = _shape(light.shape[-1], (1, 6 if random.random() < 0.85 else 16), 0.75, random)
        if random.random() < 0.4:
            lamps = smooth(lamps, random.uniform(0.4, 1.5)).relu()
        colour = _colour(len(light), random, 0.8 * random.random())
        light = light + lamps * colour * log_uniform(2, 60, random)
    return light


def collage(pictures: Sequence[Tensor], side: int, random: Generator) -> Tensor:
    """A grey scene ``(1, side, side)`` of turned and zoomed ``pictures``, at times with texture or print."""

    def picture() -> Tensor:
        source = pictures[int(random.integers(len(pictures)))]
        angle = random.uniform(0, 7) if random.random() < 0.4 else random.integers(4) * math.pi / 2
        zoom = math.exp(random.uniform(-0.6, 0.35))
        return turned(source, angle, zoom, side, random.uniform(-0.5, 0.5, 2).tolist()).clamp(0, 1)

    scene = picture()
    for _ in range(side // 220):
        scene = torch.lerp(scene, picture(), (300 * (smooth_field(side, 3, random) - 0.3)).sigmoid())
    if random.random() < 0.08:
        scene = torch.lerp(scene, _texture(side, random), random.uniform(0.4, 1))
    elif random.random() < 0.25:
        scene = _lettered(scene, random)
    scene = scene if random.random() < 0.7 else 1 - scene
    return scene ** math.exp(random.normal(0, 0.25))


def _lettered(scene: Tensor, random: Generator) -> Tensor:
    """Text, rules and grids, on the picture or on paper."""
    side = 2 * scene.shape[-1]
    ink = Image.new("L", (side, side))
    draw, letters = ImageDraw.Draw(ink), list(string.ascii_lowercase * 3 + string.ascii_uppercase + " " * 20)
    top, height = random.uniform(-0.2, 0.4) * side, math.exp(random.uniform(2.8, 4.6))
    if random.random() < 0.7:
        font = ImageFont.load_default(height)
        while top < side:
            words = "".join(random.choice(letters, int(random.uniform(0.6, 2.2) * side / height) + 1))
            left, bold = random.uniform(0, 0.15) * side, random.random() < 0.3
            draw.text((left, top), words, 255, font, stroke_width=int(bold))
            top += height * random.uniform(1.1, 2)
    for _ in range(random.integers(1, 5)):
        ends, step = random.uniform(0, side, 4), np.tile(random.normal(0, 20, 2), 2)
        width = int(random.integers(1, 7))
        if random.random() < 0.5:
            axis = random.integers(2)
            ends[axis] = ends[axis + 2]
        for repeat in range(random.integers(1, 12)):
            draw.line((ends + repeat * step).tolist(), 255, width)
    cover = _coverage(ink).rot90(int(random.integers(4)), (1, 2))
    if random.random() < 0.5:
        paper = (300 * (smooth_field(side // 2, 2, random) + 0.7)).sigmoid()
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


def with_lamps(light: Tensor, random: Generator) -> Tensor:
    """A night scene, with many small lights of which some stay below white once they are blurred."""
    side = light.shape[-1]
    lamps = torch.zeros(1, side, side)
    rows, columns = torch.from_numpy(random.integers(side, size=(2, random.integers(2, 3 + side**2 // 1500))))
    lamps[0, rows, columns] = torch.from_numpy(np.exp(random.uniform(1, 7, len(rows)))).float()
    return log_uniform(0.08, 1, random) * light + smooth(lamps, random.uniform(0.5, 2.5)).relu()


def turned(
    x: Tensor, angle: float, zoom: float, side: int | None = None, shift: Sequence[float] = (0, 0)
) -> Tensor:
    """``(1, H, W)`` turned and magnified into a square, and mirrored where it runs out."""
    side, (height, width) = side or x.shape[-1], x.shape[1:]
    cos, sin = side * math.cos(angle) / zoom, side * math.sin(angle) / zoom
    matrix = torch.tensor([[cos / width, -sin / width, shift[0]], [sin / height, cos / height, shift[1]]])
    grid = affine_grid(matrix[None].float(), [1, 1, side, side], align_corners=False)
    return grid_sample(x[None], grid, "bicubic", "reflection", align_corners=False)[0]


def smooth_field(side: int, knots: int, random: Generator) -> Tensor:
    """Smooth noise ``(1, side, side)``, of about unit size."""
    values = torch.from_numpy(random.standard_normal((1, 1, knots, knots), dtype=np.float32))
    field: Tensor = interpolate(values, side, mode="bicubic", align_corners=True)
    return field[0]


def _colour(channels: int, random: Generator, saturation: float) -> Tensor:
    shares = 1 - saturation * random.random(channels)
    return torch.from_numpy(shares / shares.max()).float().view(-1, 1, 1)


def _shape(side: int, radii: tuple[float, float], discs: float, random: Generator) -> Tensor:
    """The coverage ``(1, side, side)`` of a polygon, line or word. A share ``discs`` are discs instead."""
    canvas = Image.new("L", (2 * side, 2 * side))
    draw = ImageDraw.Draw(canvas)
    centre, radius = random.uniform(0, 2 * side, 2), 2 * log_uniform(*radii, random)
    corners, kind = (centre + radius * random.uniform(-1.5, 1.5, (4, 2))).flatten().tolist(), random.random()
    if random.random() < discs:
        draw.ellipse([*(centre - radius), *(centre + radius)], 255)
    elif kind < 0.3:
        draw.polygon(corners, 255)
    elif kind < 0.55:
        draw.rectangle([*centre, *(centre + radius * random.uniform(0.3, 2.5, 2))], 255)
    elif kind < 0.8:
        draw.line(corners, 255, int(random.integers(1, 7)))
    else:
        word = "".join(random.choice(list(string.ascii_letters), 6))
        draw.text(centre.tolist(), word, 255, ImageFont.load_default(max(radius, 16)), anchor="mm")
    return _coverage(canvas)


def _coverage(canvas: Image.Image) -> Tensor:
    """A drawing as a tensor of half its size, which smooths its edges."""
    return torch.from_numpy(np.array(canvas.reduce(2), np.float32))[None] / 255


def random_crop(image: Tensor, side: int, random: Generator) -> Tensor:
    """A square from the last two axes."""
    top, left = (int(random.integers(n - side + 1)) for n in image.shape[-2:])
    return image[..., top : top + side, left : left + side]
