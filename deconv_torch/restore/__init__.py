"""Restoring an image whose PSF is known: choose frozen settings, then run them, whole or in tiles."""

import torch
from torch import Tensor

from ..backend.trees import map_tensors
from ..errors import warn
from ..measure.measurement import Measurement
from ..progress import Report
from .options import Options
from .run import Restored
from .tiled import in_one_piece, in_tiles, reach, smaller_core, tile_core

__all__ = ["Options", "Restored", "restore"]


def restore(
    capture: Measurement,
    psf: Tensor,
    options: Options,
    report: Report | None = None,
    *,
    grid: bool = False,
    device: torch.device | None = None,
) -> Restored:
    """Restore ``capture`` on ``device``. ``psf`` is ``(B or 1, C or 1, *size)``, or a ``grid`` of PSFs."""
    capture = Measurement(capture.image, capture.mask, options.boundary or capture.boundary)
    device = device or capture.image.device
    psf, options = psf.to(device), map_tensors(lambda x: x.to(device), options)
    size, shape = reach(psf, options, capture.boundary), capture.image.shape
    core = tile_core(shape, psf, grid, options.tile, device, size)
    while True:
        try:
            if core:
                return in_tiles(capture, psf, grid, options, core, report)
            return in_one_piece(capture, psf, options, report)
        except torch.OutOfMemoryError as error:
            core = smaller_core(core, shape, size, options.tile, error)
        # Here the exception, and with it the tensors of the failed solve, have been let go.
        warn(f"{device} ran out of memory, so the work goes in tiles of {max(core)} pixels; `tile` sets that")
