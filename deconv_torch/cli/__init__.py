"""The ``deconv`` command.

So that ``--help`` answers at once, the commands import torch, NumPy and Hydra only when they run. The help
is plain text, since loading Rich would nearly double its time.
"""

import sys
from collections.abc import Sequence

import typer

from .. import __version__
from . import blind, calibrate, demo, doctor, messages, multiframe, parametric, psf, restore, run, semiblind
from .flags import add_command

__all__ = ["main"]

_FOR_EACH_IMAGE = (restore.restore, blind.blind, semiblind.semiblind, parametric.parametric)
_COMMANDS = (*_FOR_EACH_IMAGE, calibrate.calibrate, multiframe.multiframe, demo.demo, run.run, doctor.doctor)


def application() -> typer.Typer:
    """Every command, with its flags."""
    settings = {"help_option_names": ["-h", "--help"], "max_content_width": 110}
    app = typer.Typer(add_completion=False, rich_markup_mode=None, context_settings=settings)
    app.callback()(_deconv)
    for command in _COMMANDS:
        add_command(app, command)
    app.add_typer(psf.commands())
    return app


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    app = application()
    try:
        with messages.plain_warnings():
            status = typer.main.get_command(app)(arguments or ["--help"], "deconv", standalone_mode=False)
    except Exception as error:
        messages.failure(error)
        return int(getattr(error, "exit_code", 1))
    if status == 130:  # typer's answer to Ctrl-C
        messages.say("error: interrupted")
    return int(status or 0)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"deconv-torch {__version__}")
        raise typer.Exit


def _deconv(
    context: typer.Context,
    version: bool = typer.Option(False, "--version", callback=_show_version, help="Show the version."),
) -> None:
    """Fast, differentiable deconvolution. Start with: deconv demo"""
    messages.note_flags(context)
