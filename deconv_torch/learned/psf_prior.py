"""The network that knows what PSFs look like."""

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from ..operators.base import dot
from ..psf import normalize


class PSFPrior(nn.Module):
    """Turns a rough PSF into a likely one, and judges the result. Untrained, it only drops faint entries.

    Args:
        descriptors: the length of the vector that describes each image.
        width: the channels of its layers.
    """

    def __init__(self, descriptors: int, width: int) -> None:
        super().__init__()
        self.head = nn.Conv2d(5, width, 3, padding=1)
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.Conv2d(width, width, 3, padding=gap, dilation=gap),
                nn.ReLU(),
                nn.Conv2d(width, width, 3, padding=1),
            )
            for gap in (1, 2, 4)
        )
        summary = 2 * width + descriptors
        self.contexts = nn.ModuleList(nn.Linear(summary, width) for _ in self.blocks)
        self.judge = nn.Sequential(nn.Linear(summary, 32), nn.ReLU(), nn.Linear(32, 1))
        self.tail = nn.Conv2d(width, 2, 3, padding=1, bias=False)
        nn.init.zeros_(self.tail.weight)

    def forward(self, guesses: Tensor, descriptors: Tensor) -> tuple[Tensor, Tensor]:
        """Return the PSF ``(B, 1, h, w)`` and the logarithm of its expected error, ``(B,)``.

        Args:
            guesses: ``(B, 4, h, w)``: the rough PSF, the one before it, and two Newton steps from that.
            descriptors: ``(B, descriptors)``.
        """
        rough = guesses[:, :1]
        height = dot(rough, rough).detach()

        def summary(x: Tensor) -> Tensor:
            """The features on the PSF, and over its whole window."""
            x = x.tanh()
            return torch.cat([(x * rough.detach()).sum((2, 3)), x.mean((2, 3)), descriptors], 1)

        maps = torch.cat([(2 * guesses / height).asinh(), torch.ones_like(rough)], 1)
        x = self.head(maps.contiguous(memory_format=torch.channels_last))
        for block, context in zip(self.blocks, self.contexts, strict=True):
            x = x + block(x + context(summary(x))[..., None, None])
        factor, offset = self.tail(x).split(1, 1)
        psf = softplus(rough / height * (1 + factor) + offset - 0.1, 30) + 1e-6 * rough
        return normalize(psf, 2), self.judge(summary(x))[:, 0] - 3
