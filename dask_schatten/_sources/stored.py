"""An array in a file or store, as the dense and sparse sources see it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from .._kernels.arrays import Buffer
from .._storage.location import Location
from .._storage.rows import open_rows, streaming_layout


class RowAccess(Protocol):
    def read(self, start: int, stop: int, buffer: Buffer | None = None) -> np.ndarray: ...

    def read_columns(self, start: int, stop: int) -> np.ndarray: ...

    def expect(self, start: int, stop: int) -> None: ...

    def close(self) -> None: ...


@dataclass(frozen=True)
class StoredArray:
    """Metadata, and a way to reopen the array.

    Workers reopen by location because a pickled Zarr array whose path they cannot see reads as zeros.
    """

    location: Location
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]
    streams: bool  # whether part of a chunk can be read without decoding all of it
    open: Callable[[], RowAccess]


def zarr_array(array: Any, location: Location, strict: bool) -> StoredArray:
    streams = streaming_layout(array, location) is not None
    reopen = partial(open_rows, location, strict)
    return StoredArray(location, array.shape, np.dtype(array.dtype), array.chunks, streams, reopen)


class ChunkedVector:
    """Reads consecutive ranges of a 1-D array, decoding each chunk once though ranges share chunks."""

    def __init__(self, array: StoredArray) -> None:
        self._array, self._rows, self._buffer = array, array.open(), Buffer()
        self._held, self._first = np.empty(0, array.dtype), 0

    def read(self, start: int, stop: int, reuse: bool = False, ahead: int = 0) -> np.ndarray:
        """Entries start to stop. `ahead`, if past `stop`, is where the next read will end."""
        if self._array.streams or start == stop:
            return self._rows.read(start, stop, self._buffer if reuse else None)
        end = self._first + len(self._held)
        if not self._first <= start <= end:
            self._held, self._first = self._held[:0], start
            end = start
        held = self._held[start - self._first :]
        if stop > end:
            fresh = self._rows.read(end, self._round_up(stop))
            held, end = np.concatenate([held, fresh]) if len(held) else fresh, end + len(fresh)
        if ahead > end:
            self._rows.expect(end, self._round_up(ahead))
        self._held, self._first = held[stop - start :], stop
        return held[: stop - start] if reuse else held[: stop - start].copy()

    def _round_up(self, position: int) -> int:
        size = self._array.chunks[0]
        return min(-(-position // size) * size, self._array.shape[0])

    def close(self) -> None:
        self._rows.close()
