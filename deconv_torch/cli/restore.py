"""``deconv restore``."""

from typing import Annotated, Any

from typer import Option

from .options import Boundary, Files, Iterations, Norm, PSFOptions, Weight, given


def restore(
    files: Files,
    source: PSFOptions,
    method: Annotated[
        str | None, Option(help="auto (default), tv, wiener, tikhonov or richardson-lucy.")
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
    from ..tasks import Result, deconvolve
    from .batch import Part, process
    from .given_psf import GivenPSF

    psf = GivenPSF(source)
    options = given(method=method, weight=weight, noise=noise, noise_level=noise_level, boundary=boundary)
    options |= given(nonnegative=nonnegative, norm=norm, accelerate=accelerate)
    options |= given(iterations=iterations, tolerance=tolerance)

    def task(part: Part, **shared: Any) -> Result:
        return deconvolve(part.image, psf.of(part), **options, **shared)

    process(files, task, ndim=psf.ndim)
