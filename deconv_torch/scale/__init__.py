"""Running any restorer on images of any size: in one piece, in tiles, from disk, or on a Dask cluster."""

from dataclasses import replace

import torch
from torch import Tensor

from ..backend.trees import map_tensors
from ..errors import warn
from ..measure.measurement import Measurement
from ..progress import Report
from ..restorers import Restored, Restorer
from .tiled import in_tiles, reach, smaller_core, tile_core


def restore(
    restorer: Restorer,
    y: Measurement,
    psf: Tensor,
    report: Report | None = None,
    *,
    grid: bool = False,
    device: torch.device | None = None,
) -> Restored:
    """Run ``restorer`` on ``device``. ``psf`` is ``(B or 1, C or 1, *size)``, or a ``grid`` of PSFs."""
    device = device or y.image.device
    psf, restorer = psf.to(device), restorer.mapped(lambda x: x.to(device))
    y, tile = replace(y, boundary=restorer.options.boundary or y.boundary), restorer.options.tile
    restorer = restorer.with_options(boundary=y.boundary)
    size, shape = reach(restorer, psf), y.image.shape
    core = tile_core(shape, psf, grid, tile, size)
    while True:
        try:
            if core:
                return in_tiles(restorer, y, psf, grid, core, report)
            return restorer.run(map_tensors(lambda x: x.to(device), y), psf, report)
        except torch.OutOfMemoryError as error:
            if tile is not None or not (core := smaller_core(core, shape, size)):
                advice = "pass a smaller tile" if tile else "leave tile at its default"
                advice = "crop the PSF" if tile is None else advice
                raise torch.OutOfMemoryError(
                    f'the device ran out of memory: {advice}, or use device="cpu"; if you need a gradient, '
                    'gradient="checkpointed" holds far less'
                ) from error
        # Here the exception, and with it the tensors of the failed solve, have been let go.
        warn(f"{device} ran out of memory, so the work goes in tiles of {max(core)} pixels; `tile` sets that")
