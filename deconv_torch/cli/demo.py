"""``deconv demo``."""

from pathlib import Path
from typing import Annotated

from typer import Option

from .flags import Device, Quiet


def demo(
    output: Annotated[
        Path, Option("--output", "-o", metavar="DIR", help="Where to save, or replace, deconv-demo.png.")
    ] = Path("deconv-demo"),
    device: Device = None,
    quiet: Quiet = False,
) -> None:
    """Blur a built-in photograph, restore it with its PSF and blind, and learn the TV weight."""
    from .. import io
    from ..experiments import figures
    from ..experiments.demo import demonstrate
    from ..progress import reporting
    from .paths import folders

    path = output / "deconv-demo.png"
    with folders(output):
        io.check_writable(path, overwrite=True)
        with reporting(not quiet, "demo") as report:
            findings = demonstrate(device, report)
        figures.save(findings.figures["demo"], path, overwrite=True)
    if not quiet:
        print(*findings.summary, f"Saved {path}", sep="\n")
