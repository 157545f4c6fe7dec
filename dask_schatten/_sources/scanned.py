"""The transpose of any source, or its rows in another order, by reading all of it for each piece."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._kernels.prepare import take_rows
from .._storage.location import Location
from .band_reading import Shelf, as_sparse, band_reader
from .bands import Band
from .base import COMPILER_BYTES, Cuts, Mapper, ReadBudget, Reader, Source, block_of, even_cuts, sparse_cuts

_BINS = 2**16  # the most groups of rows in which the entries of a sparse transpose are counted


class _Scanning(Source):
    def __init__(self, inner: Source, shape: tuple[int, int]) -> None:
        sparse = inner.sparse and not inner.offset_rank
        super().__init__(inner.name, shape, inner.dtype, sparse, inner.nnz if sparse else None)
        self.inner, self.shipped, self.graph_backed = inner, inner.shipped, inner.graph_backed
        self.cacheable, self.passes_spent = not inner.graph_backed, inner.passes_spent

    def inputs(self, start: int, stop: int) -> list[Any]:
        return self.inner.inputs(0, self.inner.shape[0])

    def graph(self) -> Mapping[Any, Any]:
        return self.inner.graph()

    def locations(self) -> list[Location]:
        return self.inner.locations()

    def parts(self) -> Sequence[Source]:
        return (self.inner,)

    def fingerprint(self) -> str:
        return self.inner.fingerprint() + type(self).__name__


class Reordered(_Scanning):
    """Row i is the inner row `order[i]`. The inner fingerprint has to tell the order."""

    def __init__(self, inner: Source, order: np.ndarray) -> None:
        super().__init__(inner, inner.shape)
        self._order = order

    def _height(self, budget: ReadBudget) -> int:
        return max(1, budget.slab_limit // (self.row_bytes + budget.row_overhead))

    def cuts(self, budget: ReadBudget, mapper: Mapper) -> Cuts:
        return even_cuts(self.shape[0], self._height(budget), self.row_bytes + budget.row_overhead)

    def footprint(self, budget: ReadBudget) -> int:
        whole = self.inner.nbytes * self.graph_backed
        return self.inner.footprint(budget) + 3 * min(budget.slab_limit, self.nbytes) + whole

    def most_tasks(self, budget: ReadBudget) -> int:
        """Where the input is an argument, each task would hold all of it."""
        return 1 if self.shipped or self.graph_backed else -(-self.shape[0] // self._height(budget))

    def amplification(self, budget: ReadBudget, tasks: int) -> float:
        read = self.inner.nbytes * self.inner.amplification(budget, 1)
        return -(-self.shape[0] // self._height(budget)) * read / self.nbytes

    def opener(self, budget: ReadBudget) -> Callable[..., Reader]:
        return partial(_reordered, self.inner.opener(budget), self._order, self.sparse, self._height(budget))

    def transposed(self) -> Source:
        return Turned(self)


class Turned(_Scanning):
    """Each piece is a band of the inner columns, and costs one scan of the inner rows.

    So there is a piece for each thread, unless the inner source can read narrower bands without waste.
    """

    def __init__(self, inner: Source) -> None:
        super().__init__(inner, inner.shape[::-1])
        self.by_columns = None if inner.by_columns is None else not inner.by_columns

    @property
    def _passed_whole(self) -> bool:
        """Whether the input is an argument, of which each task would hold all."""
        return bool(self.inner.shipped_bytes) or self.graph_backed

    def _height(self, budget: ReadBudget) -> int:
        """Of a piece; for sparse data, on average."""
        m, weight, grain = self.shape[0], self.row_bytes + budget.row_overhead, self.inner.grain
        threads = 1 if self._passed_whole else min(budget.threads, -(-m * weight // budget.piece_bytes))
        # A task's panel has to fit beside its band.
        share = 1.5 * budget.row_overhead if budget.band_bytes else weight
        share *= self.sparse or not budget.long_pieces
        height = -(-m // (threads * max(1, math.ceil(m * share / budget.band_room / threads))))
        if grain >= height:
            return height
        return max(1, min(height, budget.piece_bytes // weight) // grain) * grain

    def _band_bytes(self, budget: ReadBudget) -> int:
        return self._height(budget) * self.row_bytes

    def scans(self, budget: ReadBudget) -> bool:
        grain = self.inner.grain
        return 2 * grain > self.shape[0] or grain * self.row_bytes > 2 * budget.piece_bytes

    def cuts(self, budget: ReadBudget, mapper: Mapper) -> Cuts:
        m, weight, height = self.shape[0], self.row_bytes + budget.row_overhead, self._height(budget)
        if not self.sparse or self._passed_whole or height == m:
            return even_cuts(m, height, weight)
        # Rows may be far from equally full, so the workers count their entries.
        step, inner = -(-m // _BINS), replace(budget, row_overhead=0)
        bounds, opener = self.inner.cuts(inner, mapper).bounds, self.inner.opener(inner)
        shares = np.unique(bounds[np.linspace(0, len(bounds) - 1, budget.threads + 1).round().astype(int)])
        counts = sum(mapper(_count_columns, [(opener, *rows, step, m) for rows in pairwise(shares.tolist())]))
        edges, indptr = np.append(np.arange(0, m, step), m), np.append(0, np.cumsum(counts))
        total = int(indptr[-1]) * (self.dtype.itemsize + 4) + m * (8 + budget.row_overhead)
        return sparse_cuts(indptr, self.dtype, budget.row_overhead, -(-total // -(-m // height)), edges)

    def _compiles(self, budget: ReadBudget) -> bool:
        return not self.sparse and budget.compiles(self.nbytes // budget.threads)

    def opener(self, budget: ReadBudget) -> Callable[..., Reader]:
        whole = Band(0, *self.shape, self.dtype, budget, self._compiles(budget))
        shelf = Shelf(budget.disk, budget.restage and self.scans(budget))
        return partial(band_reader, self.inner.scanner(budget), whole, self.sparse, shelf)

    def footprint(self, budget: ReadBudget) -> int:
        height, band = self._height(budget), self._band_bytes(budget)
        if self.sparse:  # its runs, and the rows that the next is made of
            band, slab = 2 * self.nbytes, min(self.nbytes, budget.sparse_slab_bytes)
        else:
            slab = min(band, budget.dense_slab_rows(self.row_bytes) * self.row_bytes)
        held = min(band, budget.band_room) + 2 * slab + COMPILER_BYTES * self._compiles(budget)
        return self.inner.scan_cost(budget, height)[0] + held + self.inner.nbytes * self.graph_backed

    def most_tasks(self, budget: ReadBudget) -> int:
        return 1 if self._passed_whole else -(-self.shape[0] // self._height(budget))

    def amplification(self, budget: ReadBudget, tasks: int) -> float:
        """It takes the workers' disks to have the room that they may use."""
        room = max(budget.band_room // (1 + self.sparse), budget.disk) if budget.band_bytes else 2**62
        height = self._height(budget)
        parts = -(-self._band_bytes(budget) // room)
        scans = -(-self.shape[0] // height) * parts
        return scans * self.inner.scan_cost(budget, -(-height // parts))[1] / self.nbytes

    def transposed(self) -> Source:
        return self.inner


def _count_columns(
    opener: Callable[..., Reader], start: int, stop: int, step: int, columns: int
) -> np.ndarray:
    """The entries of these rows in each `step` columns."""
    from .._kernels.compiled_turn import count

    counts = np.zeros(-(-columns // step), np.int64)
    with closing(opener()) as reader:
        for block in map(as_sparse, reader.blocks(start, stop, True)):
            count(block.indices // step if step > 1 else block.indices, counts)
    return counts


def _reordered(
    opener: Callable[..., Reader], order: np.ndarray, sparse: bool, height: int, *inputs: Any
) -> Reader:
    def blocks(start: int, stop: int, reuse: bool) -> Iterator[Any]:
        for first in range(start, stop, height):
            wanted, places = np.unique(order[first : min(first + height, stop)], return_inverse=True)
            parts = []
            with closing(opener(*inputs)) as inner:
                for block in inner.blocks(int(wanted[0]), int(wanted[-1]) + 1, True):
                    low, high = np.searchsorted(wanted, [block.start, block.start + block.shape[0]])
                    rows: Any = take_rows(block, wanted[low:high] - block.start, 0)
                    parts.append(rows.matrix() if sparse else rows.dense())
            yield block_of(first, (sp.vstack(parts, format="csr") if sparse else np.vstack(parts))[places])

    return Reader(blocks)
