"""``deconv doctor``."""

from typing import Annotated

import typer

from .options import Device

_SPEED = "Time the TV layer instead: eager, fused and as a CUDA graph. Compiling takes a minute or two."


def doctor(
    device: Device = None, speed: Annotated[bool, typer.Option("--speed", help=_SPEED)] = False
) -> None:
    """Check this device against the CPU in float64, and time it. Default: cuda if there is one."""
    import platform

    import torch

    from .. import __version__
    from ..backend.layout import available
    from ..tasks.diagnosis import examine
    from ..tasks.speed import race

    target = available(device or ("cuda" if torch.cuda.is_available() else "cpu"))
    name = (
        torch.cuda.get_device_name(target) if target.type == "cuda" else f"{torch.get_num_threads()} threads"
    )
    print(f"deconv-torch {__version__}, torch {torch.__version__}, Python {platform.python_version()}")
    print(f"{platform.platform()}; {target} ({name})\n")
    print(f"{'float32, 256x256':24}{'error':>9}{'ms':>9}")
    findings = []
    for finding in race(target) if speed else examine(target):
        print(
            f"{finding.name:24}{finding.error:9.1e}{1e3 * finding.seconds:9.1f}  {finding.fault or 'ok'}",
            flush=True,
        )
        findings.append(finding)
    if any(finding.fault for finding in findings):
        raise typer.Exit(1)
