"""Keeping a solve's temporaries cheap on a CPU.

glibc maps fresh pages for every block above 32 MiB, and hands the top of its heap back to the system as soon
as that is free. Each step of a solve would then pay for its memory anew, which takes as long as the
arithmetic. Other C libraries, and a glibc that the user has tuned through the environment, are left alone.
"""

import ctypes
import functools
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor

# The parameters of mallopt(3), and the values to which glibc's own limits can grow.
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4
_USUAL = {_TRIM_THRESHOLD: 2**26, _MMAP_THRESHOLD: 2**25, _MMAP_MAX: 2**16}
_KEEP_ALL = {_TRIM_THRESHOLD: -1, _MMAP_MAX: 0}
# The bytes of an array from which a step's temporaries outgrow those limits.
_LARGE = 2**21

_lock, _solves = threading.Lock(), 0


@functools.cache
def _glibc() -> ctypes.CDLL | None:
    tuned = any(f"MALLOC_{name}_" in os.environ for name in ("TRIM_THRESHOLD", "MMAP_THRESHOLD", "MMAP_MAX"))
    if tuned or "glibc.malloc" in os.environ.get("GLIBC_TUNABLES", "") or platform.libc_ver()[0] != "glibc":
        return None
    _set(library := ctypes.CDLL(None), _USUAL)
    return library


def _set(library: ctypes.CDLL, values: dict[int, int]) -> None:
    for parameter, value in values.items():
        library.mallopt(parameter, value)


@contextmanager
def reusing_memory(x: Tensor) -> Iterator[None]:
    """Within this, arrays like ``x`` take the memory of those that were freed. Afterwards it is returned."""
    global _solves
    if not x.is_cpu or (library := _glibc()) is None or x.nbytes < _LARGE:
        yield
        return
    with _lock:
        _solves += 1
        _set(library, _KEEP_ALL)
    try:
        yield
    finally:
        with _lock:
            _solves -= 1
            if not _solves:
                _set(library, _USUAL)
                library.malloc_trim(_USUAL[_TRIM_THRESHOLD])
