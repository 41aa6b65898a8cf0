"""``deconv restore``."""

from typing import Annotated, Any

from typer import Option

from .options import Boundary, Files, Iterations, Norm, PSFOptions, Weight, given


def restore(
    files: Files,
    source: PSFOptions,
    method: Annotated[
        str | None, Option(help="auto (default), learned, tv, wiener, tikhonov or richardson-lucy.")
    ] = None,
    model: Annotated[
        str | None, Option(metavar="RUN", help="The folder of a training run, whose model to use.")
    ] = None,
    weight: Weight = None,
    noise: Annotated[str | None, Option(help="gaussian (default), poisson, or l1 for outliers.")] = None,
    noise_level: Annotated[float | None, Option(help="Its standard deviation. Default: estimated.")] = None,
    nonnegative: Annotated[bool | None, Option(help="Keep the result at or above zero.")] = None,
    boundary: Boundary = None,
    norm: Norm = None,
    accelerate: Annotated[bool | None, Option(help="Whether Richardson-Lucy extrapolates.")] = None,
    iterations: Iterations = None,
    tolerance: Annotated[float | None, Option(help="Stop once a step changes this share.")] = None,
) -> None:
    """Restore images that a known PSF has blurred."""
    from ..learned import load_model
    from ..tasks import Result, deconvolve
    from .batch import Part, process
    from .given_psf import GivenPSF

    trained = None if model is None else load_model(model, device=files.device or "cpu")
    psf = GivenPSF(source, None if trained is None else trained.own_psf())
    options = given(method=method, weight=weight, noise=noise, noise_level=noise_level, boundary=boundary)
    options |= given(nonnegative=nonnegative, norm=norm, accelerate=accelerate)
    options |= given(iterations=iterations, tolerance=tolerance, model=trained)

    def task(part: Part, **shared: Any) -> Result:
        return deconvolve(part.image, psf.of(part), **options, **shared)

    process(files, task, ndim=psf.ndim)
