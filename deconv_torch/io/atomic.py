"""Files that appear whole or not at all."""

import errno
import io
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, cast

from .stores.folders import beside_the_image, is_zarr

_PARTIAL = re.compile(r"(\.partial-[0-9a-f]{32})(\.\w+)?")
# Listing a folder of very many files takes longer than writing one, so a process clears it only once.
_MANY_FILES = 1000
_large_folders: set[Path] = set()


@contextmanager
def atomic_write(path: str | os.PathLike[str], *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which becomes ``path`` if the block ends well.

    After an error or Ctrl-C nothing is left behind, and an earlier file is untouched::

        with atomic_write("figure.png") as temporary:
            figure.savefig(temporary)

    A library that may hide a failed write must be given the file through `open_checked`. The block may also
    make a folder there. The only folder that is ever replaced is a Zarr named ``.zarr`` that holds one image
    and nothing else.
    """
    path = Path(path)
    check_destination(path, overwrite)
    target = path.resolve()  # write through a symbolic link
    _clear_abandoned(target.parent)
    with _partial(target.parent, path.suffix.lower()) as temporary:
        yield temporary
        if temporary.is_dir():
            check_destination(path, overwrite)
            _move_folder(temporary, target)
            return
        _flush(temporary)
        if overwrite and target.exists():
            shutil.copymode(target, temporary)
        if overwrite or not _link(temporary, target):
            check_destination(path, overwrite)
            temporary.replace(target)


@contextmanager
def open_checked(path: Path) -> Iterator[BinaryIO]:
    """Open a new file for a library to write, and raise at the end if any byte did not reach it.

    Given a real file, NumPy's ``tofile`` and Pillow write to its descriptor and miss an error in the last
    block, and tifffile ignores errors on closing. This stream has no descriptor, and remembers a failure.
    """
    with path.open("wb+", buffering=0) as file:
        stream = _CheckedStream(file)
        try:
            yield cast(BinaryIO, stream)
        finally:
            if stream.failure:
                raise stream.failure


class _CheckedStream(io.RawIOBase):
    def __init__(self, file: io.FileIO) -> None:
        self._file = file
        self.failure: OSError | None = None

    def readable(self) -> bool:
        return True

    writable = seekable = readable

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int | None:
        return self._file.readinto(buffer)

    def write(self, data: Any) -> int:
        content, done = memoryview(data).cast("B"), 0
        try:
            while done < len(content):  # a disk that is nearly full takes a part, and refuses the rest
                done += self._file.write(content[done:])
        except OSError as error:
            self.failure = error
            raise
        return done


def check_destination(path: Path, overwrite: bool) -> None:
    """Raise the ``OSError`` that creating ``path`` would meet."""
    folder = path.resolve().parent
    refuse_loss(path)
    if path.exists() and not path.is_file() and not (path.suffix.lower() == ".zarr" and is_zarr(path)):
        code, cause = errno.EISDIR if path.is_dir() else errno.EINVAL, "Is a folder or a device, not a file"
    elif path.exists() and not overwrite:
        code, cause = errno.EEXIST, "Exists already, and overwrite is off"
    elif not folder.is_dir():
        code, cause = errno.ENOENT, "Its folder does not exist"
    elif not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        code, cause = errno.EACCES, "No permission to write"
    else:
        return
    raise OSError(code, cause, str(path))


def refuse_loss(path: Path, source: Path | None = None) -> None:
    """Raise if ``path`` is a Zarr store that holds more than the one image which would replace it.

    Raise also if it holds a ``source`` of that image, or would replace a part of it.
    """
    if source is not None and path.exists():
        ours, theirs = path.resolve(), source.resolve()
        if ours in theirs.parents or theirs in ours.parents:
            cause = f"Is in one store with {source}, which is read and would lose a part"
            raise FileExistsError(errno.EEXIST, f"{cause}; write to another name", str(path))
    if is_zarr(path) and (others := beside_the_image(path)):
        names = ", ".join(others[:5]) + (f" and {len(others) - 5} more" if others[5:] else "")
        cause = f"Replacing this store would also delete what else it holds ({names}); write to another name"
        raise FileExistsError(errno.EEXIST, cause, str(path))


@contextmanager
def _partial(folder: Path, suffix: str) -> Iterator[Path]:
    """A temporary name, with a locked file beside it. The system frees the lock if the writer is killed."""
    while True:
        lock = folder / f".partial-{uuid.uuid4().hex}.lock"
        temporary = lock.with_suffix(suffix)
        try:
            with lock.open("wb") as file:
                _lock(file, wait=True)
                if lock.exists():  # or else another process cleared it just before it was locked
                    yield temporary
                    return
        finally:
            _remove(temporary)
            _remove(lock)


def _clear_abandoned(folder: Path) -> None:
    """Remove the temporary files that killed processes left in ``folder``."""
    if folder in _large_folders or not os.access(folder, os.R_OK):
        return
    names = os.listdir(folder)  # noqa: PTH208
    if len(names) > _MANY_FILES:
        _large_folders.add(folder)
    for found in filter(None, map(_PARTIAL.fullmatch, names)):
        lock = folder / f"{found[1]}.lock"
        with suppress(OSError):  # it may be another user's, or have gone meanwhile
            if not lock.exists():
                _remove(folder / found[0])
                continue
            with lock.open("rb+") as file:
                if _lock(file, wait=False):
                    _remove(folder / found[0])


def _lock(file: BinaryIO, *, wait: bool) -> bool:
    """Whether the lock was taken. Without locks it never is, so no writer is taken for a killed one."""
    with suppress(ImportError, OSError):
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        return True
    return False


def _move_folder(source: Path, target: Path) -> None:
    """A rename cannot replace a folder, so an earlier one steps aside, and comes back after a failure."""
    for file in filter(Path.is_file, source.rglob("*")):
        _flush(file)
    earlier = target.with_name(f".replaced-{uuid.uuid4().hex}{target.suffix}")
    try:
        if target.exists():
            if target.is_dir():
                shutil.copymode(target, source)
            target.rename(earlier)
        source.rename(target)
    finally:
        if earlier.exists():  # once it is replaced, it takes the temporary name and is removed as such
            earlier.rename(source if target.exists() else target)


def _flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def _link(source: Path, target: Path) -> bool:
    """Unlike a rename, a link cannot replace a file that another process has just made."""
    try:
        target.hardlink_to(source)
    except OSError:  # the name is taken, or this file system has no links
        return False
    return True
