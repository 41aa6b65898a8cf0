"""Finding out whether the blur changes across a photograph, as it does when the camera turns."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...learned.files import shipped_search
from ...psf.resampling import centred, rescaled
from .pyramid import RATIO
from .scores import negative_log_likelihood, psf_error
from .search import Candidate


class Tuning(NamedTuple):
    """Set by hand; ``docs/results.md`` names the data."""

    cell: float = 7.5  # a cell's side, in PSFs
    cells: int = 4  # the most along an axis
    first_level: int = 3  # of the pyramid, at which the cells part from the shared PSF
    reliable: float = -2.8  # under this predicted error, the blur is taken not to vary
    different: float = 0.13  # a cell's own PSF counts if its ``psf_error`` from the shared one is above this
    likelier: float = 0.035  # and it is so many nats a pixel more likely


TUNING = Tuning()


def local_psfs(estimate: Candidate) -> Tensor | None:
    """PSFs ``(rows, columns, h, w)`` for equal cells of one image, if a third of them reject ``estimate``."""
    whole = estimate.pyramid
    side, image = int(TUNING.cell * max(*whole.size, 31)), whole.planes
    counts = [min(round(n / side), TUNING.cells) for n in image.shape[2:]]
    if min(counts) < 2 or estimate.predicted_error < TUNING.reliable:
        return None
    side = int(1.2 * side)
    tops, lefts = (
        [min(max(int((i + 0.5) * n / count) - side // 2, 0), n - side) for i in range(count)]
        for n, count in zip(image.shape[2:], counts, strict=True)
    )

    def cells(x: Tensor) -> Tensor:
        return torch.cat([x[..., top : top + side, left : left + side] for top in tops for left in lefts])

    pyramid = whole._replace(planes=cells(image), mask=None if whole.mask is None else cells(whole.mask))
    if pyramid.depth <= TUNING.first_level:
        return None

    def shared(index: int) -> Tensor:
        psf = rescaled(estimate.psf, pyramid.window(index), RATIO**index)
        return psf.expand(len(pyramid.planes), -1, -1, -1)

    psfs = shared(TUNING.first_level + 1)
    for index in range(TUNING.first_level, -1, -1):
        level = pyramid.level(index, pyramid.resized(index), pyramid.finer(index, psfs))
        state = shipped_search(image.device)(level, iterations=4 if index > 1 else 2, compile=False).state
        psfs = state.psf
        if index == 1:  # judged here, to spare most photographs the finest level
            pairs = zip(level.observation.image, torch.cat([psfs, shared(1)], 1), strict=True)
            costs = [negative_log_likelihood(y[None], k[:, None], level.noise) for y, k in pairs]
            gains = torch.stack(costs).diff()[:, 0]
            own = (gains > TUNING.likelier) & (psf_error(psfs, shared(1))[0] > TUNING.different)
            if own.float().mean() < 1 / 3:
                return None
    psfs = centred(psfs.where(own.view(-1, 1, 1, 1), shared(0)), whole.size)
    return psfs.view(*counts, *psfs.shape[2:])
