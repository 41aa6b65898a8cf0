"""``deconv run`` as a user calls it. A warning or an unexpected kind of error fails the test."""

import io
import json
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path

import yaml
from torch.optim.optimizer import register_optimizer_step_pre_hook

from deconv_torch.cli import main


def _command(arguments, *more):
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        status = main(["run", "-q", *arguments.split(), *more])
    return status, out.getvalue(), err.getvalue()


def run(arguments, folder="run", *, may_warn=False):
    """The metrics of a run that must succeed."""
    status, _, errors = _command(arguments, f"output_dir={folder}")
    assert status == 0 and (may_warn or not errors), errors
    return json.loads(Path(folder, "metrics.json").read_text())


def refusal(arguments, folder="run", *, status=1):
    """The one line with which a run fails."""
    found, _, errors = _command(arguments, f"output_dir={folder}")
    assert found == status and len(errors.splitlines()) == 1 and "shows where" not in errors, errors
    return errors


def assert_valid(arguments, folder):
    """Check a config without running it. A valid one fails only when its output folder cannot be made."""
    (blocked := folder / "blocked").touch()
    assert str(blocked) in refusal(arguments, blocked / "run")


def printed_config(arguments):
    """What ``--cfg job`` prints."""
    status, text, errors = _command(arguments, "--cfg", "job")
    assert status == 0, errors
    return yaml.safe_load(text)


def interrupt(arguments, folder="run", *, after):
    """Start a training run, and press Ctrl-C once its optimiser has taken this many steps."""
    with interrupting(after=after):
        assert "interrupted" in refusal(arguments, folder, status=130)


@contextmanager
def interrupting(*, after):
    """Raise ``KeyboardInterrupt`` in place of the next step of any optimiser, ``after`` so many."""
    remaining = iter(range(after, -1, -1))

    def count(*_):
        if next(remaining) == 0:
            raise KeyboardInterrupt

    with register_optimizer_step_pre_hook(count):
        yield
