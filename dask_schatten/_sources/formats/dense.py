"""A dense matrix in a store, with any chunking."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..._kernels.arrays import Buffer
from ..._kernels.blocks import Block, DenseBlock, dense_block
from ..._storage.location import Location
from ..base import DENSE_SLAB_BYTES, Cuts, Mapper, ReadBudget, Reader, Scanner, Source, even_cuts
from ..scanned import Turned
from .stored import StoredArray, stored_digest

_ZARR_CONCURRENCY = 10  # chunks that zarr decodes at once
_DECODER_BYTES = 3 * 2**20  # a Zstd stream's window and buffers


class DenseSource(Source):
    def __init__(self, array: StoredArray) -> None:
        super().__init__(str(array.location), array.shape, array.dtype)
        self.array, self._height = array, min(array.chunks[0], self.shape[0])

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if vars(self).pop("_flipped", False):  # how release 0.3.0 pickled a transpose
            a = self.array
            a = replace(
                a, shape=a.shape[::-1], chunks=a.chunks[::-1], view=a.view.removesuffix(" transposed")
            )
            vars(self).update(inner=DenseSource(a), _view=self.array.view)
            self.__class__ = _Transposed  # type: ignore[assignment]

    def _slab_rows(self, budget: ReadBudget) -> int:
        return _slab_rows(self.array, budget, self.row_bytes)

    def cuts(self, budget: ReadBudget, mapper: Mapper) -> Cuts:
        m, weight = self.shape[0], self.row_bytes + budget.row_overhead
        step = max(1, budget.piece_bytes // weight // self._height) * self._height
        if m <= self._height * (budget.threads - 1) or step * weight > 4 * budget.slab_limit:
            # Chunks too tall to keep every thread busy, or to be a task's share, are cut inside.
            step = min(
                step, max(self._slab_rows(budget), budget.piece_bytes // weight), -(-m // budget.threads)
            )
        return even_cuts(m, step, weight)

    def opener(self, budget: ReadBudget) -> Callable[..., Reader]:
        return partial(_reader, self.array, self.dtype, self._slab_rows(budget))

    def locations(self) -> list[Location]:
        return [self.array.location]

    def footprint(self, budget: ReadBudget) -> int:
        return self._footprint(self._slab_rows(budget), self.shape[1])

    def _footprint(self, rows: int, columns: int) -> int:
        rows, width = min(rows, self.shape[0]), self.array.chunks[1]
        slab, across = rows * columns * self.dtype.itemsize, -(-columns // width)
        chunk = self.array.chunks[0] * width * self.array.dtype.itemsize
        besides = 0 if self.array.dtype == self.dtype and not self.array.packed else 2 * slab
        besides += self.array.buffers
        if self.array.streams:
            return (
                slab + besides + across * min(chunk, _DECODER_BYTES) + (slab // across if across > 1 else 0)
            )
        at_once = min(_ZARR_CONCURRENCY, across * -(-rows // self._height))
        return (2 if self.array.location.local else 3) * slab + besides + 2 * at_once * chunk

    def most_tasks(self, budget: ReadBudget) -> int:
        return max(budget.threads, -(-self.shape[0] // self._height))

    def amplification(self, budget: ReadBudget, tasks: int) -> float:
        sharing = max(1.0, tasks * self._height / self.shape[0])
        if self.array.streams:
            return (1 + sharing) / 2
        return max(sharing, self._height / self._slab_rows(budget))

    def fingerprint(self) -> str:
        return f"{stored_digest(self.array.location)} {self.array.view}"

    @property
    def grain(self) -> int:
        return _hull(self.array, 1)

    def _hull(self, width: int) -> int:
        return _hull(self.array, width)

    def scanner(self, budget: ReadBudget) -> Scanner:
        return partial(_scan, self.array, self.dtype, budget)

    def scan_cost(self, budget: ReadBudget, width: int) -> tuple[int, float]:
        rows, hull = _strip_rows(self.array, self.dtype, budget, width), self._hull(width)
        again = 1 if self.array.streams else -(-self._height // rows)
        return self._footprint(rows, hull), self.shape[0] * hull * self.dtype.itemsize * again

    def _turned_view(self) -> str:
        return f"{self.array.view} transposed"

    def transposed(self) -> Source:
        return _Transposed(self, self._turned_view())


class _Transposed(Turned):
    def __init__(self, inner: DenseSource, view: str) -> None:
        super().__init__(inner)
        self._view = view

    def fingerprint(self) -> str:
        return f"{stored_digest(self.locations()[0])} {self._view}"


def _slab_rows(array: StoredArray, budget: ReadBudget, row_bytes: int) -> int:
    rows, height = budget.dense_slab_rows(row_bytes), min(array.chunks[0], array.shape[0])
    if array.streams:
        return rows
    if height * row_bytes <= 2 * budget.slab_limit:
        return max(1, 2 * rows // height) * height
    return math.ceil(height / math.ceil(height * row_bytes / (2 * budget.slab_limit)))


def _hull(array: StoredArray, width: int) -> int:
    """The columns that are decoded for a band of this width."""
    n = array.shape[1]
    return min(n, width + -width % (array.grain or n))


def _strip_rows(array: StoredArray, dtype: np.dtype, budget: ReadBudget, width: int) -> int:
    """All of them if the band is small, so that it needs no tiles. A stream's strips stay in the cache."""
    m, row_bytes = array.shape[0], _hull(array, width) * dtype.itemsize
    if m * row_bytes <= min(budget.slab_limit, 2 * budget.piece_bytes):
        return m
    if array.streams:
        return max(1, min(DENSE_SLAB_BYTES, budget.slab_limit) // row_bytes)
    return _slab_rows(array, budget, row_bytes)


def _changed(array: StoredArray) -> InputError:
    return InputError(f"{array.location} changed shape while it was read; run again")


def _scan(array: StoredArray, dtype: np.dtype, budget: ReadBudget, first: int, last: int) -> Iterator[Block]:
    """Its blocks have the stored dtype."""
    rows, start = range(0, array.shape[0], _strip_rows(array, dtype, budget, last - first)), 0
    with closing(array.open()) as reader:
        for values in reader.strips(rows, slice(first, last)):
            if values.shape[1] != last - first or start + len(values) > rows.stop:
                raise _changed(array)
            yield DenseBlock(start, values)
            start += len(values)
    if start != rows.stop:
        raise _changed(array)


def _reader(array: StoredArray, dtype: np.dtype, slab_rows: int) -> Reader:
    rows, buffer = array.open(), Buffer()

    def blocks(start: int, stop: int, reuse: bool) -> Iterator[Block]:
        step = slab_rows
        if array.streams:
            step = math.ceil((stop - start) / math.ceil((stop - start) / step))  # no small last slab
        for first in range(start, stop, step):
            last = min(first + step, stop)
            values = rows.read(first, last, buffer if reuse else None)
            if values.shape != (last - first, array.shape[1]):
                raise _changed(array)
            if last < stop:
                rows.expect(last, min(last + step, stop))
            yield dense_block(first, values, dtype)

    return Reader(blocks, rows)
