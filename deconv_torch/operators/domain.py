"""Boundary models, each expressed on one periodic grid."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from .base import Field
from .fourier import fast_length

BOUNDARIES = ("unknown", "circular", "reflect", "zero")


class Domain:
    """The periodic grid on which an image of ``shape`` is restored, and its place there.

    The grid holds the image and the margin that the PSF reaches, rounded up to fast FFT lengths, so
    every operator is a circular convolution whatever the boundary:

    - ``"unknown"``: the margin is unobserved and solved for; the image is a crop of a larger scene.
    - ``"circular"``: there is no margin.
    - ``"reflect"``: the margin mirrors the image about its edge, ``b a | a b``, as in ``scipy.ndimage``.
    - ``"zero"``: the margin is zero.

    Args:
        shape: the spatial shape of the image.
        psf_shape: the spatial shape of the PSF.
        boundary: one of the four above.

    Attributes:
        grid: the spatial shape of the unknown.
        scene: the part of the grid, from its origin, that reaches the image through the PSF.
        offset: where the image starts on the grid.

    Raises:
        ValueError: ``boundary`` is none of them.
    """

    def __init__(self, shape: Sequence[int], psf_shape: Sequence[int], boundary: str = "unknown") -> None:
        if boundary not in BOUNDARIES:
            raise ValueError(f"boundary must be one of {', '.join(BOUNDARIES)}; got {boundary!r}")
        self.shape, self.boundary = tuple(shape), boundary
        self.periodic = boundary == "circular"
        self.tied = boundary in ("reflect", "zero")
        reach = [1 if self.periodic else k for k in psf_shape]
        self.offset = tuple((k - 1) // 2 for k in reach)
        self.scene = tuple(n + k - 1 for n, k in zip(shape, reach, strict=True))
        self.grid = self.scene if self.periodic else tuple(map(fast_length, self.scene))

    @classmethod
    def around(cls, size: Sequence[int], grid: Sequence[int]) -> "Domain":
        """A PSF of ``size`` amid zeros on ``grid``, with its centre at ``grid // 2``."""
        if any(k > n for k, n in zip(size, grid, strict=True)):
            raise ValueError(f"a PSF of size {tuple(size)} does not fit a grid of {tuple(grid)}")
        domain = cls(size, (1,) * len(size), "zero")
        domain.grid = tuple(grid)
        domain.offset = tuple(n // 2 - k // 2 for k, n in zip(size, grid, strict=True))
        return domain

    def crop(self, x: Tensor) -> Tensor:
        """The image's part of ``x``: ``(B, C, *grid)`` to ``(B, C, *shape)``."""
        for axis, (start, n) in enumerate(zip(self.offset, self.shape, strict=True), 2):
            x = x.narrow(axis, start, n)
        return x

    def visible(self, x: Tensor) -> Tensor:
        """The free pixels of ``x``: the scene under an unknown boundary, else the image."""
        if self.boundary != "unknown":
            return self.crop(x)
        for axis, n in enumerate(self.scene, 2):
            x = x.narrow(axis, 0, n)
        return x

    def embed(self, image: Tensor) -> Tensor:
        """Place ``image`` on the grid with zeros around it; the adjoint of ``crop``."""
        if self.periodic:
            return image
        margins = [(o, g - n - o) for o, n, g in zip(self.offset, self.shape, self.grid, strict=True)]
        return pad(image, [width for margin in reversed(margins) for width in margin])

    def extend(self, image: Tensor) -> Tensor:
        """Continue ``image`` over the grid by the boundary's rule; an unknown margin repeats the edge."""
        return self.embed(image) if self.boundary == "zero" else self.continued(image)

    def continued(self, image: Tensor) -> Tensor:
        """Like ``extend``, but mirrored where the margin would be zero: for maps of weights."""
        for axis in range(0 if self.periodic else len(self.shape)):
            image = image.index_select(axis + 2, self._sources(axis, image.device))
        return image

    def fold(self, x: Tensor) -> Tensor:
        """Add each margin pixel onto the image pixel that it copies; the adjoint of ``extend``."""
        if self.boundary in ("circular", "zero"):
            return self.crop(x)
        for axis, n in enumerate(self.shape):
            empty = x.new_zeros(*x.shape[: axis + 2], n, *x.shape[axis + 3 :])
            x = empty.index_add(axis + 2, self._sources(axis, x.device), x)
        return x

    def tie(self, x: Tensor) -> Tensor:
        """Project ``x`` orthogonally onto the grids whose margin obeys the boundary."""
        if not self.tied:
            return x
        if self.boundary == "zero":
            return self.embed(self.crop(x))
        return self.extend(self.fold(x) / self.fold(x.new_ones(1, 1, *self.grid)))

    def observed(self, like: Tensor, mask: Tensor | None = None) -> Tensor | None:
        """One where the grid has valid data, else zero; ``None`` if that is everywhere."""
        if mask is None:
            return None if self.periodic else self.embed(like.new_ones(1, 1, *self.shape))
        return self.embed(mask.to(like.dtype))

    def interior(self, like: Tensor, before: Sequence[int], after: Sequence[int]) -> Tensor | None:
        """One where a stencil that reaches ``before`` and ``after`` pixels meets only free pixels."""
        if self.periodic:
            return None
        origin, extent = (self.offset, self.shape) if self.tied else ((0,) * len(self.grid), self.scene)
        sides = zip(origin, extent, before, after, strict=True)
        mask = like.new_zeros(1, 1, *self.grid)
        mask[0, 0][tuple(slice(o + b, max(o + n - a, 0)) for o, n, b, a in sides)].fill_(1)
        return mask

    def edges(self, like: Tensor) -> Field | None:
        """For each axis, one where a forward difference counts; ``None`` if they wrap around."""
        axes = range(len(self.grid))
        masks = [self.interior(like, [0 for _ in axes], [int(i == axis) for i in axes]) for axis in axes]
        return tuple(mask for mask in masks if mask is not None) or None

    def _sources(self, axis: int, device: torch.device) -> Tensor:
        """For each grid position along ``axis``, the image position that it copies."""
        n = self.shape[axis]
        position = torch.arange(self.grid[axis], device=device) - self.offset[axis]
        if self.boundary == "unknown":
            return position.clamp(0, n - 1)
        position = position % (2 * n)
        return torch.minimum(position, 2 * n - 1 - position)
