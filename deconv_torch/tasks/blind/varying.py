"""Finding out whether the blur changes across a photograph, as it does when the camera turns."""

import torch
from torch import Tensor

from ...learned.files import shipped_search
from ...psf.resampling import centred, shrunk
from .evidence import psf_error, surprise
from .pyramid import RATIO, Pyramid
from .trust import Estimate, hedged

# A cell holds so many PSFs to a side, and an axis at most so many cells.
_CELL, _MOST_CELLS = 7.5, 4
# The search has no doubt below this. Nor need it then look further.
_SURE = -2.8
# A cell's own PSF counts if it is this far from the shared one, and so many nats a pixel more likely.
_DIFFERENT, _LIKELIER = 0.13, 0.035
_FIRST_LEVEL = 3


def local_psfs(image: Tensor, mask: Tensor | None, noise: Tensor, estimate: Estimate) -> Tensor | None:
    """PSFs ``(rows, columns, h, w)`` for equal cells of a grey image, if a third reject ``estimate``."""
    side = int(_CELL * max(*estimate.size, 31))
    counts = [min(round(n / side), _MOST_CELLS) for n in image.shape[2:]]
    if min(counts) < 2 or estimate.doubt is None or estimate.doubt < _SURE:
        return None
    side = int(1.2 * side)
    tops, lefts = (
        [min(max(int((i + 0.5) * n / count) - side // 2, 0), n - side) for i in range(count)]
        for n, count in zip(image.shape[2:], counts, strict=True)
    )

    def cells(x: Tensor) -> Tensor:
        return torch.cat([x[..., top : top + side, left : left + side] for top in tops for left in lefts])

    pyramid = Pyramid.of(
        cells(image).float(), None if mask is None else cells(mask), noise.float(), estimate.size
    )
    if pyramid.depth <= _FIRST_LEVEL:
        return None

    def shared(index: int) -> Tensor:
        psf = shrunk(estimate.psf.float(), pyramid.window(index), RATIO**index)
        return psf.expand(len(pyramid.image), -1, -1, -1)

    psfs = shared(_FIRST_LEVEL + 1)
    for index in range(_FIRST_LEVEL, -1, -1):
        level = pyramid.level(index, pyramid.part(index, lambda *whole: whole[:2]), psfs)
        state = shipped_search(image.device)(level, iterations=4 if index > 1 else 2, compile=False).state
        psfs = state.psf
        if index == 1:  # judged here, to spare most photographs the finest level
            rivals = zip(level.seen.image, torch.cat([psfs, shared(1)], 1), level.noise, strict=True)
            gains = torch.cat([surprise(y[None], both[:, None], sigma).diff() for y, both, sigma in rivals])
            own = (gains > _LIKELIER) & (psf_error(psfs, shared(1))[0] > _DIFFERENT)
            doubt = state.notes[0].view(-1, 1, 1, 1)
            if own.float().mean() < 1 / 3:
                return None
    psfs = hedged(centred(psfs.where(own.view(-1, 1, 1, 1), shared(0)), estimate.size), doubt)
    return psfs.view(*counts, *psfs.shape[2:]).to(image)
