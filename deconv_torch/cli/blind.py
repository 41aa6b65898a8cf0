"""``deconv blind``."""

from typing import Annotated, Any

from typer import Option

from ..checks import given
from . import flags


def blind(
    files: flags.Files,
    psf_size: Annotated[
        int | None, Option(help="Odd, and a little above the blur. Default: measured.")
    ] = None,
    save_psf: flags.SavePSF = None,
    method: Annotated[str | None, Option(help="auto (default), prida or alternating.")] = None,
    weight: Annotated[float | None, Option(help="Of the TV, for prida and alternating.")] = None,
    norm: Annotated[str | None, Option(help="Of that TV: isotropic, anisotropic or colour.")] = None,
    iterations: Annotated[int | None, Option(help="Their steps at each scale.")] = None,
    restoration: flags.Restoration = None,
    sensor: flags.SensorParts = None,
    boundary: flags.Boundary = None,
) -> None:
    """Estimate the blur of images, and restore them."""
    from ..tasks import Result, deconvolve_blind
    from .batch import Part, process

    options = given(method=method, weight=weight, norm=norm, iterations=iterations, boundary=boundary)
    options["restoration"] = flags.restoration_from(restoration)
    files, stated = flags.with_saturation(files, flags.sensor_from(sensor))

    def task(part: Part, **shared: Any) -> Result:
        known = part.known_sensor(stated, automatic=True) if restoration in (None, "auto") else stated
        return deconvolve_blind(part.image, psf_size=psf_size, sensor=known, **options, **shared)

    process(files, task, save_psf=save_psf, psf_only=restoration == "none")
