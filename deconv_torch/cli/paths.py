"""From the arguments to the files that are read and written."""

import glob
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ..datasets import image_files
from ..io import is_zarr


def expand(argument: str) -> list[Path]:
    """The files that one argument names. A name that exists is never taken for a glob."""
    path = Path(argument)
    if path.is_dir() and not is_zarr(path):
        return image_files(path)
    if path.exists():
        return [path]
    found = map(Path, glob.glob(argument, recursive=True))  # noqa: PTH207
    matches = sorted(match for match in found if match.is_file() or is_zarr(match))
    if not matches:
        raise ValueError(f"{argument}: no such file")
    return matches


def names_folder(output: str) -> bool:
    """Whether ``output`` is a folder, ends like one or has no suffix. A Zarr counts as a file."""
    path = Path(output)
    if path.suffix.lower() == ".zarr":
        return False
    return path.is_dir() or output.endswith(("/", os.sep)) or not path.suffix[1:2].isalpha()


def output_name(source: Path, *, as_float: bool) -> str:
    """The name of ``source``, as a TIFF if its own format cannot hold the result."""
    suffix = source.suffix.lower()
    if suffix == ".gz":
        return source.stem
    if suffix in ("", ".gif") or (as_float and suffix in (".png", ".jpg", ".jpeg")):
        return f"{source.stem}.tif"
    return source.name


def refuse_clashes(outputs: Sequence[tuple[Path, Path]]) -> None:
    """Raise if, among these pairs of input and output, an output lands on another's input or output."""
    inputs = {source.resolve(): source for source, _ in outputs}
    taken: dict[Path, Path] = {}
    for source, target in outputs:
        place = target.resolve()
        if place in taken:
            raise ValueError(f"{target}: would be written twice, for {taken[place]} and for {source}")
        if inputs.get(place, source) != source:
            raise ValueError(f"{target}: is an input, and would be replaced by the result for {source}")
        taken[place] = source


@contextmanager
def folders(*paths: Path) -> Iterator[None]:
    """Make these folders, and take away again those that were missing and stayed empty."""

    def remove_if_empty(folder: Path) -> None:
        with suppress(OSError):
            folder.rmdir()

    with ExitStack() as cleanup:
        for path in paths:
            for folder in reversed((path, *path.parents)):
                if not folder.is_dir():
                    folder.mkdir(exist_ok=True)
                    cleanup.callback(remove_if_empty, folder)
        yield
