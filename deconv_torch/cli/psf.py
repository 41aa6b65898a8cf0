"""``deconv psf`` and its subcommands."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option, Typer

from ..checks import given
from . import messages
from .flags import Overwrite, Quiet, add_command

if TYPE_CHECKING:
    from .psf_files import Kernels

Size = Annotated[str | None, Option(metavar="N|D,H,W", help="In pixels. Default: what holds the light.")]
Unit = Annotated[str, Option(help="Of the lengths given here, such as um, nm or arcsec.")]
VoxelSize = Annotated[
    str | None, Option(metavar="S|Z,Y,X", help="The size of its voxels, in place of what a file says.")
]


@dataclass(frozen=True)
class Source:
    """The options of the subcommands that read a file."""

    source: Annotated[str, Argument(metavar="IN", help="An image file, a text matrix or a model.")]
    voxel_size: VoxelSize = None
    unit: Unit = "um"
    axes: Annotated[str | None, Option(help="The axes in stored order, such as ZYX or CYX.")] = None
    index: Annotated[int | None, Option(help="Which FITS image or TIFF series, from 0.")] = None

    def read(self, output: Path | None, *, may_replace: bool = False) -> "Kernels":
        """The PSFs, after a check that ``output`` spares their file, unless it ``may_replace`` that."""
        from .. import io
        from . import paths
        from .psf_files import Kernels

        if output is not None and output.exists():
            for path in paths.existing(self.source):
                paths.refuse_clashes([(output, path if may_replace else None)], [path])
                if output.samefile(path):
                    paths.refuse_losing_parts(output, path, io.read_psf(path, index=self.index or 0))
        return _measured(Kernels.read(self.source, self.axes, self.index), self.voxel_size, self.unit)


@dataclass(frozen=True)
class Target:
    """The options of the subcommands that write a PSF."""

    output: Annotated[Path, Option("--output", "-o", metavar="OUT", help="Such as psf.tif.")]
    overwrite: Overwrite = False
    quiet: Quiet = False

    def __post_init__(self) -> None:
        from .. import io

        io.check_writable(self.output, None, self.overwrite)

    def write(self, kernels: "Kernels", *notes: str) -> None:
        from .psf_view import facts

        kernels.write(self.output, self.overwrite)
        if not self.quiet:
            print(f"Saved {self.output}", *notes, *facts(kernels), sep="\n  ")


def model(
    text: Annotated[str, Argument(metavar="MODEL", help="Such as gaussian:2.0, disc:3 or motion:15,30.")],
    target: Target,
    size: Size = None,
    voxel_size: Annotated[str | None, Option(metavar="S|Z,Y,X", help="To record in the file.")] = None,
    unit: Unit = "um",
) -> None:
    """Write a model PSF, whose lengths are in pixels."""
    from .. import psf
    from .psf_files import Kernels

    target.write(_measured(Kernels([psf.parse(text, size=_size(size)).numpy()], {}), voxel_size, unit))


def widefield(
    target: Target,
    na: Annotated[float, Option(help="The numerical aperture.")],
    wavelength: Annotated[float, Option(help="Of the emitted light, in --unit: 0.52 um is green.")],
    refractive_index: Annotated[float, Option(help="Of the immersion: air 1, water 1.33, oil 1.515.")],
    voxel_size: Annotated[str, Option(metavar="Z,Y,X", help="In the sample, such as 0.2,0.065,0.065.")],
    unit: Unit = "um",
    size: Size = None,
    sample_index: Annotated[float | None, Option(help="The sample's, if not the immersion's.")] = None,
    depth: Annotated[
        float | None, Option(help="Beyond the coverslip; negative if the stack runs towards it.")
    ] = None,
    vectorial: Annotated[bool, Option("--vectorial", help="Model polarisation, for a high NA.")] = False,
    pinhole: Annotated[
        float | None, Option(help="For a confocal: its diameter at the sample. 1 AU is 1.22 wavelength / NA.")
    ] = None,
    excitation: Annotated[float | None, Option(help="A confocal's laser. Default: --wavelength.")] = None,
) -> None:
    """Write the 3-D PSF of a widefield or confocal microscope."""
    from .. import io, psf
    from ..psf.optics import is_light
    from .psf_files import Kernels

    steps = _steps(voxel_size, "ZYX", unit, "--voxel-size")
    if steps["Y"] != steps["X"]:
        raise ValueError(f"--voxel-size must have square pixels, with Z first; got {voxel_size}")
    for name, length in given(wavelength=wavelength, excitation=excitation).items():
        light = io.steps_in({"X": length, "unit": unit}, "um")
        if light is None or not is_light(light["X"]):
            raise ValueError(
                f"--{name} {length:g} {unit} is not light; green is 0.52 um, or 520 with --unit nm"
            )
    if depth is not None and sample_index is None:
        raise ValueError("--depth needs --sample-index, such as 1.33 for water")
    if excitation is not None and pinhole is None:
        raise ValueError("--excitation needs --pinhole; a widefield PSF does not depend on it")
    options = given(sample_index=sample_index, depth=depth, pinhole=pinhole, excitation=excitation)
    options |= {"vectorial": vectorial, "size": _size(size)}
    kernel = psf.widefield(na, wavelength, refractive_index, steps["X"], steps["Z"], **options)
    target.write(Kernels([kernel.numpy()], steps))


def average(
    source: Source,
    target: Target,
    size: Size = None,
    saturation: Annotated[float | None, Option(help="Where the camera clips. Default: found.")] = None,
) -> None:
    """Average the isolated beads or stars of an image."""
    from .. import psf

    field = source.read(target.output)
    found = [psf.average(image, size=_size(size), saturation=saturation) for image in field.channels]
    counts = ", ".join(str(len(positions)) for _, positions in found)
    target.write(replace(field, channels=[kernel for kernel, _ in found]), f"sources averaged: {counts}")


def prepare(
    source: Source,
    target: Target,
    size: Size = None,
    resample_to: Annotated[str | None, Option(metavar="S|Z,Y,X", help="The voxel size wanted.")] = None,
) -> None:
    """Remove the background from one bead or star, centre it, crop it and resample it."""
    from .. import io, psf
    from .psf_files import cropped

    kernels, shape = source.read(target.output, may_replace=True), _size(size)
    if resample_to is None:
        target.write(kernels.map(lambda image: psf.prepare(image, size=shape)))
        return
    wanted = _steps(resample_to, kernels.axes, source.unit, "--resample-to")
    own = io.steps_in(kernels.pixel_size, source.unit)
    if own is None or not set(kernels.axes) <= own.keys():
        raise ValueError(
            f"{source.source}: does not state its {kernels.axes} voxel size in a unit like {source.unit}; "
            "give --voxel-size or --unit"
        )
    kernels = replace(kernels, pixel_size={**own, "unit": source.unit}).map(psf.prepare)
    kernels = kernels.resampled({axis: wanted[axis] for axis in kernels.axes})
    target.write(kernels if shape is None else kernels.map(lambda kernel: cropped(kernel, shape)))


def show(
    source: Source,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FIGURE", help="Also save a figure: .png, .pdf or .svg."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Show a PSF with its size and FWHM, and say what is wrong with it."""
    from ..measure.reading import read_psf
    from . import psf_view

    kernels = source.read(output)
    for kernel in kernels.channels:
        read_psf(kernel)
    if output is not None:
        psf_view.save_figure(kernels, source.source, output, overwrite)
    print(source.source, *psf_view.facts(kernels), *psf_view.sketch(kernels), sep="\n  ")


