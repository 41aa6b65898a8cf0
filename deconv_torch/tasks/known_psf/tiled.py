"""Restoring one image tile by tile, with parameters that are chosen once for all of it."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...core import Status
from ...core.fusion import decide
from ...operators.fourier import fast_length
from ...scale import memory
from ...scale.tiles import Read, Tile, even, read_around, sample
from .options import Options, part
from .solve import Restored, restore


def tile_core(
    batched: Sequence[int], psf: Tensor, grid: bool, tile: int | None, device: torch.device
) -> tuple[int, ...] | None:
    """The core of the tiles for images ``(B, C, *shape)``, or ``None`` to solve them all in one piece."""
    (count, channels), shape, size = batched[:2], batched[2:], psf.shape[2:]
    if tile is not None and not (isinstance(tile, int) and (tile >= 8 or tile == 0)):
        raise ValueError(f"tile must be 0, or a side of 8 pixels or more; got {tile!r}")
    if grid and (psf.ndim != 4 or tile == 0):
        raise ValueError(
            f"psf_grid needs tiles, and a PSF of shape (rows, columns, h, w); got {tuple(psf.shape)}"
        )
    needed = memory.solve_bytes(shape, size, channels, psf.dtype)
    if tile == 0:
        memory.require(count * needed, device, "solving in one piece", "leave tile at its default")
    if tile == 0 or (tile is None and not grid and memory.fits(count * needed, device)):
        return None
    side = tile or (
        max(shape) if memory.fits(needed, device) else memory.default_tile(len(shape), size, device)
    )
    if grid:  # half a cell, so that the middles of the cells are corners of tiles
        cells = zip(shape, psf.shape, strict=False)
        core = tuple(min(side, math.ceil(n / (2 * k) if k > 1 else n)) for n, k in cells)
    else:
        core = even(shape, side)
    window = [min(n, c + 3 * k + 16) for n, c, k in zip(shape, core, size, strict=True)]
    needed = memory.solve_bytes(window, size, channels, psf.dtype)
    memory.require(needed, device, "one tile", "pass a smaller tile, or crop the PSF")
    return core


@dataclass(frozen=True)
class TileSolver:
    """All that a tile needs besides its pixels, in which NaN marks those that are not valid.

    Attributes:
        psf: ``(1, C or 1, *size)``, or for a ``grid`` ``(rows, columns, h, w)``: the PSFs at the middles
            of that many equal cells of the image.
        groups: the settled options of all channels together, or of each.
    """

    shape: tuple[int, ...]
    psf: Tensor
    grid: bool
    device: torch.device
    groups: tuple[Options, ...]
    stopped: bool
    """Whether the sample met a stopping test, after the iterations that every tile then takes."""

    @classmethod
    def survey(
        cls, read: Read, shape: Sequence[int], psf: Tensor, grid: bool, device: torch.device, options: Options
    ) -> tuple["TileSolver", Restored]:
        """Make the automatic choices on a sample of the image. Returns the sample's result too."""
        if any(x is not None and x[0, 0].numel() > 1 for x in (options.weight, options.background)):
            raise ValueError(
                "tiles take no per-pixel weight or background; pass tile=0 to solve in one piece"
            )
        image, mask = _valid(sample(read, shape, psf.shape[2:]).to(device))
        typical = psf.mean((0, 1), keepdim=True) if grid else psf
        trial = replace(options, boundary="unknown", compile=False)
        if options.method in ("tv", "wiener", "tikhonov"):  # their choices are made before the first step
            trial = replace(trial, iterations=1)
        with torch.no_grad():
            found = restore(image, typical.to(device), mask, trial)
        fused = decide(options.compile, 50 * image.shape[1] * math.prod(shape))
        groups = [replace(group, boundary=options.boundary, compile=fused) for group in found.settled]
        if trial.iterations != options.iterations:
            groups = [replace(group, iterations=options.iterations) for group in groups]
        stopped = groups[0].iterations != options.iterations and found.status is Status.CONVERGED
        return cls(tuple(shape), psf, grid, device, tuple(groups), stopped), found

    def verdict(self, status: Status) -> Status:
        """The status of the whole image, given the worst of its tiles."""
        return Status.CONVERGED if self.stopped else status

    def __call__(self, read: Read, tile: Tile) -> tuple[Tensor, Status, int]:
        """The restored core of ``tile``, its status and its iterations."""
        pixels = read_around(read, tile.window, self.shape).to(self.device)
        pixels, tile, boundary = self._bounded(pixels, tile)
        results, width = [], pixels.shape[1] // len(self.groups)
        for index, options in enumerate(self.groups):
            channels = (slice(None), slice(index * width, (index + 1) * width))
            image, mask = _valid(pixels[channels])
            options, blend = replace(options.to(self.device), boundary=boundary), []
            for psf, share in (
                self._psfs(tile) if self.grid else [(part(self.psf, *channels), image.new_ones(()))]
            ):
                result = restore(image, psf.to(self.device), mask, options)
                blend.append(share.to(image) * result.image[:, :, *tile.inside])
            results.append(result._replace(image=torch.stack(blend).sum(0)))
        status = (
            Status.CONVERGED if all(r.status is Status.CONVERGED for r in results) else Status.MAX_ITERATIONS
        )
        return torch.cat([r.image for r in results], 1), status, max(r.iterations for r in results)

    def _bounded(self, pixels: Tensor, tile: Tile) -> tuple[Tensor, Tile, str]:
        """The boundary for a tile. A rule holds at the image's edges only, so cuts get a masked margin."""
        boundary, size = self.groups[0].boundary, self.psf.shape[2:]
        if boundary == "unknown" or (tuple(pixels.shape[2:]) == self.shape and tile.core == tile.window):
            return pixels, tile, boundary
        if boundary == "circular":
            whole = [span == core for span, core in zip(tile.window, tile.core, strict=True)]
            spare = [fast_length(n + k) - n for n, k in zip(pixels.shape[2:], size, strict=True)]
            margins = [(0, 0) if uncut else (0, k) for uncut, k in zip(whole, spare, strict=True)]
        else:
            margins = [
                (k * (s.start > 0), k * (s.stop < n))
                for s, n, k in zip(tile.window, self.shape, size, strict=True)
            ]
        window = tuple(slice(s.start - a, s.stop + b) for s, (a, b) in zip(tile.window, margins, strict=True))
        widths = [width for margin in reversed(margins) for width in margin]
        return pad(pixels, widths, value=torch.nan), Tile(tile.core, window), boundary

    def _psfs(self, tile: Tile) -> list[tuple[Tensor, Tensor]]:
        """The PSF at each corner of the core, and the bilinear share of its result in each pixel."""
        corners = []
        for span, n, cells in zip(tile.core, self.shape, self.psf.shape, strict=False):
            rise = (torch.arange(span.stop - span.start) + 0.5) / (span.stop - span.start)
            places = [min(max(edge * cells / n - 0.5, 0), cells - 1) for edge in (span.start, span.stop)]
            mixes = [(1 - (torch.arange(cells) - place).abs()).relu().to(self.psf) for place in places]
            same = places[0] == places[1]
            corners.append([(mixes[0], rise**0)] if same else [(mixes[0], 1 - rise), (mixes[1], rise)])
        return [
            (torch.einsum("r,c,rchw->hw", rows, columns, self.psf)[None, None], down[:, None] * across)
            for (rows, down), (columns, across) in itertools.product(*corners)
        ]


def _valid(pixels: Tensor) -> tuple[Tensor, Tensor | None]:
    """The pixels with zero for NaN, and the mask. A channel with no valid pixel counts as black."""
    mask = pixels.isfinite()
    if mask.all():
        return pixels, None
    return pixels.where(mask, 0), mask | ~mask.any(tuple(range(2, mask.ndim)), keepdim=True)
