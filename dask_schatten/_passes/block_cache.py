"""What a job keeps in each worker process between its tasks: prepared blocks, while they fit.

Dask does not see the blocks, so it never spills them. Those that do not fit are read again or, where
that is dear, staged on the worker's disk. The cache lives only as long as a future of the job refers
to it, so it is freed even when the driver dies. If Dask spills that future, the cache is simply emptied.
"""

from __future__ import annotations

import math
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from .._kernels.arrays import Buffer
from .._kernels.blocks import Block
from .staging import Stage, Staged

_lock = threading.RLock()
_caches: weakref.WeakValueDictionary[str, BlockCache] = weakref.WeakValueDictionary()
_running: dict[str, int] = {}
_cancelled: dict[str, None] = {}


@dataclass(frozen=True)
class Room:
    """What a worker may keep, in bytes. `weight` is its share of the pieces' sizes, which are only estimates."""

    memory: int = 0
    disk: int = 0
    weight: int = 0

    def __bool__(self) -> bool:
        return bool(self.memory or self.disk)


Read = Callable[[int, int, bool], Iterator[Block]]  # a reader's `blocks`


class BlockCache:
    def __init__(self, job: str, room: Room) -> None:
        self.job, self.room, self._free = job, room, room.memory
        self.pieces: dict[int, list[Block]] = {}
        self.staged: dict[int, list[Staged]] = {}
        self._stage: Stage | None = None
        self._estimated = self._taken = 0  # by the pieces read so far

    def __reduce__(self) -> tuple[Any, ...]:
        return open_cache, (self.job, Room())

    def clear(self) -> None:
        with _lock:
            self.room, self._free, self.pieces, self.staged, self._stage = Room(), 0, {}, {}, None

    def reserve(self, nbytes: int) -> bool:
        with _lock:
            fits = nbytes <= self._free
            self._free -= nbytes if fits else 0
            return fits

    def blocks(self, start: int, stop: int, size: int, read: Read, buffer: Buffer) -> Iterator[Block]:
        """A piece's blocks: from memory, from the disk into `buffer`, or else from `read`."""
        if (kept := self.pieces.get(start)) is not None:
            yield from kept
        elif start not in self.staged:
            yield from self._first_read(start, stop, size, read)
        else:
            reached = start
            for block in self._stage.read(self.staged.get(start, []), buffer) if self._stage else ():
                reached = block.start + block.shape[0]
                yield block
            if reached < stop:
                self.staged.pop(start, None)
                yield from read(reached, stop, True)

    def _first_read(self, start: int, stop: int, size: int, read: Read) -> Iterator[Block]:
        ratio = self._taken / self._estimated if self._estimated else 1.0
        expected = math.ceil(ratio * size)
        # If not all will fit, the memory serves as well as the system's cache of the file.
        overflows = self._estimated and ratio * self.room.weight > 1.05 * self.room.memory
        keep = not (overflows and self._open_stage()) and self.reserve(expected)
        stage = None if keep else self._open_stage()
        kept, staged, taken = [], [], 0
        try:
            for block in read(start, stop, not keep):
                taken += block.nbytes
                if keep:
                    kept.append(block)
                elif stage and (place := stage.write(block)):
                    staged.append(place)
                else:
                    stage = None
                yield block
        except BaseException:  # a traceback keeps this frame, and must not keep the blocks or the file
            del kept, stage
            raise
        with _lock:
            self._estimated, self._taken = self._estimated + size, self._taken + taken
            if keep and self.room:
                self._free += expected
                if self.reserve(taken):
                    self.pieces[start] = kept
            elif stage and self.room:
                self.staged[start] = staged

    def _open_stage(self) -> Stage | None:
        with _lock:
            if self._stage is None and self.room.disk:
                self._stage = Stage(self.room.disk)
            return self._stage if self._stage and self._stage.open else None


def open_cache(job: str, room: Room) -> BlockCache:
    with _lock:
        cache = _caches.get(job)
        if cache is None or (room and not cache.room):  # a retiring worker hands on an empty one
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
            cache.clear()
        return _running.get(job, 0)
