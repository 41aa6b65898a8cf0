from types import SimpleNamespace

import pytest

from deconv_torch.cli import main


@pytest.fixture
def deconv(tmp_path, monkeypatch, capsys):
    """Runs the command in an empty folder. A string is split at spaces; a list is taken as it is."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DECONV_TRACEBACK", raising=False)

    def call(arguments):
        status = main(arguments.split() if isinstance(arguments, str) else arguments)
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err, lines=err.splitlines())

    return call
