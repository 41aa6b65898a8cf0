"""``deconv semiblind``."""

from dataclasses import replace
from typing import Annotated, Any

from typer import Option

from .options import (
    Boundary,
    Files,
    Iterations,
    PSFOptions,
    Restoration,
    SavePSF,
    Weight,
    given,
    restoration_from,
)


def semiblind(
    files: Files,
    source: PSFOptions,
    save_psf: SavePSF = None,
    method: Annotated[str | None, Option(help="auto (default), cseb-a or seb-a.")] = None,
    weight: Weight = None,
    psf_weight: Annotated[float | None, Option(help="Of the PSF's TV. Default: automatic.")] = None,
    fidelity: Annotated[float | None, Option(help="Higher stays nearer the measured PSF.")] = None,
    noise_level: Annotated[float | None, Option(help="Of the image. Default: estimated.")] = None,
    psf_noise_level: Annotated[float | None, Option(help="Of the PSF. Default: estimated.")] = None,
    nonnegative: Annotated[bool | None, Option(help="Keep the result at or above zero.")] = None,
    restoration: Restoration = None,
    boundary: Boundary = None,
    iterations: Iterations = None,
    tolerance: Annotated[float | None, Option(help="Stop once a step changes this share.")] = None,
) -> None:
    """Restore images together with a PSF that was measured with noise."""
    from ..tasks import Result, deconvolve_semiblind
    from .batch import Part, process
    from .given_psf import open_psf

    psf = open_psf(source, noisy=True)
    options = given(method=method, weight=weight, psf_weight=psf_weight, fidelity=fidelity, boundary=boundary)
    options |= given(noise_level=noise_level, psf_noise_level=psf_noise_level, nonnegative=nonnegative)
    options |= given(iterations=iterations, tolerance=tolerance)
    options["restoration"] = restoration_from(restoration)

    def task(part: Part, **shared: Any) -> Result:
        result = deconvolve_semiblind(part.image, psf.of(part), **options, **shared)
        return replace(result, params={**psf.chosen, **result.params})

    process(
        files,
        task,
        also_read=source.psf or (),
        ndim=psf.ndim,
        save_psf=save_psf,
        psf_only=restoration == "none",
    )
