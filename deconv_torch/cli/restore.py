"""``deconv restore``."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from .options import (
    Boundary,
    Files,
    Iterations,
    Norm,
    PSFOptions,
    SensorParts,
    Weight,
    given,
    sensor_from,
    with_saturation,
)


def restore(
    files: Files,
    source: PSFOptions,
    method: Annotated[
        str | None, Option(help="auto (default), learned, counts, tv, wiener, tikhonov or richardson-lucy.")
    ] = None,
    model: Annotated[
        str | None, Option("--trained", "--model", metavar="RUN", help="Use the model of this training run.")
    ] = None,
    weight: Weight = None,
    noise: Annotated[
        str | None, Option(help="gaussian (default), poisson, poisson-gaussian, robust or l1.")
    ] = None,
    noise_level: Annotated[float | None, Option(help="Its standard deviation. Default: estimated.")] = None,
    sensor: SensorParts = None,
    nonnegative: Annotated[bool | None, Option(help="Keep the result at or above zero.")] = None,
    boundary: Boundary = None,
    norm: Norm = None,
    accelerate: Annotated[bool | None, Option(help="Whether Richardson-Lucy extrapolates.")] = None,
    iterations: Iterations = None,
    tolerance: Annotated[float | None, Option(help="Stop once a step changes this share.")] = None,
    background: Annotated[float | None, Option(help="A level that was added after the blur.")] = None,
    tile: Annotated[int | None, Option(help="Side of tiles; 0 for none. Default: as memory needs.")] = None,
    psf_grid: Annotated[
        str | None,
        Option(metavar="ROWSxCOLUMNS", help="The PSFs, row by row, are those of as many cells."),
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster, Zarr to Zarr.")
    ] = None,
) -> None:
    """Restore images that a known PSF has blurred."""
    from .. import io
    from ..learned import load_model
    from ..tasks import Result, deconvolve, deconvolve_zarr
    from .batch import Part, process
    from .given_psf import GivenPSF, open_psf

    trained = None if model is None else load_model(model, device=files.device or "cpu")
    learned = None if trained is None else trained.own_psf()
    psf = open_psf(source, learned, saturation=sensor_from(sensor).get("saturation", files.saturation))

    def cells(metadata: dict[str, Any]) -> Any:
        if not isinstance(psf, GivenPSF):
            raise ValueError("--psf-grid needs a PSF for each cell, and --psf auto makes one for the image")
        return _grid(str(psf_grid), psf.on_voxels(metadata)[0])

    grid = None if psf_grid is None else cells({})
    options = given(method=method, weight=weight, noise=noise, noise_level=noise_level, boundary=boundary)
    options |= given(nonnegative=nonnegative, norm=norm, accelerate=accelerate, background=background)
    options |= given(
        iterations=iterations, tolerance=tolerance, model=trained, tile=tile, psf_grid=grid is not None
    )
    stated = sensor_from(sensor)
    # The file's word must not change an objective that was named in full, or what a simpler model does.
    asks_file = weight is None and (trained is None or trained.knows_sensor)
    learns = method in (None, "auto", "learned") and noise in (None, "gaussian")
    learns = learns and not given(
        norm=norm, iterations=iterations, tolerance=tolerance, nonnegative=nonnegative or None
    )
    lucy = method == "richardson-lucy" or accelerate is not None
    has_gradient = method not in ("learned", "tikhonov") and not lucy
    models_clipping = method not in ("wiener", "tikhonov") and not lucy
    if models_clipping and (trained is None or trained.knows_sensor):
        files, stated = with_saturation(files, stated)

    def spacing(metadata: dict[str, Any], kernel: Any) -> dict[str, Any]:
        size = psf.pixel_size(metadata)
        known = kernel.ndim == 5 and has_gradient and all(axis in size for axis in "ZYX")
        return {"voxel_size": [size[axis] for axis in "ZYX"]} if known else {}

    def task(part: Part, **shared: Any) -> Result:
        if scheduler is not None:
            raise ValueError(
                "--scheduler needs a Zarr input and an output whose name ends in .zarr, "
                "without --linear, --report, a --saturation that masks, or a no-data value under --auto-mask"
            )
        kernel = psf.of(part) if grid is None else cells(part.file.metadata)
        known = part.known_sensor(stated, automatic=learns) if asks_file else stated
        result = deconvolve(
            part.image, kernel, sensor=known, **options, **spacing(part.file.metadata, kernel), **shared
        )
        return replace(result, params={**psf.chosen, **result.params})

    def stream(path: Path, output: Path, **shared: Any) -> Result:
        stored = io.open_zarr(path, axes=files.axes, index=files.index)
        file = io.ImageFile(stored.data, stored.axes, None, stored.metadata)
        kernel = psf.matching(file) if grid is None else cells(stored.metadata)
        result = deconvolve_zarr(
            path,
            output,
            kernel,
            scheduler=scheduler,
            sensor=stated,
            **options,
            **spacing(stored.metadata, kernel),
            **shared,
        )
        return replace(result, params={**psf.chosen, **result.params})

    weights = [] if model is None else [f"{model}/model.json", f"{model}/model.safetensors"]
    process(
        files,
        task,
        also_read=[*(source.psf or ()), *weights],
        ndim=psf.ndim,
        counts=method == "counts",
        stream=stream,
    )


def _grid(text: str, kernels: Any) -> Any:
    """The PSFs as ``(rows, columns, h, w)``. They came one a file, or as the planes of one."""
    if not (found := re.fullmatch(r"([1-9]\d*)[xX×]([1-9]\d*)", text.strip())):
        raise ValueError(f"--psf-grid must be like 3x4; got {text!r}")
    rows, columns = map(int, found.groups())
    if kernels.ndim != 3 or len(kernels) != rows * columns:
        raise ValueError(
            f"--psf-grid {text} needs {rows * columns} 2-D PSFs: repeat --psf, or pass --psf-axes CYX"
        )
    return kernels.reshape(rows, columns, *kernels.shape[1:])
