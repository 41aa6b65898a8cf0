"""Restoring an image from one Zarr folder into another, without ever holding it."""

import hashlib
import itertools
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from .. import io
from ..backend import memory
from ..backend.batch import part
from ..backend.layout import Array, Device, Layout, available
from ..checks import given, one_of
from ..errors import warn
from ..measure.measurement import ORIGINS
from ..measure.reading import read_psf
from ..problems import Status
from ..progress import Progress, reporting
from ..restorers import Options, one_method
from ..scale.cluster import Ledger, connected, each
from ..scale.stored import Counts, StoredImage, places
from ..scale.tiled import TileSolver, reach, tile_core
from ..scale.tiles import Tile, cut
from .conclusion import listed, plain
from .inputs import read_layer
from .result import Result


@torch.no_grad()
def _restore_tile(job: tuple[StoredImage, StoredImage, TileSolver, Tile]) -> tuple[str, int, Counts]:
    source, target, solver, tile = job
    found = solver(source.read, tile)
    counts = target.write(tile.core, found.image, source, flux=solver.config.method == "counts")
    counts = counts._replace(fill=found.params.get("invalid_pixels", 0))
    return found.status.name, int(found.iterations), counts


def deconvolve_zarr(
    source: str | os.PathLike[str],
    destination: str | os.PathLike[str],
    psf: Array,
    *,
    scheduler: str | None = None,
    axes: str | None = None,
    index: int | None = None,
    mask: str | os.PathLike[str] | None = None,
    auto_mask: bool = True,
    origin: str = "auto",
    dtype: DTypeLike | None = None,
    overwrite: bool = False,
    tile: int | None = None,
    psf_grid: bool = False,
    device: Device = None,
    progress: Progress = False,
    **options: Any,
) -> Result:
    """``deconvolve`` a Zarr image of any size, tile by tile, here or on a Dask cluster.

    Time points, channels that are not colours and, under a 2-D PSF, planes are separate images. NaN is
    masked; small holes are filled in, and blank planes and areas stay NaN. The output grows in
    ``DESTINATION.partial``; after an interruption the same call resumes there.

    Args:
        source: the Zarr folder to read.
        destination: the Zarr folder to write.
        psf, tile, psf_grid, auto_mask, progress: as for ``deconvolve``.
        origin: as for ``deconvolve``. ``"auto"`` takes a store for a measurement, unless it holds colours.
        scheduler: the address of a Dask scheduler. Its workers must see both folders at the same paths.
        axes: the array's axes in stored order, such as ``"ZYX"``, if the file does not name them.
        index: which of the store's images, from 0.
        mask: an image file or Zarr folder that is 0 where a pixel is bad. It is repeated along the axes that
            it lacks.
        dtype: the type of the output; the input's unless given. Integers are rounded and clipped, with a
            warning.
        overwrite: replace an existing destination, or the unfinished work of a different job. A store that
            holds more than one image at one resolution is never replaced.
        device: where each worker computes.
        options: further options of ``deconvolve``, but not ``stride`` or ``channel_axis``. ``weight``,
            ``noise_level`` and ``background`` are numbers.

    Returns:
        A ``Result`` whose ``image`` is the stored ``zarr.Array``, and whose ``params`` list the choices for
        each separate image.

    Raises:
        ValueError: the source is not a Zarr image, its axes need ``axes`` or do not fit the PSF, or the PSF
            or an option is invalid as for ``deconvolve``.
        FileExistsError: the destination, or another job's unfinished work, exists and may not be replaced.
        ImportError: ``scheduler`` is given, but Dask is not installed.
        DivergenceError: the solver diverged.

    Example:
        >>> import tempfile
        >>> import torch
        >>> import deconv_torch as dt
        >>> sharp = torch.zeros(32, 32)
        >>> sharp[8:24, 8:24] = 1
        >>> psf = dt.psf.gaussian(1.5)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     source, destination = f"{folder}/blurred.zarr", f"{folder}/restored.zarr"
        ...     dt.io.write(source, dt.blur(sharp, psf).numpy())
        ...     result = dt.deconvolve_zarr(source, destination, psf, method="tv", weight=1e-3)
        ...     restored = result.image[:]  # read it before the folder is deleted
        >>> restored.shape, round(float(restored[8, 16]), 1)  # the edge is sharp again
        ((32, 32), 1.0)
    """
    kernel, ndim = read_psf(psf)
    kernel, destination = kernel.detach().cpu(), Path(destination).absolute()
    stored, spatial = io.open_zarr(Path(source).absolute(), axes=axes, index=index), "ZYX"[-ndim:]
    lengths = dict(zip(stored.axes, stored.data.shape, strict=True))
    if stored.metadata.get("axes_guessed") and stored.axes != spatial:
        raise ValueError(
            f"{source}: the axes of shape {stored.data.shape} have no names; give them with axes="
        )
    if not set(spatial) <= set(stored.axes):
        raise ValueError(f"{source}: a 3-D PSF needs a Z stack, but the axes are {stored.axes}")
    _check_destination(Path(source), destination, overwrite)
    if mask is not None and Path(mask).resolve().is_relative_to(destination.resolve()):
        raise ValueError(f"{destination}: holds the mask, which the result would replace")
    valid = None if mask is None else io.Mask.open(mask, lengths)

    channels, shape = lengths.get("C", 1), tuple(lengths[axis] for axis in spatial)
    together = channels if stored.metadata.get("rgb") else 1
    layout, _ = Layout.of(np.zeros((channels, *(1,) * ndim), np.result_type(stored.data.dtype, "f")), ndim)
    layer = read_layer(layout, **options)
    asked, batched = layer.options, kernel[None, None] if kernel.ndim < 4 else kernel
    if one_of("origin", origin, ORIGINS) == "auto":
        origin = "photograph" if stored.metadata.get("rgb") else "measurement"
    target = torch.device(device or "cpu")
    here = target if scheduler is None else torch.device("cpu")
    kernels = (kernel.to(layout.dtype) if psf_grid else layout.psf(batched)).to(available(here))
    size = reach(layer, kernels)
    tile = memory.default_tile(ndim, size, target) if tile is None else tile or max(shape)
    core = tile_core((1, together, *shape), kernels, psf_grid, tile, size)
    assert core is not None
    tiles = cut(shape, core, size, asked.boundary == "circular")

    with connected(scheduler) as client, one_method():
        images, params = [], []
        for place in places(lengths, spatial, together):
            image = StoredImage(stored.data, stored.axes, spatial, place, valid)
            own = kernels if psf_grid else part(kernels, *image.channels)
            local = layer.only(image.channels).mapped(lambda x: x.to(here))
            solver = TileSolver.configure(local, image.read, shape, own, psf_grid, origin, auto_mask)
            images.append((image, replace(solver, device=target)))
            params.append(plain(solver.params, (together,)))

        job = {"source": str(Path(source).resolve()), "shape": stored.data.shape, "axes": stored.axes}
        job |= {"core": core, "params": params, "dtype": str(dtype), "options": repr(asked)}
        job |= {} if auto_mask else {"auto_mask": False}
        job |= {"psf": _digest([kernel], asked)} | given(index=index, mask=mask and _identify(Path(mask)))
        ledger = Ledger(destination, job, overwrite)
        if not ledger.resumed:
            sides = dict(zip(spatial, core, strict=True)) | {"C": together}
            chunks = [sides.get(axis, 1) for axis in stored.axes]
            io.create_zarr(ledger.output, stored, dtype=dtype, chunks=chunks, name=destination.name)
            ledger.begin()
        output, done = io.open_zarr(ledger.output, writable=True), ledger.finished()
        order = stored.axes if output.metadata["axes_guessed"] else output.axes
        work = {
            name: (image, StoredImage(output.data, order, spatial, image.place), solver, piece)
            for (i, (image, solver)), (j, piece) in itertools.product(enumerate(images), enumerate(tiles))
            if (name := f"{i}-{j}") not in done
        }
        outcomes = [outcome for outcome in done.values() if outcome]
        with reporting(progress, "deconvolve") as report:
            for count, (name, outcome) in enumerate(each(_restore_tile, work, client), len(done) + 1):
                ledger.mark(name, outcome)
                outcomes.append(outcome)
                if report:
                    report(count / (len(done) + len(work)))
    _check_destination(Path(source), destination, overwrite)  # the job may have taken hours
    ledger.close()

    counts = Counts(*map(sum, zip(*(Counts(*outcome[2]) for outcome in outcomes), strict=True)))
    _warn_of(counts, output.data)
    chosen = listed(params) | {"tile": max(core), "resumed_tiles": len(done)}
    chosen |= given(invalid_pixels=counts.fill or None)
    status = Status.worst(Status[outcome[0]] for outcome in outcomes)
    steps = max((outcome[1] for outcome in outcomes), default=0)
    return Result(io.open_zarr(destination, axes=order).data, kernel.numpy(), status, steps, chosen, {})


