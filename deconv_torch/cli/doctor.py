"""``deconv doctor``."""

from typing import Annotated

import typer

from .flags import Device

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
    on_gpu = target.type == "cuda"
    name = torch.cuda.get_device_name(target) if on_gpu else f"{torch.get_num_threads()} threads"
    print(f"deconv-torch {__version__}, torch {torch.__version__}, Python {platform.python_version()}")
    print(f"{platform.platform()}; {target} ({name})\n")
    print(f"{'float32, 256x256':24}{'error':>9}{'ms':>9}")
    failed = False
    for finding in race(target) if speed else examine(target):
        row = f"{finding.name:24}{finding.error:9.1e}{1e3 * finding.seconds:9.1f}  {finding.fault or 'ok'}"
        print(row, flush=True)
        failed |= bool(finding.fault)
    if failed:
        raise typer.Exit(1)
