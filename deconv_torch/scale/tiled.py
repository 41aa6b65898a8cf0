"""Restoring one image tile by tile, with a config that is chosen once for all of it."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..backend import memory
from ..backend.batch import part
from ..backend.fusion import decide
from ..backend.trees import map_tensors
from ..measure.measurement import Measurement
from ..measure.valid import without_fill
from ..operators.base import spatial_axes, total
from ..operators.fourier import fast_length
from ..problems import Status
from ..progress import Report, shared
from ..restorers import Config, Restored, Restorer
from ..restorers.result import EVERYWHERE, Where, gather, tabulate
from .tiles import Read, Tile, Window, cut, even, read_around, sample


def reach(restorer: Restorer, psf: Tensor) -> tuple[int, ...]:
    """The size of the part of ``psf`` for which a solve, and the overlap of tiles, must make room."""
    margin = restorer.margin(psf) if restorer.options.boundary in (None, "unknown") else None
    return tuple(psf.shape[2:]) if margin is None else tuple(m + 1 for m in margin)


def tile_core(
    batched: Sequence[int], psf: Tensor, grid: bool, tile: int | None, size: Sequence[int]
) -> tuple[int, ...] | None:
    """The core of the tiles for images ``(B, C, *shape)``, or ``None`` to solve them all in one piece."""
    (count, channels), shape, device = batched[:2], batched[2:], psf.device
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
    side = tile or max(shape)
    if not (tile or memory.fits(needed, device)):
        side = memory.default_tile(len(shape), size, device)
    if grid:  # half a cell, so that the middles of the cells are corners of tiles
        cells = zip(shape, psf.shape, strict=False)
        core = tuple(min(side, math.ceil(n / (2 * k) if k > 1 else n)) for n, k in cells)
    else:
        core = even(shape, side)
    window = [min(n, c + 3 * k + 16) for n, c, k in zip(shape, core, size, strict=True)]
    needed = memory.solve_bytes(window, size, channels, psf.dtype)
    memory.require(needed, device, "one tile", "pass a smaller tile, or crop the PSF")
    return core


def smaller_core(
    core: Sequence[int] | None, batched: Sequence[int], size: Sequence[int]
) -> tuple[int, ...] | None:
    """The core to try after running out of memory: one image at a time, then half the side each time."""
    shape = tuple(batched[2:])
    side = max(shape) if core is None and batched[0] > 1 else math.ceil(max(core or shape) / 2)
    return even(shape, side) if side >= max(*size, 32) else None  # smaller tiles would be mostly overlap


def in_tiles(
    restorer: Restorer, y: Measurement, psf: Tensor, grid: bool, core: tuple[int, ...], report: Report | None
) -> Restored:
    """Restore images that lie in memory, one image and one tile at a time, on the device of ``psf``."""
    image, shape = y.image, y.image.shape[2:]
    advice = "store the image as Zarr and use deconvolve_zarr"
    memory.require(image.nbytes, image.device, "the result", advice)
    tiles = cut(shape, core, reach(restorer, psf), y.boundary == "circular")

    def read(item: Measurement, window: Window) -> Tensor:
        item = item[:, :, *window]
        return item.image if item.mask is None else item.image.where(item.mask, torch.nan)

    def parts() -> Iterator[tuple[Where, Restored]]:
        for index, watch in shared(range(len(image)), report):
            where = (slice(index, index + 1), slice(None))
            item, kernel, own = y[where], psf if grid else part(psf, *where), restorer.only(where)
            if len(tiles) == 1 and not grid:  # a batch that is too large, of images that are not
                yield where, own.run(map_tensors(lambda x: x.to(psf.device), item), kernel, watch)
                continue
            solver = TileSolver.configure(own, partial(read, item), shape, kernel, grid, y.origin)
            for tile, _ in shared(tiles, watch):
                found = solver(partial(read, item), tile)
                yield (*where, *tile.core), found._replace(params=solver.params | {"tile": max(core)})

    return gather(parts(), image)


@dataclass(frozen=True)
class TileSolver:
    """All that a tile needs besides its pixels, in which NaN marks those that are not valid.

    Attributes:
        psf: ``(1, C or 1, *size)``, or for a ``grid`` ``(rows, columns, h, w)``: the PSFs at the middles
            of that many equal cells of the image.
        fills: for a stored image, whose tiles each look for fill, the values of the fill in its sample.
    """

    restorer: Restorer
    config: Config
    shape: tuple[int, ...]
    psf: Tensor
    grid: bool
    boundary: str
    fills: Tensor | None
    device: torch.device
    params: dict[str, Any]

    @classmethod
    def configure(
        cls,
        restorer: Restorer,
        read: Read,
        shape: Sequence[int],
        psf: Tensor,
        grid: bool,
        origin: str,
        auto_mask: bool = False,
    ) -> "TileSolver":
        """Configure ``restorer`` on a sample of the image."""
        options, boundary = restorer.options, restorer.options.boundary or "unknown"
        if any(x is not None and x[0, 0].numel() > 1 for x in (options.weight, options.background)):
            raise ValueError("tiles take no per-pixel weight or background; tile=0 solves in one piece")
        patches = sample(read, shape, reach(restorer, psf))
        mosaic = _measurement(patches.to(psf.device), "unknown", auto_mask)
        channels, typical = mosaic.image.shape[1], psf.mean((0, 1), keepdim=True) if grid else psf
        # The mosaic and the tiles each have a boundary of their own. A grid has no one PSF to check.
        restorer = restorer.with_options(boundary=None, checked=options.checked and not grid)
        config = restorer.configure(replace(mosaic, origin=origin), typical)
        with torch.no_grad():
            config = restorer.for_tiles(mosaic, typical, config)
        config = replace(config, compile=decide(options.compile, channels * math.prod(shape), 50, psf.device))
        params = tabulate([(EVERYWHERE, config.chosen)], (1, channels))
        fills = (psf.new_empty(0) if mosaic.fill is None else mosaic.fill[mosaic.fill.isfinite()]).unique()
        return cls(
            restorer,
            config,
            tuple(shape),
            psf,
            grid,
            boundary,
            fills if auto_mask else None,
            psf.device,
            params,
        )

    def __call__(self, read: Read, tile: Tile) -> Restored:
        """Restore the core of ``tile``. Its ``params`` count the pixels of fill, if it looked for any."""
        pixels = read_around(read, tile.window, self.shape).to(self.device)
        pixels, tile, boundary = self._bounded(pixels, tile)
        core, blend = (*EVERYWHERE, *tile.inside), []
        if self.fills is not None and (pixels == pixels.max()).all() and pixels.max().item() in self.fills:
            # A window that lies wholly in the fill has no edge by which to know it.
            return Restored(pixels[core], Status.CONVERGED, 0, {"invalid_pixels": pixels[core].numel()}, {})
        y = _measurement(pixels, boundary, self.fills is not None)
        config = map_tensors(lambda x: x.to(self.device), self.config)
        for psf, share in self._psfs(tile) if self.grid else [(self.psf, pixels.new_ones(()))]:
            found = self.restorer.restore(y, psf.to(self.device), config)
            blend.append(found._replace(image=share.to(pixels) * found.image[core]))
        image = y[core].with_fill(total(one.image for one in blend))
        status = Status.worst(one.status for one in blend)
        return Restored(image, status, found.iterations, y[core].fill_report(), {})

    def _bounded(self, pixels: Tensor, tile: Tile) -> tuple[Tensor, Tile, str]:
        """The boundary for a tile. A rule holds at the image's edges only, so cuts get a masked margin."""
        boundary, size = self.boundary, self.psf.shape[2:]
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
            length, dtype = span.stop - span.start, self.psf.dtype
            rise = (torch.arange(length, dtype=dtype) + 0.5) / length
            middles = torch.arange(cells, dtype=dtype)
            places = [min(max(edge * cells / n - 0.5, 0), cells - 1) for edge in (span.start, span.stop)]
            mixes = [(1 - (middles - place).abs()).relu().to(self.psf) for place in places]
            same = places[0] == places[1]
            corners.append([(mixes[0], rise**0)] if same else [(mixes[0], 1 - rise), (mixes[1], rise)])
        return [
            (torch.einsum("r,c,rchw->hw", rows, columns, self.psf)[None, None], down[:, None] * across)
            for (rows, down), (columns, across) in itertools.product(*corners)
        ]


def _measurement(pixels: Tensor, boundary: str, auto_mask: bool) -> Measurement:
    """The pixels with zero for NaN, and the mask. A channel with no valid pixel counts as black."""
    y, mask = Measurement(pixels, None, boundary), pixels.isfinite()
    if not mask.all():
        y = Measurement(pixels.where(mask, 0), mask | ~mask.any(spatial_axes(mask), keepdim=True), boundary)
    return without_fill(y) if auto_mask else y
