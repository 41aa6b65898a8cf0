"""``deconv multiframe``."""

from typing import Annotated

from typer import Option

from ..checks import given, refuse
from . import flags


def multiframe(
    files: flags.Files,
    psf_size: Annotated[int | None, Option(help="Odd, and a little above the blur. Default: 19.")] = None,
    model: Annotated[
        str | None, Option("--psf-model", "--model", help="gaussian (default) or free-form.")
    ] = None,
    method: Annotated[str | None, Option(help="auto (default), likelihood, prediction or variance.")] = None,
    save_psf: Annotated[str | None, Option(metavar="FILE", help="Also save the PSFs, as a stack.")] = None,
    save_frames: Annotated[str | None, Option(metavar="FILE", help="Also save each restored frame.")] = None,
    register: Annotated[bool | None, Option(help="Find each frame's shift. Default: on.")] = None,
    chunk_size: Annotated[int | None, Option(help="Frames restored at once; fewer need less memory.")] = None,
    weight: flags.Weight = None,
    iterations: flags.Iterations = None,
    restoration: flags.Restoration = None,
    boundary: flags.Boundary = None,
) -> None:
    """Fuse frames of one scene, each with its own unknown blur, into one sharp image."""
    import numpy as np

    from ..tasks import deconvolve_multiframe
    from .batch import summary, write_report
    from .stack import Stack

    stack = Stack(files.inputs, files)
    frames, used = stack.images, stack.not_blank
    if used.sum() < 2:
        raise ValueError("there is only one frame; for a single image, use deconv blind")
    if psf_only := restoration == "none":
        refuse("none", "restoration", save_psf=save_psf, save_frames=save_frames, report=files.report)
    output, save_psf = (None, files.output) if psf_only else (files.output, save_psf)
    stack.check([(output, frames[:1], False), (save_psf, frames[:, :1], True), (save_frames, frames, False)])
    options = given(psf_size=psf_size, model=model, method=method, register=register, chunk_size=chunk_size)
    options |= given(weight=weight, iterations=iterations, boundary=boundary)
    options["restoration"] = flags.restoration_from(restoration)
    mask = None if stack.mask is None else stack.mask[used]
    result = deconvolve_multiframe(frames[used], mask=mask, **options, **stack.for_task)
    if output is not None:
        stack.write(output, np.where((stack.blank | stack.absent).all(0), np.nan, result.image)[None])
    if save_psf is not None:
        psfs = np.full((len(frames), 1, *result.psf.shape[1:]), np.nan, np.float32)
        psfs[used, 0] = result.psf
        stack.write_psfs(save_psf, psfs)
    if save_frames is not None:
        stack.write(save_frames, stack.with_blanks(np.asarray(result.frames)))
    write_report(files.report, files, f"{used.sum()} frames", frames[used][0], result)
    if not files.quiet:
        print(f"{used.sum()} frames -> {files.output}\n{summary([result], stack.absent)}")
