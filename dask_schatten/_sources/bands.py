"""A band of a matrix's columns, gathered in one scan of its rows and given back as rows of the transpose.

What does not fit in memory goes to the worker's disk in *runs*: the band's part of some consecutive rows,
laid out so that any few columns of it lie together.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from .._kernels.arrays import Buffer, aligned_empty
from .._kernels.blocks import Block, DenseBlock, SparseBlock
from .._kernels.turn import turn
from .._storage.scratch import DiskFailed, Scratch
from .base import ReadBudget, sparse_cuts

_RUN_BYTES, _TILE_BYTES = 2**28, 2**26  # the most that is written, and read, at a time


@dataclass(frozen=True)
class Band:
    """Rows start to stop of a transpose that has so many `columns`."""

    start: int
    stop: int
    columns: int
    dtype: np.dtype
    budget: ReadBudget
    compiled: bool

    @property
    def rows(self) -> int:
        return self.stop - self.start

    @property
    def row_bytes(self) -> int:
        return self.columns * self.dtype.itemsize

    @property
    def slab_rows(self) -> int:
        """All slabs are nearly equal."""
        return -(-self.rows // -(-self.rows // self.budget.dense_slab_rows(self.row_bytes)))

    def slabs(self, start: int, values: np.ndarray, buffer: Buffer | None) -> Iterator[Block]:
        """Some whole columns of the input, as blocks."""
        for first in range(0, values.shape[1], self.slab_rows):
            part = values[:, first : first + self.slab_rows]
            out = (buffer.take if buffer else aligned_empty)(part.shape[::-1], self.dtype)
            yield DenseBlock(start + first, turn(part, out, self.compiled))


def _deal(values: np.ndarray, row: int, tiles: np.ndarray, last: np.ndarray) -> None:
    """Put these rows into tiles that stand side by side, of which the `last` may be narrower."""
    (count, _, width), rows = tiles.shape, slice(row, row + len(values))
    tiles[:, rows] = values[:, : count * width].reshape(len(values), count, width).swapaxes(0, 1)
    last[rows] = values[:, count * width :]


def dense_in_memory(band: Band, strips: Iterable[Any], buffer: Buffer | None) -> Iterator[Block]:
    """Each tile is transposed into the memory of the one before it, so the band is held only once."""
    m, width, slots = band.columns, band.slab_rows, None
    count = -(-band.rows // width)
    for strip in strips:
        if strip.shape[0] == m:
            yield from band.slabs(band.start, strip.values, buffer)
            continue
        if slots is None:
            slots = aligned_empty((count, m, width), band.dtype)
            last = aligned_empty((m, band.rows - (count - 1) * width), band.dtype)
        _deal(strip.values, strip.start, slots[1:], last)
    for i, tile in enumerate([*slots[1:], last]) if slots is not None else ():
        out = slots[i].reshape(width, m)[: tile.shape[1]]  # type: ignore[index]
        yield DenseBlock(band.start + i * width, turn(tile, out, band.compiled))


class DenseRuns:
    """A dense band on the disk. Each run is its tiles, one after another."""

    def __init__(self, band: Band, strips: Iterable[Any], file: Scratch) -> None:
        self.band, self._file, room = band, file, band.budget.band_room
        slabs = min(_TILE_BYTES, room // 2) // (band.slab_rows * band.row_bytes)
        self._width = width = band.slab_rows * max(1, slabs)
        self._height = max(1, min(_RUN_BYTES, room) // (band.rows * band.dtype.itemsize))
        count, buffer = (band.rows - 1) // width, Buffer()
        for strip in strips:
            values, row = strip.values, strip.start
            while len(values):
                inside = row % self._height
                height = min(self._height, band.columns - (row - inside))
                run = buffer.take((height * band.rows,), band.dtype)
                tiles, last = np.split(run, [count * height * width])
                part, values = values[: height - inside], values[height - inside :]
                _deal(part, inside, tiles.reshape(count, height, width), last.reshape(height, -1))
                row += len(part)
                if inside + len(part) == height:
                    file.append(run)

    def blocks(self, start: int, stop: int, buffer: Buffer | None) -> Iterator[Block]:
        band, tiles = self.band, Buffer()
        for first in range(start - (start - band.start) % self._width, stop, self._width):
            tile = tiles.take((band.columns, min(self._width, band.stop - first)), band.dtype)
            for row in range(0, band.columns, self._height):
                part = tile[row : row + self._height]
                self._file.fill(part, (row * band.rows + len(part) * (first - band.start)) * tile.itemsize)
            yield from band.slabs(max(start, first), tile[:, max(0, start - first) : stop - first], buffer)


class TooWide(Exception):
    """There is no room for a sparse band. About so many of its first `rows` should fit."""

    def __init__(self, rows: int) -> None:
        self.rows = rows


@dataclass(frozen=True)
class _Stored:
    """A vector in a file, which can be sliced."""

    file: Scratch
    position: int
    dtype: np.dtype

    def __getitem__(self, span: slice) -> np.ndarray:
        out = np.empty(span.stop - span.start, self.dtype)
        return self.file.fill(out, self.position + span.start * out.itemsize)


class SparseRuns:
    """A sparse band. Each run is a CSR matrix of all its rows, with the entries in some of its columns."""

    def __init__(self, band: Band, strips: Iterable[Any], file: Scratch, in_memory: bool) -> None:
        """With `in_memory`, runs go to the file only when the memory is full."""
        from .._kernels.compiled_turn import count

        self.band, self._file, room = band, file, band.budget.band_room
        self._spare = room // 2 * in_memory if band.rows > 1 else 2**62
        self._runs: list[list[Any]] = []
        self._counts, counts = np.zeros(band.rows, np.int64), np.zeros(band.rows, np.int64)
        # Small runs are made in the processor's cache, but each has a pointer for every row.
        enough, waiting, held = min(room // 4, max(2**23, 64 * band.rows)), [], 0
        for strip in strips:
            count(strip.indices, counts)
            waiting.append(strip)
            held, reached = held + strip.nbytes, strip.start + strip.shape[0]
            if held >= enough or reached == band.columns:
                try:
                    self._add(waiting, counts)
                except DiskFailed:
                    totals = self._counts.cumsum()
                    fitting = int(np.searchsorted(totals, 0.6 * totals[-1] * reached / band.columns))
                    raise TooWide(max(1, min(fitting, band.rows * 3 // 4))) from None
                waiting, held, counts[:] = [], 0, 0

    def _add(self, strips: list[SparseBlock], counts: np.ndarray) -> None:
        from .._kernels.compiled_turn import deal

        self._counts += counts
        indptr, values, indices = _empty_rows(counts, self.band.dtype)
        ends = indptr[:-1].copy()
        for strip in strips:
            deal(strip.values, strip.indices, strip.indptr, strip.start, ends, values, indices)
        run: list[Any] = [indptr, values, indices]
        self._spare -= sum(array.nbytes for array in run)
        self._runs.append(
            run if self._spare >= 0 else [_Stored(self._file, self._file.append(a), a.dtype) for a in run]
        )

    def blocks(self, start: int, stop: int, buffer: Buffer | None) -> Iterator[Block]:
        from .._kernels.compiled_turn import extend

        band, budget = self.band, self.band.budget
        counts = self._counts[start - band.start : stop - band.start]
        cuts = sparse_cuts(
            np.append(0, counts.cumsum()), band.dtype, budget.row_overhead, budget.sparse_slab_bytes
        )
        for first, last in pairwise((cuts.bounds + start - band.start).tolist()):
            indptr, values, indices = _empty_rows(self._counts[first:last], band.dtype)
            ends = indptr[:-1].copy()
            for pointers, *entries in self._runs:
                own = pointers[first : last + 1]
                extend(
                    *(vector[int(own[0]) : int(own[-1])] for vector in entries), own, ends, values, indices
                )
            yield SparseBlock(band.start + first, values, indices, indptr, band.columns)


def _empty_rows(counts: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    indptr = np.append(0, counts.cumsum())
    return indptr, aligned_empty((int(indptr[-1]),), dtype), aligned_empty((int(indptr[-1]),), np.int32)
