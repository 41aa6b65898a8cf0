"""The flags that several commands share. A command takes a whole group as one parameter."""

import functools
import inspect
import json
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass, replace
from typing import Annotated, Any

from typer import Argument, Option, Typer

Quiet = Annotated[bool, Option("--quiet", "-q", help="Print only warnings and errors.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace outputs that exist.")]
Device = Annotated[str | None, Option(help="Where to compute, such as cuda or cuda:1. Default: cpu.")]
Boundary = Annotated[
    str | None, Option(help="What lies outside the image: unknown (default), circular, reflect or zero.")
]
Weight = Annotated[float | None, Option(help="Of the prior; higher is smoother. Default: automatic.")]
Iterations = Annotated[int | None, Option(help="The most steps.")]
Tolerance = Annotated[float | None, Option(help="Stop once a step changes this share.")]
Nonnegative = Annotated[bool | None, Option(help="Keep the result at or above zero.")]
Restoration = Annotated[
    str | None, Option(help="A method of deconv restore, as in tv or tv,weight=2; none saves the PSF as OUT.")
]
SensorParts = Annotated[
    str | None,
    Option(
        metavar="NAME=VALUE,...",
        help="What is known of it, as in gamma=2.4,saturation=255. Default: estimated.",
    ),
]
SavePSF = Annotated[
    str | None, Option(metavar="FILE", help="Also save the PSF; for a batch, in this folder.")
]


@dataclass(frozen=True)
class Files:
    """The options of every command that turns image files into image files."""

    inputs: Annotated[list[str], Argument(metavar="IN...", help="Image files, folders or globs.")]
    output: Annotated[str, Option("--output", "-o", metavar="OUT", help="A file; for a batch, a folder.")]
    overwrite: Overwrite = False
    as_float: Annotated[bool, Option("--float", help="Save 32-bit floats, unclipped.")] = False
    linear: Annotated[bool, Option("--linear", help="Work in linear light on sRGB pictures.")] = False
    axes: Annotated[str | None, Option(help="The axes in stored order, such as ZYX or TCYX.")] = None
    index: Annotated[int | None, Option(help="Which of a file's images or series, from 0.")] = None
    mask: Annotated[
        str | None, Option(metavar="FILE", help="An image that is 0 where a pixel is bad; these are ignored.")
    ] = None
    auto_mask: Annotated[
        bool, Option(help="Leave out transparent and no-data pixels, frames and fill; they stay as they are.")
    ] = True
    saturation: Annotated[
        float | None, Option(metavar="LEVEL", help="Pixels at or above this stored value are clipped.")
    ] = None
    max_bytes: Annotated[int | None, Option(help="Refuse larger images. Default: 4 GiB.")] = None
    report: Annotated[
        str | None,
        Option(metavar="FILE.png", help="Also draw before, after and the PSF; for a batch, in this folder."),
    ] = None
    device: Device = None
    quiet: Quiet = False

    @property
    def for_task(self) -> dict[str, Any]:
        """The keywords that these flags give to every task."""
        return {"device": self.device, "auto_mask": self.auto_mask}

    @property
    def dtype(self) -> str | None:
        """The type in which images are saved, if not the input's."""
        return "float32" if self.as_float else None


@dataclass(frozen=True)
class PSFOptions:
    """The options of every command that is given a PSF."""

    psf: Annotated[
        list[str] | None,
        Option(
            metavar="FILE|MODEL|auto",
            help="A file, a model such as gaussian:2.0 or motion:15,30, or auto: from the image's optics or "
            "stars. Repeat it for each channel.",
        ),
    ] = None
    prepare_psf: Annotated[
        bool, Option("--prepare-psf", help="Remove its background, centre and crop it.")
    ] = False
    resample_psf: Annotated[bool, Option(help="Resample it if its voxel size is not the image's.")] = True
    psf_axes: Annotated[str | None, Option(help="The PSF file's axes in stored order, such as CYX.")] = None
    psf_index: Annotated[
        list[int] | None, Option(help="Which of the PSF file's images, from 0. One, or one for each --psf.")
    ] = None


def restoration_from(text: str | None) -> Any:
    """The library's ``restoration`` for the value of ``--restoration``."""
    method, *pairs = (item.strip() for item in (text or "auto").split(","))
    if not all("=" in pair for pair in pairs) or (pairs and method == "none"):
        raise ValueError(
            f"--restoration takes none or METHOD,NAME=VALUE,... such as tv,weight=2; got {text!r}"
        )
    options = {name.replace("-", "_"): _value(value) for name, value in (p.split("=", 1) for p in pairs)}
    return {"method": method, **options} if options else None if method == "none" else method


def named_numbers(text: str | None, flag: str, example: str) -> dict[str, float]:
    """The numbers in the value ``NAME=VALUE,...`` of a ``flag``."""
    pairs = (item.split("=") for item in text.split(",")) if text is not None else ()
    try:
        return {name.strip().replace("-", "_"): float(value) for name, value in pairs}
    except ValueError:
        raise ValueError(f"{flag} takes NAME=VALUE,... such as {example}; got {text!r}") from None


def sensor_from(text: str | None) -> dict[str, float]:
    """The library's ``sensor`` for the value of ``--sensor``."""
    return named_numbers(text, "--sensor", "gain=2,offset=100")


def with_saturation(files: Files, sensor: dict[str, float]) -> tuple[Files, dict[str, float]]:
    """Move ``--saturation`` into the ``sensor`` of a task that models clipping. Otherwise it masks."""
    if files.saturation is None or files.linear:  # the level is a stored value, not a decoded one
        return files, sensor
    if sensor.get("saturation", files.saturation) != files.saturation:
        raise ValueError("--saturation and --sensor give different levels; drop one")
    return replace(files, saturation=None), sensor | {"saturation": files.saturation}


def _value(text: str) -> Any:
    try:
        return json.loads(text.lower())
    except ValueError:
        return text


def add_command(app: Typer, command: Callable[..., None]) -> None:
    """Register ``command``. Its docstring's first paragraph stands, whole, in the list of commands."""
    summary = (inspect.getdoc(command) or "").partition("\n\n")[0]
    app.command(short_help=summary)(_with_option_groups(command))


def _with_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of each dataclass among the parameters of ``command``, in its place."""
    groups: dict[str, Any] = {}
    parameters: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        if isinstance(parameter.annotation, type) and is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            parameters += inspect.signature(parameter.annotation).parameters.values()
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def spread(**values: Any) -> None:
        for name, group in groups.items():
            fields = {field: values.pop(field) for field in inspect.signature(group).parameters}
            values[name] = group(**fields)
        command(**values)

    signature = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in parameters])
    spread.__signature__ = signature  # type: ignore[attr-defined]
    spread.__annotations__ = {p.name: p.annotation for p in parameters}
    return spread
