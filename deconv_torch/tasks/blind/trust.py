"""Signs that an estimated PSF is no blur at all, or is not to be trusted."""

from collections.abc import Iterator

from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from ...psf.resampling import island_mass


def is_sharp(psf: Tensor) -> bool:
    """Whether a PSF ``(1, 1, h, w)`` is no wider than the edges of a sharp photograph make it."""
    return bool(9 * avg_pool2d(psf, 3, 1, 1).max() > 0.8 and psf.max() > 0.21)


def doubts(psf: Tensor, size: tuple[int, ...], evidence: float | None) -> Iterator[str]:
    """Reasons to distrust a PSF ``(1, 1, h, w)`` that was asked for at ``size``."""
    for axis, allowed in zip((3, 2), size, strict=True):
        below = psf.sum(axis).flatten().cumsum(0)
        if allowed > 1 and int(((below > 0.02) & (below < 0.98)).sum()) + 1 >= allowed:
            yield f"the PSF reaches the edge of its {size[0]}×{size[1]} window; try a larger psf_size"
            break
    if island_mass(psf, max_pool2d(psf, 7, 1, 3) > 0.01 * psf.max()).max() < 0.85:
        yield "the PSF came out in separate pieces, unlike a camera's path; try another psf_size"
    elif evidence is not None and evidence < -0.08:
        yield "the PSF explains the image worse than no blur does; the blur may vary across the image"
