"""``deconv parametric``."""

from typing import Annotated, Any

from typer import Option

from ..checks import given
from . import flags


def parametric(
    files: flags.Files,
    model: Annotated[
        str | None,
        Option(
            "--psf-model", "--model", help="gaussian (default), correlated, disc, motion, moffat or airy."
        ),
    ] = None,
    initial: Annotated[
        str | None, Option(metavar="NAME=VALUE,...", help="Fit only these, from here, such as sigma=2.")
    ] = None,
    psf_size: Annotated[int | None, Option(help="Odd. Default: as needed, up to 63.")] = None,
    save_psf: flags.SavePSF = None,
    method: Annotated[str | None, Option(help="auto (default), likelihood, gcv or residual.")] = None,
    optimizer: Annotated[
        str | None, Option(help="Of the residual: gauss-newton or implicit-filtering.")
    ] = None,
    jacobian: Annotated[str | None, Option(help="exact (default), kaufman, unconstrained or finite.")] = None,
    weight: flags.Weight = None,
    nonnegative: flags.Nonnegative = None,
    restoration: flags.Restoration = None,
    boundary: flags.Boundary = None,
    iterations: flags.Iterations = None,
) -> None:
    """Estimate the parameters of a PSF model from images, and restore them."""
    from ..tasks import Result, deconvolve_parametric
    from .batch import Part, process

    start = None if initial is None else flags.named_numbers(initial, "--initial", "sigma=2,sigma_y=1")
    options = given(model=model, initial=start, psf_size=psf_size, method=method, boundary=boundary)
    options |= given(optimizer=optimizer, jacobian=jacobian, weight=weight)
    options |= given(nonnegative=nonnegative, iterations=iterations)
    options["restoration"] = flags.restoration_from(restoration)

    def task(part: Part, **shared: Any) -> Result:
        return deconvolve_parametric(part.image, **options, **shared)

    ndim = 3 if start and "sigma_z" in start else 2
    process(files, task, ndim=ndim, save_psf=save_psf, psf_only=restoration == "none")
