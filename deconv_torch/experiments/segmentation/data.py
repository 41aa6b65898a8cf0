"""Pictures whose pixels are labelled sky, horizontal or vertical: from a folder, or generated."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, interpolate

from ... import datasets, io

LABELS = ("sky", "horizontal", "vertical")
UNKNOWN = 255

_FOLDS = 5
_GENERATED = 100
_COLOURS = ((0.6, 0.7, 0.85), (0.4, 0.45, 0.3), (0.5, 0.4, 0.4))


class Labelled(NamedTuple):
    """Images ``(N, 3, H, W)`` with 1 as white, and their labels ``(N, H, W)``."""

    images: Tensor
    labels: Tensor

    def take(self, which: Tensor | slice) -> "Labelled":
        """Some of the pictures."""
        return Labelled(self.images[which], self.labels[which])


@dataclass
class Data:
    """The ``data`` keys.

    Attributes:
        root: a folder with ``images/NAME.*`` and ``surfaces/NAME.png``; ``None`` generates scenes.
        count: use only so many pictures.
        validate: leave the test pictures out, and hold out a fifth of the training ones instead.
    """

    root: str | None
    count: int | None
    height: int
    width: int
    validate: bool

    def __post_init__(self) -> None:
        for key, least in (("height", 8), ("width", 8), ("count", 1)):
            if (value := getattr(self, key)) is not None and value < least:
                raise ValueError(f"data.{key} must be at least {least}; got {value}")

    def load(self, device: str) -> tuple[Labelled, Labelled]:
        """The pictures to train on, and the fifth that is held out. No run's seed changes either."""
        shape, generator = (self.height, self.width), torch.Generator().manual_seed(0)
        if self.root is None:
            pairs = [_generate(shape, generator) for _ in range(self.count or _GENERATED)]
        else:
            root = Path(self.root).expanduser()
            if not ((root / "images").is_dir() and (root / "surfaces").is_dir()):
                raise ValueError(f"{root}: data.root must hold the folders images and surfaces")
            files = datasets.image_files(root / "images")[: self.count]
            pairs = [_read(file, root / "surfaces" / f"{file.stem}.png", shape) for file in files]
        rest = Labelled(*(torch.stack(part).to(device) for part in zip(*pairs, strict=True)))
        rest = rest.take(torch.randperm(len(pairs), generator=generator))
        for _ in range(2 if self.validate else 1):
            cut = len(rest.images) // _FOLDS
            held, rest = rest.take(slice(cut)), rest.take(slice(cut, None))
        if not cut:
            raise ValueError(f"{len(pairs)} pictures are too few to hold out a fifth")
        for name, part in (("training", rest), ("held-out", held)):
            if (part.labels == UNKNOWN).all():
                raise ValueError(f"{self.root}: no pixel of the {name} pictures has a known label")
        return rest, held


def _read(picture: Path, surfaces: Path, shape: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """A picture stretched to ``shape``. Each new pixel takes the label that covers most of it."""
    if not surfaces.is_file():
        raise ValueError(f"{picture}: its labels, {surfaces}, are missing")
    image = torch.from_numpy(datasets.load(picture, colour=True))
    labels = torch.from_numpy(io.read(surfaces).data.astype("int32"))
    if labels.shape != image.shape[1:]:
        raise ValueError(
            f"{surfaces}: must be one grey channel of shape {tuple(image.shape[1:])}, like its picture; "
            f"got {tuple(labels.shape)}"
        )
    values = torch.tensor([*range(len(LABELS)), UNKNOWN])
    masks = labels == values[:, None, None]
    if masks.count_nonzero() < labels.numel():
        raise ValueError(f"{surfaces}: a label is one of {values.tolist()}; got {labels[~masks.any(0)][0]}")
    majority = adaptive_avg_pool2d(masks.float(), shape).max(0).indices
    return adaptive_avg_pool2d(image, shape), values[majority]


def _generate(shape: tuple[int, int], generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Buildings on a sloping horizon, under blotches and noise that make colour alone unreliable."""

    def uniform(low: float, high: float) -> Tensor:
        return low + (high - low) * torch.rand((), generator=generator)

    def normal(*size: int) -> Tensor:
        return torch.randn(size, generator=generator)

    y, x = torch.meshgrid(*(torch.linspace(0, 1, n) for n in shape), indexing="ij")
    horizon = uniform(0.45, 0.7)
    labels = (y > horizon + uniform(-0.2, 0.2) * (x - 0.5)).long()
    colours = torch.tensor(_COLOURS)[:, :, None, None]
    sky, ground = colours[:2] + 0.08 * normal(2, 3, 1, 1)
    image = torch.where(labels == 0, sky, ground)
    for _ in range(3):
        beside = (x - uniform(0, 1)).abs() > uniform(0.04, 0.18)
        building = ~beside & (y > uniform(0.05, 0.4)) & (y < horizon + uniform(0.05, 0.2))
        labels[building] = 2
        image = torch.where(building, colours[2] + 0.12 * normal(3, 1, 1), image)
    blotches = interpolate(normal(1, 3, 6, 8), shape, mode="bicubic")[0]
    return (image + 0.05 * blotches + 0.02 * normal(3, *shape)).clamp(0, 1), labels
