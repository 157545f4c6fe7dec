"""What a job keeps in each worker process between its tasks: decoded blocks, while they fit.

Dask does not see the blocks, so it never writes them to disk; reading them again from the store is
cheaper. The cache lives only as long as a future of the job refers to it, so it is freed even when
the driver dies. If Dask spills that future, the cache is simply emptied.
"""

from __future__ import annotations

import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .._kernels.blocks import Block

_lock = threading.RLock()
_caches: weakref.WeakValueDictionary[str, BlockCache] = weakref.WeakValueDictionary()
_running: dict[str, int] = {}
_cancelled: dict[str, None] = {}


class BlockCache:
    def __init__(self, job: str, room: int) -> None:
        self.job, self.room = job, room
        self.pieces: dict[int, list[Block]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return open_cache, (self.job, 0)

    def reserve(self, nbytes: int) -> bool:
        with _lock:
            fits = nbytes <= self.room
            self.room -= nbytes if fits else 0
            return fits


def open_cache(job: str, room: int) -> BlockCache:
    with _lock:
        cache = _caches.get(job)
        if cache is None:
            cache = _caches[job] = BlockCache(job, room)
        return cache


def find_cache(job: str) -> BlockCache | None:
    return _caches.get(job)


class Cancelled(Exception):
    """The job was given up; nobody waits for this task."""


@contextmanager
def running(job: str) -> Iterator[None]:
    with _lock:
        check_wanted(job)
        _running[job] = _running.get(job, 0) + 1
    try:
        yield
    finally:
        with _lock:
            _running[job] -= 1
            if not _running[job]:
                del _running[job]


def check_wanted(job: str) -> None:
    if job in _cancelled:
        raise Cancelled


def cancel(job: str) -> int:
    """Make the job's tasks stop at their next block, and return how many are still running."""
    with _lock:
        _cancelled[job] = None
        if len(_cancelled) > 1000:
            del _cancelled[next(iter(_cancelled))]
        if cache := _caches.get(job):
            cache.pieces, cache.room = {}, 0
        return _running.get(job, 0)
