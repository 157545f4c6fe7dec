"""A file in an object store, for a library that seeks and reads. It fetches little at random, and much in a run."""

from __future__ import annotations

import functools
import io
import uuid
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from typing import Any

from .._base.errors import InputError
from .files import read_bytes
from .location import Location

_LEAST, _MOST = 2**16, 2**22  # bytes in a request
_AHEAD = 3 * _MOST
_TAIL = 7 * _LEAST
HELD_BYTES = _AHEAD + 3 * _MOST


@dataclass(frozen=True)
class _Version:
    """Equal for the same bytes."""

    location: Location = field(compare=False)
    url: str
    size: int
    mark: str


@functools.lru_cache(256)
def _block(file: _Version, start: int, stop: int) -> bytes | None:
    """These hold a file's indexes, which every opening needs again."""
    return read_bytes(file.location, start, stop)


@dataclass(eq=False)
class _Extent:
    start: int
    stop: int
    data: Future[bytes | None]
    run: int  # where the reading that led to it began


class RemoteFile(io.RawIOBase):
    """A run is fetched as far ahead as half of what has been read of it, so little is fetched in vain."""

    def __init__(self, location: Location, info: Mapping[str, Any]) -> None:
        self._location, self._size, self._position = location, info["size"], 0
        mark = next((info[key] for key in ("ETag", "etag", "generation") if info.get(key)), uuid.uuid4())
        self._version = _Version(location, location.url, self._size, str(mark))
        self._extents: list[_Extent] = []  # the last used last
        self._pool = ThreadPoolExecutor(4, "schatten-read-ahead")

    def fetch_ends(self) -> None:
        """Have its first and last bytes at hand, where most of an HDF5 file's indexes are.

        h5py reads under one lock for all files, so what it has to ask for does not overlap with other threads.
        """
        starts = {0, *range(max(0, self._size - _TAIL) // _LEAST * _LEAST, self._size, _LEAST)}
        wait([self._fetch(start, 1, start).data for start in starts])

    def readable(self) -> bool:
        return True

    seekable = readable

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
        self._extents = []
        super().close()

    def readinto(self, buffer: Any) -> int:
        out, first = memoryview(buffer).cast("B"), self._position
        last = min(self._size, first + len(out))
        while (at := self._position) < last:
            extent = self._holding(at) or self._fetch(at, last - at, self._run_before(at))
            self._extents.append(self._extents.pop(self._extents.index(extent)))
            self._look_ahead(extent, last)
            try:
                data = extent.data.result()
            except Exception:
                self._extents = []  # so that another try asks again
                raise
            if data is None or len(data) != extent.stop - extent.start:
                raise InputError(f"{self._location} changed while it was read; run again")
            self._position = stop = min(last, extent.stop)
            out[at - first : stop - first] = memoryview(data)[at - extent.start : stop - extent.start]
        return self._position - first

    def _holding(self, position: int) -> _Extent | None:
        return next((e for e in reversed(self._extents) if e.start <= position < e.stop), None)

    def _run_before(self, position: int) -> int:
        return next((e.run for e in reversed(self._extents) if 0 <= position - e.stop < _LEAST), position)

    def _look_ahead(self, extent: _Extent, wanted: int) -> None:
        further = wanted + (wanted - extent.run) // 2
        reach, end = min(further, self._position + _AHEAD, self._size), extent.stop
        while end < reach:
            end = (self._holding(end) or self._fetch(end, further - end, extent.run)).stop

    def _fetch(self, start: int, count: int, run: int) -> _Extent:
        while sum(e.stop - e.start for e in self._extents) > HELD_BYTES - _MOST:
            del self._extents[0]
        size = min(_MOST, max(count, (start - run) // 4))
        if size <= _LEAST:
            start -= start % _LEAST
            stop = min(start + _LEAST, self._size)
            data = self._pool.submit(_block, self._version, start, stop)
        else:
            stop = min(start + size, self._size, *(e.start for e in self._extents if e.start > start))
            data = self._pool.submit(read_bytes, self._location, start, stop)
        self._extents.append(_Extent(start, stop, data, run))
        return self._extents[-1]
