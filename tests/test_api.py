"""The public interface is a promise, so any change to it must show in docs/api.md.

After adding to it, write that page again: python -m tests.test_api
"""

import inspect
import re
from enum import Enum
from pathlib import Path
from types import GenericAlias

import typer

import deconv_torch as dt
from deconv_torch import cli

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
HEAD = """# API reference

Every public name and flag. `help(NAME)` gives shapes, equations and options. Anything not listed is private.
"""


def entry(name, value):
    if not (inspect.isclass(value) or inspect.isfunction(value)) or isinstance(value, GenericAlias):
        return f"- `{name}`"
    summary = " ".join((value.__doc__ or "").strip().split("\n\n")[0].split()).replace("``", "`")
    summary = re.sub("::$", " …", summary)
    if inspect.isclass(value) and issubclass(value, Exception | Enum):
        return f"- `{name}`: {summary}"
    signature = inspect.signature(value)
    plain = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
    shown = re.sub(r"<(?:function |[\w.]+\.)(\w+)(?: object)? at \w+>", r"\1", str(inspect.Signature(plain)))
    return f"- `{name}{shown}`: {summary}"


def commands(group, prefix):
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from commands(command, f"{prefix} {name}")
        else:
            flags = [flag for parameter in command.params for flag in parameter.opts if flag.startswith("-")]
            yield f"- `{prefix} {name}`: `{' '.join(flags)}`"


def reference():
    members = {name: getattr(dt, name) for name in dt.__all__}
    modules = {f"dt.{name}": value for name, value in members.items() if inspect.ismodule(value)}
    sections = []
    for title, module in {"dt": dt, **modules}.items():
        named = [(name, getattr(module, name)) for name in module.__all__]
        lines = [entry(name, value) for name, value in named if not inspect.ismodule(value)]
        sections.append(f"## `{title}`\n\n" + "\n".join(lines))
    sections.append(
        "## Commands\n\n" + "\n".join(commands(typer.main.get_command(cli.application()), "deconv"))
    )
    return "\n".join([HEAD, "\n\n".join(sections), ""])


def test_the_public_interface_is_the_documented_one():
    assert reference().splitlines() == PAGE.read_text(encoding="utf-8").splitlines()


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