def _check_destination(source: Path, destination: Path, overwrite: bool) -> None:
    io.refuse_loss(destination, source)
    if destination.exists() and not (overwrite and io.is_zarr(destination)):
        raise FileExistsError(f"{destination}: exists; overwrite=True replaces it if it is a Zarr folder")


def _warn_of(counts: Counts, output: Any) -> None:
    if counts.missing:
        warn(io.describe_missing(counts.missing, counts.blank))
    if counts.blank and output.dtype.kind != "f":
        warn(f"{counts.blank} NaN value(s) were written as 0, because {output.dtype} has no NaN")
    if counts.spread:
        warn(
            f"{counts.spread} value(s) are too large for {output.dtype}, so to keep the flux their light is "
            "spread to their neighbours; a floating-point output keeps the peaks"
        )
    if counts.clipped:
        share = 100 * counts.clipped / output.size
        warn(f"{share:.2g}% of the values left the range of {output.dtype} and are cut")


def _identify(path: Path) -> str:
    return f"{path.resolve()} {path.stat().st_mtime_ns}"


def _digest(tensors: list[Tensor], options: Options) -> str:
    tensors += [] if options.model is None else list(options.model.state_dict().values())
    return hashlib.sha256(b"".join(x.numpy(force=True).tobytes() for x in tensors)).hexdigest()
