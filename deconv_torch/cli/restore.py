"""``deconv restore``."""

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ..checks import given
from . import flags


def restore(
    files: flags.Files,
    source: flags.PSFOptions,
    method: Annotated[
        str | None, Option(help="auto (default), learned, counts, tv, wiener, tikhonov or richardson-lucy.")
    ] = None,
    model: Annotated[
        str | None, Option("--trained", "--model", metavar="RUN", help="Use the model of this training run.")
    ] = None,
    weight: flags.Weight = None,
    noise: Annotated[
        str | None, Option(help="gaussian (default), poisson, poisson-gaussian, robust or l1.")
    ] = None,
    noise_level: Annotated[float | None, Option(help="Its standard deviation. Default: estimated.")] = None,
    sensor: flags.SensorParts = None,
    nonnegative: flags.Nonnegative = None,
    boundary: flags.Boundary = None,
    norm: Annotated[str | None, Option(help="Of the TV: isotropic, anisotropic or colour.")] = None,
    accelerate: Annotated[bool | None, Option(help="Whether Richardson-Lucy extrapolates.")] = None,
    iterations: flags.Iterations = None,
    tolerance: flags.Tolerance = None,
    background: Annotated[float | None, Option(help="A level that was added after the blur.")] = None,
    tile: Annotated[int | None, Option(help="Side of tiles; 0 for none. Default: as memory needs.")] = None,
    psf_grid: Annotated[
        str | None, Option(metavar="ROWSxCOLUMNS", help="The PSFs, row by row, are those of as many cells.")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster, Zarr to Zarr.")
    ] = None,
) -> None:
    """Restore images that a known PSF has blurred."""
    from .. import io
    from ..learned import load_model
    from ..tasks import Result, deconvolve, deconvolve_zarr
    from .batch import Part, process, with_params
    from .given_psf import GivenPSF, open_psf

    trained = None if model is None else load_model(model, device=files.device or "cpu")
    learned = None if trained is None else trained.own_psf()
    stated = flags.sensor_from(sensor)
    psf = open_psf(source, learned, saturation=stated.get("saturation", files.saturation))

    def cells(metadata: dict[str, Any]) -> Any:
        if not isinstance(psf, GivenPSF):
            raise ValueError("--psf-grid needs a PSF for each cell, and --psf auto makes one for the image")
        return _grid(str(psf_grid), psf.on_voxels(metadata)[0])

    grid = None if psf_grid is None else cells({})
    options = given(method=method, weight=weight, noise=noise, noise_level=noise_level, boundary=boundary)
    options |= given(accelerate=accelerate, background=background, nonnegative=nonnegative, model=trained)
    options |= given(tile=tile, psf_grid=grid is not None)
    solver_options = given(norm=norm, iterations=iterations, tolerance=tolerance)
    options |= solver_options

    # What a file says of its sensor must not change an objective that the user gave in full, or the result
    # of a trained model that knows nothing of sensors. Only the learned method uses a tone curve.
    knows_sensor = trained is None or trained.knows_sensor
    asks_file = weight is None and knows_sensor
    learns = method in (None, "auto", "learned") and noise in (None, "gaussian")
    learns = learns and not (solver_options or nonnegative)
    lucy = method == "richardson-lucy" or accelerate is not None
    has_gradient = method not in ("learned", "tikhonov") and not lucy
    models_clipping = method not in ("wiener", "tikhonov") and not lucy
    if models_clipping and knows_sensor:
        files, stated = flags.with_saturation(files, stated)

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
        shared |= options | spacing(part.file.metadata, kernel)
        return with_params(deconvolve(part.image, kernel, sensor=known, **shared), psf.chosen)

    def stream(path: Path, output: Path, **shared: Any) -> Result:
        stored = io.open_zarr(path, axes=files.axes, index=files.index)
        file = io.ImageFile(stored.data, stored.axes, None, stored.metadata)
        kernel = psf.matching(file) if grid is None else cells(stored.metadata)
        shared |= options | spacing(stored.metadata, kernel)
        result = deconvolve_zarr(path, output, kernel, scheduler=scheduler, sensor=stated, **shared)
        return with_params(result, psf.chosen)

    weights = [] if model is None else [f"{model}/model.json", f"{model}/model.safetensors"]
    also_read = [*(source.psf or ()), *weights]
    process(files, task, also_read=also_read, ndim=psf.ndim, counts=method == "counts", stream=stream)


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
