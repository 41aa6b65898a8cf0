"""``deconv calibrate``."""

from dataclasses import replace
from typing import Annotated

from typer import Option

from ..checks import given
from . import flags


def calibrate(
    files: flags.Files,
    reference: Annotated[
        list[str], Option(metavar="FILE", help="The scene without blur. Repeat it for each input, in order.")
    ],
    psf_size: Annotated[int | None, Option(help="Odd, and a little above the blur. Default: 15.")] = None,
    model: Annotated[
        str | None,
        Option("--psf-model", "--model", help="free-form (default), gaussian, disc, motion, moffat or airy."),
    ] = None,
    method: Annotated[
        str | None, Option(help="auto (default), least-squares, projected-gradient, hybrid or single-level.")
    ] = None,
    save_image: Annotated[str | None, Option(metavar="FILE", help="Also save the restored input.")] = None,
    register: Annotated[bool | None, Option(help="Find the shift that centres the PSF. Default: on.")] = None,
    roughness: Annotated[
        float | None, Option(help="Higher gives a smoother PSF. Default: automatic.")
    ] = None,
    start: Annotated[str | None, Option(help="Of the iterative methods: dirac (default) or fit.")] = None,
    balance: Annotated[float | None, Option(help="The reference's weight in single-level.")] = None,
    weight: flags.Weight = None,
    iterations: flags.Iterations = None,
    restoration: flags.Restoration = None,
    boundary: flags.Boundary = None,
) -> None:
    """Measure one PSF from blurred images and their references, and save it as OUT."""
    import numpy as np

    from ..tasks import calibrate_psf
    from .batch import summary, write_report
    from .stack import Stack

    blurred = Stack(files.inputs, files, reference)
    for_references = replace(files, as_float=False, mask=None, saturation=None)
    sharp = Stack(reference, for_references, [files.mask, *files.inputs])
    if blurred.images.shape != sharp.images.shape:
        raise ValueError(
            f"the inputs are {blurred.images.shape} but the references {sharp.images.shape}, "
            "as (images, channels, height, width)"
        )
    outputs = [(files.output, np.empty((1, 1, 1, 1)), True), (save_image, blurred.images, False)]
    blurred.check(outputs, sharp.sources)
    blurred.not_blank = used = blurred.not_blank & sharp.not_blank
    if not used.any():
        raise ValueError("in every pair, the input or the reference is blank")
    masks = [stack.mask[used] for stack in (blurred, sharp) if stack.mask is not None]
    options = given(psf_size=psf_size, model=model, method=method, register=register, roughness=roughness)
    options |= given(start=start, balance=balance, weight=weight, iterations=iterations, boundary=boundary)
    options |= given(mask=np.all(masks, axis=0) if masks else None)
    restores = save_image is not None or files.report is not None
    if restores and restoration == "none":
        raise ValueError("--save-image and --report need a restoration, so drop --restoration none")
    options["restoration"] = flags.restoration_from(restoration) if restores else None
    result = calibrate_psf(blurred.images[used], sharp.images[used], **options, **blurred.for_task)
    blurred.write_psfs(files.output, np.asarray(result.psf)[None, None])
    if save_image is not None:
        blurred.write(save_image, blurred.with_blanks(np.asarray(result.image)))
    write_report(files.report, files, blurred.sources[0].name, blurred.images[used][0], result)
    if not files.quiet:
        print(f"{used.sum()} pair(s) -> {files.output}\n{summary([result], blurred.absent | sharp.absent)}")
