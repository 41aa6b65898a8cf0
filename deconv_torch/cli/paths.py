"""From the arguments to the files that are read and written."""

import glob
import os
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import takewhile
from pathlib import Path

from .. import io
from ..datasets import image_files
from ..errors import warn
from ..io.formats.table import result_name
from ..io.stores.folders import fields_in


def expand(argument: str, *, plates: bool = True, also_read: Sequence[Path] = ()) -> list[Path]:
    """The files that one argument names, with the fields of any ``plates`` in their place.

    A name that exists is never taken for a glob. A folder or glob leaves out the files that are
    ``also_read``, such as the PSF.
    """
    path = Path(argument)
    if path.is_dir() and not io.is_zarr(path):
        found = _in_folder(path)
    elif path.exists():
        found = [path]
    else:
        matches = map(Path, glob.glob(argument, recursive=True))  # noqa: PTH207
        found = sorted(match for match in matches if match.is_file() or io.is_zarr(match))
    if not found:
        raise ValueError(f"{argument}: no such file")
    others = set(map(_identity, also_read))
    if found != [path] and (skipped := [one for one in found if _identity(one) in others]):
        warn(f"skipped in {argument}, as the PSF, mask or reference: {', '.join(x.name for x in skipped)}")
        if not (found := [one for one in found if one not in skipped]):
            raise ValueError(f"{argument}: holds no other image")
    return [one for path in found for one in (plates and io.is_zarr(path) and fields_in(path)) or [path]]


def _in_folder(folder: Path) -> list[Path]:
    """The image files, with a warning that names everything else."""
    taken: list[Path] = []
    try:
        taken = image_files(folder)
    finally:  # they are named even if no image is left
        others = sorted(set(folder.iterdir()) - set(taken))
        if skipped := ", ".join(entry.name + "/" * entry.is_dir() for entry in others):
            warn(f"skipped in {folder}, as hidden, a folder or not named like an image: {skipped}")
    return taken


def names_folder(output: str) -> bool:
    """Whether ``output`` is a folder, ends like one or has no suffix. A Zarr counts as a file."""
    path = Path(output)
    if path.suffix.lower() == ".zarr" or io.is_zarr(path):
        return False
    return path.is_dir() or output.endswith(("/", os.sep)) or not path.suffix[1:2].isalpha()


def result_names(sources: Sequence[Path], as_float: bool) -> list[tuple[str, str]]:
    """For each input, the name of its result in a folder, and the stem for its PSF and report.

    Where a change of format would give two inputs one name, as for ``a.bmp`` and ``a.tif``, the old suffix
    stays in the name.
    """
    names = [_flat_name(source) for source in sources]
    results = [result_name(name, as_float=as_float) for name in names]
    stems = [Path(name).stem for name in names]
    result_counts, stem_counts = Counter(results), Counter(stems)
    return [
        (
            result if result_counts[result] == 1 else result_name(name, as_float=as_float, distinct=True),
            stem if stem_counts[stem] == 1 else name,
        )
        for name, result, stem in zip(names, results, stems, strict=True)
    ]


def _flat_name(source: Path) -> str:
    """A file's name. That of a Zarr image inside a store, such as ``p.zarr/A/1/0``, is ``p-A-1-0.zarr``."""
    if not io.is_zarr(source) or source.suffix.lower() == ".zarr":
        return source.name
    source = source.resolve()
    stores = list(takewhile(io.is_zarr, source.parents))
    root = next((parent for parent in source.parents if parent.suffix.lower() == ".zarr"), None)
    if (root := root or (stores[-1] if stores else None)) is None:
        return source.name
    stem = root.name.removesuffix(".zarr").removesuffix(".ome")
    return "-".join((stem, *source.relative_to(root).parts)) + ".zarr"


def existing(*names: str | None) -> list[Path]:
    """Those values of flags that name a file or a Zarr, and not a model such as ``gaussian:2``."""
    return [path for path in map(Path, filter(None, names)) if path.is_file() or io.is_zarr(path)]


def refuse_clashes(
    outputs: Iterable[tuple[Path, Path | None]], inputs: Sequence[Path], also_read: Sequence[Path] = ()
) -> None:
    """Raise if an output would land on another, or on a file that is read, by whatever name.

    Each output comes with the one of ``inputs`` whose result it is and which it may replace, or with None.
    """
    images, others = set(map(_identity, inputs)), set(map(_identity, also_read))
    read = {path.resolve(): path for path in (*inputs, *also_read)}
    holders = {parent: path for place, path in read.items() for parent in place.parents}
    taken = set()
    for target, source in outputs:
        identity, place = _identity(target), target.resolve()
        if identity in taken:
            raise ValueError(f"{target}: would be written twice; give each output its own name")
        if identity in others or (identity in images and not (source and identity == _identity(source))):
            raise ValueError(f"{target}: is an input, and would be replaced; write to another name")
        # A Zarr is a folder, so an output may also hold a file that is read, or lie within one.
        if nested := holders.get(place) or next(filter(None, map(read.get, place.parents)), None):
            io.refuse_loss(target, nested)
        taken.add(identity)


def refuse_losing_parts(target: Path, source: Path, file: io.ImageFile) -> None:
    """Raise if ``target`` is the ``source`` of ``file``, and holds more than that one image."""
    if file.metadata.get("unread_parts") and _identity(target) == _identity(source):
        raise ValueError(
            f"{source}: holds other images or tables as well, which would be lost if the result replaced it; "
            "write to another name"
        )


def _identity(path: Path) -> Hashable:
    """What all names of one file share, through links, mounts and file systems that ignore case."""
    path = path.resolve()
    try:
        status = path.stat()
    except OSError:
        return path if path == path.parent else (_identity(path.parent), path.name)
    return (status.st_dev, status.st_ino) if status.st_ino else path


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