def commands() -> Typer:
    """The group of subcommands."""
    group = Typer(name="psf", help="Make, measure, prepare and show PSFs.", callback=messages.note_flags)
    for command in (model, widefield, average, prepare, show):
        add_command(group, command)
    return group


def _size(text: str | None) -> int | list[int] | None:
    if text is None:
        return None
    try:
        lengths = [int(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"--size takes whole numbers such as 31 or 41,31,31; got {text!r}") from None
    return lengths[0] if len(lengths) == 1 else lengths


def _steps(text: str, axes: str, unit: str, flag: str) -> dict[str, Any]:
    """A ``pixel_size`` from one number, or one for each axis."""
    try:
        steps = [float(part) for part in text.split(",")]
    except ValueError:
        steps = []
    if len(steps) not in (1, len(axes)) or not all(0 < step < math.inf for step in steps):
        raise ValueError(f"{flag} takes one positive number, or one each for {','.join(axes)}; got {text!r}")
    return {**dict(zip(axes, steps * len(axes), strict=False)), "unit": unit}


def _measured(kernels: "Kernels", voxel_size: str | None, unit: str) -> "Kernels":
    if voxel_size is None:
        return kernels
    return replace(kernels, pixel_size=_steps(voxel_size, kernels.axes, unit, "--voxel-size"))
