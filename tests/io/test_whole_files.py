"""A file appears whole or not at all, and a killed writer's leftovers go."""

import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

from deconv_torch import io
from deconv_torch.experiments import figures, table
from deconv_torch.learned.files import write_record, write_tensors

resource = pytest.importorskip("resource")
NOISE = np.random.default_rng(0).integers(0, 255, (3, 70, 90), np.uint8)


@contextmanager
def room_for(size):
    """Python ignores SIGXFSZ, so a write past this size fails as it does on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_whole_or_untouched(path, write):
    write(path)
    before = contents(path.parent)
    size = max(map(len, before.values()))
    cuts = {0, 9, size // 2, *(size - short for short in (1, 7, 100, 900, 3000, 5000))}
    for cut in (cut for cut in cuts if 0 <= cut < size):
        with pytest.raises(OSError, match="too large"), room_for(cut):
            write(path)
        assert contents(path.parent) == before, f"cut at {cut} of {size} bytes"


def is_written(suffix):
    try:
        return bool(io.by_suffix(Path(f"a{suffix}")))
    except ValueError:
        return False


@pytest.mark.parametrize("suffix", [*filter(is_written, io.SUFFIXES), ".ome.tif", ".ome.zarr"])
def test_an_image_that_does_not_fit_leaves_the_old_one(tmp_path, suffix):
    assert_whole_or_untouched(tmp_path / f"a{suffix}", lambda path: io.write(path, NOISE[0], overwrite=True))


@pytest.mark.parametrize("metadata", [{}, {"optics": {"na": 1.4}}, {"tiff_kind": "ome"}])
def test_so_does_a_tiff_whose_last_bytes_describe_it(tmp_path, metadata):
    like = io.ImageFile(NOISE, "ZYX", None, metadata)
    assert_whole_or_untouched(tmp_path / "a.tif", lambda path: io.write(path, NOISE, like, overwrite=True))


@pytest.mark.parametrize("suffix", [".png", ".pdf", ".svg", ".jpg", ".tif"])
def test_so_does_a_figure(tmp_path, suffix, monkeypatch):
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "0")
    figure = Figure(figsize=(1, 1))
    figure.figimage(NOISE[0])
    assert_whole_or_untouched(tmp_path / f"a{suffix}", lambda to: figures.save(figure, to, overwrite=True))


@pytest.mark.parametrize(
    "write",
    [
        lambda path: write_tensors(path, {"weight": torch.ones(3000)}),
        lambda path: write_record(path, {"history": [1.5] * 2000}),
        lambda path: table.write(path, [{"job": "0"}] * 3000),
    ],
)
def test_so_do_the_files_of_a_run(tmp_path, write):
    assert_whole_or_untouched(tmp_path / "a", write)


@pytest.mark.parametrize("make", ["touch", "mkdir"])
def test_a_partial_file_is_cleared_once_its_writer_is_dead(tmp_path, make):
    others = {tmp_path / name for name in ("a.zarr.partial", ".partial-notes.txt")}
    for path in others:
        path.mkdir()
    code = (
        "from deconv_torch import io\n"
        f"with io.atomic_write('a.zarr') as path: path.{make}(); print(path, flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, text=True, **pipes) as writer:
        partial = Path(writer.stdout.readline().strip())
        io.write(tmp_path / "b.npy", [[1]])
        assert partial.parent == tmp_path and partial.exists()
        writer.kill()
    io.write(tmp_path / "b.npy", [[1]], overwrite=True)
    assert set(tmp_path.iterdir()) == {*others, tmp_path / "b.npy"}


def test_a_write_within_another_leaves_it_alone(tmp_path):
    with io.atomic_write(tmp_path / "a.txt") as temporary:
        temporary.write_text("whole")
        io.write(tmp_path / "b.npy", [[1]])
    assert (tmp_path / "a.txt").read_text() == "whole"
