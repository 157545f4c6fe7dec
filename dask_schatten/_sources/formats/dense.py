"""A dense matrix in a store, with any chunking."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..._base.errors import InputError
from ..._kernels.arrays import Buffer
from ..._kernels.blocks import Block, dense_block
from ..._storage.location import Location
from ..base import Cuts, Mapper, ReadBudget, Reader, Source, even_cuts
from .stored import StoredArray, stored_digest

_ZARR_CONCURRENCY = 10  # chunks that zarr decodes at once
_DECODER_BYTES = 3 * 2**20  # a Zstd stream's window and buffers


class DenseSource(Source):
    _flipped = False  # for pickles that lack it

    def __init__(self, array: StoredArray, flipped: bool = False) -> None:
        """If `flipped`, its rows are the stored columns, and `array` has the shape and chunks of the transpose."""
        super().__init__(str(array.location), array.shape, array.dtype)
        self.array, self._flipped = array, flipped
        self._height = min(array.chunks[0], self.shape[0])

    def _slab_rows(self, budget: ReadBudget) -> int:
        rows = budget.dense_slab_rows(self.row_bytes)
        if self.array.streams:
            return rows
        if self._height * self.row_bytes <= 2 * budget.slab_limit:
            return max(1, 2 * rows // self._height) * self._height
        return math.ceil(self._height / math.ceil(self._height * self.row_bytes / (2 * budget.slab_limit)))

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
        return partial(_reader, self.array, self.dtype, self._slab_rows(budget), self._flipped)

    def locations(self) -> list[Location]:
        return [self.array.location]

    def footprint(self, budget: ReadBudget) -> int:
        rows, width = min(self._slab_rows(budget), self.shape[0]), self.array.chunks[1]
        slab, across = rows * self.row_bytes, -(-self.shape[1] // width)
        chunk = self.array.chunks[0] * width * self.array.dtype.itemsize
        converted = 0 if self.array.dtype == self.dtype and not self.array.packed else 2 * slab
        if self.array.streams:
            return (
                slab + converted + across * min(chunk, _DECODER_BYTES) + (slab // across if across > 1 else 0)
            )
        at_once = min(_ZARR_CONCURRENCY, across * -(-rows // self._height))
        return (2 if self.array.location.local else 3) * slab + converted + 2 * at_once * chunk

    def most_tasks(self, budget: ReadBudget) -> int:
        return max(budget.threads, -(-self.shape[0] // self._height))

    def amplification(self, budget: ReadBudget, tasks: int) -> float:
        sharing = max(1.0, tasks * self._height / self.shape[0])
        if self.array.streams:
            return (1 + sharing) / 2
        return max(sharing, self._height / self._slab_rows(budget))

    def fingerprint(self) -> str:
        return f"{stored_digest(self.array.location)} {self.array.view}"

    def transposed(self) -> Source:
        a = self.array
        a = replace(a, shape=a.shape[::-1], chunks=a.chunks[::-1], streams=False, view=f"{a.view} transposed")
        return DenseSource(a, not self._flipped)


def _reader(array: StoredArray, dtype: np.dtype, slab_rows: int, flipped: bool) -> Reader:
    rows, buffer = array.open(), Buffer()

    def blocks(start: int, stop: int, reuse: bool) -> Iterator[Block]:
        step = slab_rows
        if array.streams:
            step = math.ceil((stop - start) / math.ceil((stop - start) / step))  # no small last slab
        for first in range(start, stop, step):
            last = min(first + step, stop)
            values = (
                rows.read_columns(first, last).T
                if flipped
                else rows.read(first, last, buffer if reuse else None)
            )
            if values.shape != (last - first, array.shape[1]):
                raise InputError(f"{array.location} changed shape while it was read; run again")
            if last < stop and not flipped:
                rows.expect(last, min(last + step, stop))
            yield dense_block(first, values, dtype)

    return Reader(blocks, rows)
