"""The small U-Net of one stage."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, pixel_shuffle, pixel_unshuffle

STRIDE = 4
"""The output follows a shift of the input only if that is a multiple of this."""

# An output row depends on input rows nearer than this, a multiple of STRIDE.
_REACH = 24
# Larger images go through in strips of about this many pixels, which bounds the activations.
_STRIP = 2**19


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = (nn.Conv2d(width, width, 3, padding=1, bias=False) for _ in range(2))

    def forward(self, x: Tensor) -> Tensor:
        change: Tensor = self.second(self.first(x).relu_())
        return change.add_(x)


class Refiner(nn.Module):
    """Residual blocks at half and quarter resolution. It returns zero until it has been trained.

    Args:
        inputs: the number of maps that it reads.
        conditions: the length of the vector that describes each image.
        width: the channels at half resolution, and of the memory. There are half as many again below.
        outputs: the number of maps that it returns.
    """

    def __init__(self, inputs: int, conditions: int, width: int, outputs: int = 1) -> None:
        super().__init__()
        coarse = width * 3 // 2
        self.head = nn.Conv2d(4 * inputs, width, 3, padding=1, bias=False)
        self.bias = nn.Linear(conditions, width)
        self.keep = nn.Parameter(torch.full((width,), 0.5))
        self.before, self.below, self.after = _Block(width), _Block(coarse), _Block(width)
        self.down = nn.Conv2d(width, coarse, 2, stride=2, bias=False)
        self.up = nn.ConvTranspose2d(coarse, width, 2, stride=2, bias=False)
        self.tail = nn.Conv2d(width, 4 * outputs, 3, padding=1, bias=False)
        nn.init.zeros_(self.tail.weight)

    def forward(
        self, maps: Tensor, conditions: Tensor, memory: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return ``(B, outputs, H, W)`` and the next memory.

        Args:
            maps: ``(B, inputs, H, W)``.
            conditions: ``(B, conditions)``.
            memory: the features that the stage before returned, if there was one.
        """
        batch, _, height, width = maps.shape
        maps = pad(maps, (0, -width % STRIDE, 0, -height % STRIDE))
        rows = max(_STRIP // (batch * width * STRIDE) * STRIDE, 8 * _REACH)
        if height <= rows + 2 * _REACH:
            output, kept = self._whole(maps, conditions, memory)
            return output[..., :height, :width], kept
        fines, halves = [], []
        for top in range(0, height, rows):
            start, end = max(top - _REACH, 0), top + rows + _REACH
            known = None if memory is None else memory[:, :, start // 2 : end // 2]
            fine, half = self._whole(maps[:, :, start:end], conditions, known)
            skip = top - start
            fines.append(fine[:, :, skip : skip + rows])
            halves.append(half[:, :, skip // 2 : (skip + rows) // 2])
        return torch.cat(fines, 2)[..., :height, :width], torch.cat(halves, 2)

    def _whole(self, maps: Tensor, conditions: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor]:
        x = self.head(pixel_unshuffle(maps, 2).contiguous(memory_format=torch.channels_last))
        x = x + self.bias(conditions)[..., None, None]
        x = self.before(x if memory is None else torch.addcmul(x, memory, self.keep[:, None, None]))
        x = self.after(x + self.up(self.below(self.down(x))))
        return pixel_shuffle(self.tail(x), 2), x
