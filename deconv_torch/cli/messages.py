"""What the commands say: one line for each error, warning and result."""

import os
import re
import sys
import traceback
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from typer import Context

from ..errors import DeconvolutionWarning, DivergenceError

FLAGS: ContextVar[tuple[str, ...]] = ContextVar("flags", default=())
"""The flags of the running command."""

_SHOWN: ContextVar[Collection[str]] = ContextVar("shown", default=())
_FILE_PREFIX = re.compile(r"(.*?\.\w{2,4}): ")


def note_flags(context: Context) -> None:
    """Set ``FLAGS`` to those of the subcommand that typer is about to run."""
    group: Any = context.command
    command = group.commands[context.invoked_subcommand]
    FLAGS.set(tuple(flag for option in command.params for flag in option.opts if flag.startswith("--")))


def say(line: str) -> None:
    """Print a line on standard error."""
    print(" ".join(line.splitlines()), file=sys.stderr)


def failure(error: Exception, subject: Path | None = None) -> None:
    """Report an error, which came up while working on ``subject``."""
    if os.environ.get("DECONV_TRACEBACK"):
        traceback.print_exception(error)
    say(f"error: {_about(subject, _cause(error))}")


@contextmanager
def plain_warnings(subject: Path | None = None) -> Iterator[None]:
    """Show each different warning once, as a line that names ``subject``.

    What an enclosing block has shown, such as a fault of the PSF, is not repeated for each file.
    """
    shown = list(_SHOWN.get())

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.append(str(message))
            say(f"warning: {_about(subject, str(message))}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", DeconvolutionWarning)
        warnings.showwarning = show
        token = _SHOWN.set(shown)
        try:
            yield
        finally:
            _SHOWN.reset(token)


def warned() -> list[str]:
    """The warnings that have been shown in the innermost ``plain_warnings`` and those around it."""
    return [f"warning: {with_flags(message)}" for message in _SHOWN.get()]


def summary(records: Sequence[Mapping[str, Any]]) -> str:
    """``name value`` for each name in ``records``, with the range where its values differ."""
    names = dict.fromkeys(name for record in records for name in record)
    spans = {name: _span(list(_flatten([r[name] for r in records if name in r]))) for name in names}
    return ", ".join(f"{name.replace('_', ' ')} {span}" for name, span in spans.items())


def with_flags(message: str) -> str:
    """Turn the Python options that ``message`` names into the running command's flags."""
    for flag in FLAGS.get():
        name = flag[2:].replace("-", "_")
        alone = rf"(?<![\w/.'\"=-]){name}"
        message = re.sub(rf"{alone}=False\b", f"--no-{flag[2:]}", message)
        message = re.sub(rf"{alone}=(?:True\b|(?=[\s)]|$))|`{name}`", flag, message)
        message = re.sub(rf"{alone}=(['\"]?)([\w.+-]+)\1", rf"{flag} \2", message)
        # A name that is also an ordinary word counts only where the sentence treats it as an option.
        context = r"(?![\w./=])" if "_" in name else r"(?= (?:must|does not apply|is off)\b)"
        message = re.sub(rf"(?<!the ){alone}{context}", flag, message)
        message = re.sub(rf"(\b(?:raise|drop) (?:[\w-]+ and )?){name}\b", rf"\1{flag}", message)
    return message


def _cause(error: Exception) -> str:
    if hasattr(error, "format_message"):  # a usage error of typer's
        return str(error.format_message())
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError) or re.search("out of memory|can't allocate memory", str(error)):
        return "out of memory; crop the image, or use a device with more"
    if isinstance(error, ValueError | OSError | ImportError | DivergenceError):
        return str(error)
    return f"{type(error).__name__}: {error} (DECONV_TRACEBACK=1 shows where)"


def _about(subject: Path | None, message: str) -> str:
    """``message`` with flags, after the name of a file: the one it starts with, or else ``subject``."""
    if subject is not None and message.startswith(f"{subject}: "):
        message = message.removeprefix(f"{subject}: ")
    elif named := _FILE_PREFIX.match(message):
        return named[0] + with_flags(message[named.end() :])
    return ("" if subject is None else f"{subject}: ") + with_flags(message)


def _flatten(value: Any) -> Iterator[Any]:
    if isinstance(value, list | tuple):
        for item in value:
            yield from _flatten(item)
    else:
        yield value


def _span(values: list[Any]) -> str:
    if not values or not all(isinstance(value, int | float) for value in values):
        return "/".join(dict.fromkeys(map(str, values)))
    ends = (f"{end:.4g}" if isinstance(end, float) else str(end) for end in (min(values), max(values)))
    return " to ".join(dict.fromkeys(ends))
