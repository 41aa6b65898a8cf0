"""Running tiles here or on a Dask cluster, with a record on disk of those that are done."""

import json
import queue
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from .. import io
from ..errors import warn

Outcome = TypeVar("Outcome")

_PATIENCE = 3.0  # the seconds after which a cluster without workers is named


class Ledger:
    """The folder in which a job's output grows, beside a mark for each finished tile.

    Args:
        destination: where the output goes once it is whole. Until then it is in ``NAME.partial``.
        job: describes the job. Unfinished work is resumed only by an equal description.
        overwrite: discard the unfinished work of another job.
    """

    def __init__(self, destination: Path, job: Mapping[str, Any], overwrite: bool) -> None:
        self.destination, self.folder = destination, destination.with_name(destination.name + ".partial")
        self.output, self._done, record = (self.folder / name for name in ("output.zarr", "done", "job.json"))
        self._record, self._text = record, json.dumps(job, sort_keys=True)
        self.resumed = record.is_file() and record.read_text() == self._text
        if not self.resumed and self.folder.exists():
            if record.is_file() and not overwrite:
                raise FileExistsError(
                    f"{self.folder} holds the unfinished work of another job; overwrite=True drops it"
                )
            if {path.name for path in self.folder.iterdir() if ".partial-" not in path.name} - {
                "output.zarr",
                "done",
                "job.json",
            }:
                raise FileExistsError(f"{self.folder} is in the way, and is not the work of a job")
            shutil.rmtree(self.folder)
        self._done.mkdir(parents=True, exist_ok=True)

    def begin(self) -> None:
        """Note that the empty output exists, so that a later run may add to it."""
        _write(self._record, self._text)

    def finished(self) -> dict[str, Any]:
        """The tiles that are done, each with its note, or with ``None`` if its mark is empty."""
        return {path.name: json.loads(path.read_text() or "null") for path in self._done.glob("[0-9]*")}

    def mark(self, name: str, note: Any) -> None:
        """Record that a tile is written, with what the end of the job needs to know of it."""
        _write(self._done / name, json.dumps(note))

    def close(self) -> None:
        """Move the output to its destination, replacing what is there."""
        if self.destination.exists():
            self.destination.rename(self.folder / "replaced")
        self.output.rename(self.destination)
        shutil.rmtree(self.folder)


def _write(path: Path, text: str) -> None:
    with io.atomic_write(path, overwrite=True) as temporary:
        temporary.write_text(text)


@contextmanager
def connected(scheduler: str | None) -> Iterator[Any]:
    """Yield a client of the Dask ``scheduler``, or ``None`` if there is no address."""
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError("a scheduler needs Dask: pip install dask distributed") from error
    with Client(scheduler, timeout=20, set_as_default=False) as client:
        with suppress(TimeoutError):
            client.wait_for_workers(1, timeout=_PATIENCE)
        _check_workers(client)
        yield client


def each(
    work: Callable[[Any], Outcome], items: Mapping[str, Any], client: Any
) -> Iterator[tuple[str, Outcome]]:
    """Yield each item's name and ``work(item)`` as they finish, here or on the workers of ``client``.

    Dask runs an item again if its worker dies, so ``work`` must be safe to repeat.
    """
    if client is None:
        yield from ((name, work(item)) for name, item in items.items())
        return
    futures = dict(zip(client.map(work, list(items.values()), pure=False), items, strict=True))
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(finished.put)
    staffed = bool(client.nthreads())
    while futures:
        try:
            future = finished.get(timeout=_PATIENCE)
        except queue.Empty:
            staffed = _check_workers(client) if staffed else bool(client.nthreads())
        else:
            staffed = True
            yield futures.pop(future), future.result()


def _check_workers(client: Any) -> bool:
    """Whether there are any. If not the job still waits, since a cluster may start them only on demand."""
    if not (found := bool(client.nthreads())):
        address = client.scheduler.address
        warn(f"the scheduler at {address} has no workers; waiting for one, such as: dask worker {address}")
    return found
