"""A CSR matrix in a store, in AnnData's encoding."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from ..._kernels.blocks import SparseBlock, check_indptr, inconsistent, sparse_block
from ..._storage.location import Location
from ..base import (
    TASK_BYTES,
    Cuts,
    Mapper,
    ReadBudget,
    Reader,
    Source,
    check_room,
    largest,
    row_weights,
    sparse_slab_bytes,
    weighted_bounds,
)
from .stored import ChunkedVector, StoredArray, stored_digest

_ROWS_PER_SCAN = 2**21  # indptr is cut in ranges of this many rows, so the driver never holds it whole


@dataclass(frozen=True)
class Compressed:
    """The three arrays of a compressed matrix; `shape` is (compressed axis, indexed axis)."""

    location: Location
    shape: tuple[int, int]
    data: StoredArray
    indices: StoredArray
    indptr: StoredArray

    def __post_init__(self) -> None:
        where = f"in {self.location},"
        if any(len(array.shape) != 1 for array in (self.data, self.indices, self.indptr)):
            raise inconsistent(f"{where} data, indices and indptr are not all 1-D")
        if self.indices.dtype.kind not in "iu" or self.indptr.dtype.kind not in "iu":
            raise inconsistent(f"{where} indices ({self.indices.dtype}) and indptr must be integers")
        if self.data.shape != self.indices.shape:
            raise inconsistent(f"{where} data has {self.nnz} entries but indices {self.indices.shape[0]}")
        if self.indptr.shape[0] != self.shape[0] + 1:
            raise inconsistent(f"{where} indptr has {self.indptr.shape[0]} entries, not {self.shape[0] + 1}")

    @property
    def nnz(self) -> int:
        return int(self.data.shape[0])

    def pointers(self, vector: ChunkedVector, start: int, stop: int) -> np.ndarray:
        """indptr[start : stop + 1], checked."""
        indptr = vector.read_through(start, stop).astype(np.int64)
        check_indptr(start, indptr)
        if indptr[0] < 0 or (start == 0 and indptr[0] != 0):
            raise inconsistent(f"indptr[{start}] is {indptr[0]}")
        if indptr[-1] > self.nnz or (stop == self.shape[0] and indptr[-1] != self.nnz):
            raise inconsistent(f"indptr[{stop}] is {indptr[-1]}, but data has {self.nnz} entries")
        return indptr

    def footprint(self, slab: int) -> int:
        """Bytes held to read a slab: its buffers, converted copies, and chunks decoded whole."""
        arrays = self.data, self.indices, self.indptr
        chunks = sum(a.chunks[0] * a.dtype.itemsize for a in arrays if not a.streams)
        plain = self.data.streams and self.data.dtype.kind == "f" and self.indices.dtype == np.int32
        return (slab if plain else 4 * slab) + 4 * chunks + 2**23


class CsrSource(Source):
    def __init__(self, matrix: Compressed) -> None:
        super().__init__(str(matrix.location), matrix.shape, matrix.data.dtype, sparse=True, nnz=matrix.nnz)
        self.matrix = matrix

    def most_entries(self, rows: int) -> int:
        m, longest = self.shape[0], np.empty(0, np.int64)
        with closing(ChunkedVector(self.matrix.indptr)) as vector:
            for start in range(0, m, _ROWS_PER_SCAN):
                indptr = self.matrix.pointers(vector, start, min(start + _ROWS_PER_SCAN, m))
                longest = largest(np.append(longest, np.diff(indptr)), rows)
        return int(longest.sum())

    def cuts(self, budget: ReadBudget, mapper: Mapper) -> Cuts:
        m, entry = self.shape[0], self.dtype.itemsize + 4
        check_room(m // _ROWS_PER_SCAN * TASK_BYTES, f"the tasks for {m:,} rows")
        ranges = [
            (self.matrix, entry, budget, i, min(i + _ROWS_PER_SCAN, m)) for i in range(0, m, _ROWS_PER_SCAN)
        ]
        parts = [_cut_range(*ranges[0])] if len(ranges) == 1 else mapper(_cut_range, ranges)
        bounds = np.concatenate([[0], *(part.bounds[1:] for part in parts)])
        return Cuts(bounds, np.concatenate([part.weights for part in parts]))

    def opener(self, budget: ReadBudget) -> Callable[..., Reader]:
        return partial(CsrReader, self.matrix, self.dtype, sparse_slab_bytes(budget), budget.row_overhead)

    def locations(self) -> list[Location]:
        return [self.matrix.location]

    def footprint(self, budget: ReadBudget) -> int:
        return self.matrix.footprint(min(sparse_slab_bytes(budget), self.nbytes))

    def most_tasks(self, budget: ReadBudget) -> int:
        return max(budget.threads, self.matrix.nnz // self.matrix.data.chunks[0] // 2, self.shape[0] // 2**18)

    def fingerprint(self) -> str:
        return f"{stored_digest(self.matrix.location)} rows"

    def transposed(self) -> Source:
        from .csc import CscSource

        return CscSource(self.matrix)


def _cut_range(matrix: Compressed, entry_bytes: int, budget: ReadBudget, start: int, stop: int) -> Cuts:
    with closing(ChunkedVector(matrix.indptr)) as vector:
        cumulative = row_weights(matrix.pointers(vector, start, stop), entry_bytes, budget.row_overhead)
    bounds = weighted_bounds(cumulative, budget.piece_bytes)
    return Cuts(start + bounds, np.diff(cumulative[bounds]))


class CsrReader(Reader):
    def __init__(self, matrix: Compressed, dtype: np.dtype, slab_bytes: int, row_overhead: int) -> None:
        self._matrix, self._dtype, self._slab_bytes, self._overhead = matrix, dtype, slab_bytes, row_overhead
        self._vectors = [ChunkedVector(array) for array in (matrix.data, matrix.indices, matrix.indptr)]

    def blocks(self, start: int, stop: int, reuse: bool) -> Iterator[SparseBlock]:
        indptr = self._matrix.pointers(self._vectors[2], start, stop)
        bounds = weighted_bounds(
            row_weights(indptr, self._dtype.itemsize + 4, self._overhead), self._slab_bytes
        )
        ends = [*indptr[bounds[2:]].tolist(), 0]
        for (first, last), ahead in zip(pairwise(bounds.tolist()), ends, strict=True):
            data, indices = (
                v.read(int(indptr[first]), int(indptr[last]), reuse, ahead) for v in self._vectors[:2]
            )
            columns = self._matrix.shape[1]
            yield sparse_block(start + first, data, indices, indptr[first : last + 1], columns, self._dtype)

    def close(self) -> None:
        for vector in self._vectors:
            vector.close()
