"""``deconv semiblind``."""

from typing import Annotated, Any

from typer import Option

from ..checks import given
from . import flags


def semiblind(
    files: flags.Files,
    source: flags.PSFOptions,
    save_psf: flags.SavePSF = None,
    method: Annotated[str | None, Option(help="auto (default), cseb-a or seb-a.")] = None,
    weight: flags.Weight = None,
    psf_weight: Annotated[float | None, Option(help="Of the PSF's TV. Default: automatic.")] = None,
    fidelity: Annotated[float | None, Option(help="Higher stays nearer the measured PSF.")] = None,
    noise_level: Annotated[float | None, Option(help="Of the image. Default: estimated.")] = None,
    psf_noise_level: Annotated[float | None, Option(help="Of the PSF. Default: estimated.")] = None,
    nonnegative: flags.Nonnegative = None,
    restoration: flags.Restoration = None,
    boundary: flags.Boundary = None,
    iterations: flags.Iterations = None,
    tolerance: flags.Tolerance = None,
) -> None:
    """Restore images together with a PSF that was measured with noise."""
    from ..tasks import Result, deconvolve_semiblind
    from .batch import Part, process, with_params
    from .given_psf import open_psf

    psf = open_psf(source, noisy=True)
    options = given(method=method, weight=weight, psf_weight=psf_weight, fidelity=fidelity, boundary=boundary)
    options |= given(noise_level=noise_level, psf_noise_level=psf_noise_level, nonnegative=nonnegative)
    options |= given(iterations=iterations, tolerance=tolerance)
    options["restoration"] = flags.restoration_from(restoration)

    def task(part: Part, **shared: Any) -> Result:
        return with_params(deconvolve_semiblind(part.image, psf.of(part), **options, **shared), psf.chosen)

    psf_only = restoration == "none"
    process(files, task, also_read=source.psf or (), ndim=psf.ndim, save_psf=save_psf, psf_only=psf_only)
