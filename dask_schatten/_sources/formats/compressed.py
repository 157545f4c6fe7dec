"""A CSR or CSC matrix in a store, in AnnData's encoding."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from ..._base.errors import InputError
from ..._kernels.blocks import Block, check_indptr, inconsistent, sparse_block
from ..._storage.location import Location
from ..base import TASK_BYTES, Cuts, Mapper, ReadBudget, Reader, Source, check_room, sparse_cuts
from ..scanned import Turned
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


class CsrSource(Source):
    by_columns = False

    def __init__(self, matrix: Compressed) -> None:
        super().__init__(str(matrix.location), matrix.shape, matrix.data.dtype, sparse=True, nnz=matrix.nnz)
        self.matrix = matrix

    def locations(self) -> list[Location]:
        return [self.matrix.location]

    def footprint(self, budget: ReadBudget) -> int:
        """A slab's buffers, converted copies, and chunks decoded whole."""
        data, indices, slab = (
            self.matrix.data,
            self.matrix.indices,
            min(budget.sparse_slab_bytes, self.nbytes),
        )
        chunks = sum(
            a.chunks[0] * a.dtype.itemsize for a in (data, indices, self.matrix.indptr) if not a.streams
        )
        plain = data.streams and data.dtype.kind == "f" and indices.dtype == np.int32
        return (slab if plain else 4 * slab) + 4 * chunks + 2**23 + data.buffers + indices.buffers

    def fingerprint(self) -> str:
        return f"{stored_digest(self.matrix.location)} rows"

    def _scans(self) -> list[tuple[int, int]]:
        m = self.shape[0]
        check_room(m // _ROWS_PER_SCAN * TASK_BYTES, f"the tasks for {m:,} rows")
        return list(pairwise([*range(0, m, _ROWS_PER_SCAN), m]))

    def most_entries(self, rows: int) -> int:
        longest = np.empty(0, np.int64)
        with closing(ChunkedVector(self.matrix.indptr)) as vector:
            for scan in self._scans():
                lengths = np.diff(self.matrix.pointers(vector, *scan))
                longest = np.sort(np.append(longest, lengths))[::-1][:rows]
        return int(longest.sum())

    def cuts(self, budget: ReadBudget, mapper: Mapper) -> Cuts:
        scans = [(self.matrix, self.dtype, budget, *scan) for scan in self._scans()]
        parts = [_cut_range(*scans[0])] if len(scans) == 1 else mapper(_cut_range, scans)
        bounds = np.concatenate([[0], *(part.bounds[1:] for part in parts)])
        return Cuts(bounds, np.concatenate([part.weights for part in parts]))

    def opener(self, budget: ReadBudget) -> Callable[..., Reader]:
        return partial(_csr_reader, self.matrix, self.dtype, budget)

    def most_tasks(self, budget: ReadBudget) -> int:
        return max(budget.threads, self.matrix.nnz // self.matrix.data.chunks[0] // 2, self.shape[0] // 2**18)

    def transposed(self) -> Source:
        return CscSource(self.matrix)


def _cut_range(matrix: Compressed, dtype: np.dtype, budget: ReadBudget, start: int, stop: int) -> Cuts:
    with closing(ChunkedVector(matrix.indptr)) as vector:
        cuts = sparse_cuts(
            matrix.pointers(vector, start, stop), dtype, budget.row_overhead, budget.piece_bytes
        )
    return Cuts(start + cuts.bounds, cuts.weights)


def _csr_reader(matrix: Compressed, dtype: np.dtype, budget: ReadBudget) -> Reader:
    *entries, pointers = (ChunkedVector(array) for array in (matrix.data, matrix.indices, matrix.indptr))

    def blocks(start: int, stop: int, reuse: bool) -> Iterator[Block]:
        indptr = matrix.pointers(pointers, start, stop)
        bounds = sparse_cuts(indptr, dtype, budget.row_overhead, budget.sparse_slab_bytes).bounds
        ends = [*indptr[bounds[2:]].tolist(), 0]
        for (first, last), ahead in zip(pairwise(bounds.tolist()), ends, strict=True):
            data, indices = (v.read(int(indptr[first]), int(indptr[last]), reuse, ahead) for v in entries)
            yield sparse_block(start + first, data, indices, indptr[first : last + 1], matrix.shape[1], dtype)

    return Reader(blocks, *entries, pointers)


class CscSource(Turned):
    """Its rows are spread over every chunk, so each thread scans the whole store for its own."""

    by_columns = True

    def __init__(self, matrix: Compressed) -> None:
        if (rows := matrix.shape[1]) >= 2**31:
            raise InputError(
                f"{matrix.location} declares {rows:,} rows, and a CSC matrix can have 2³¹ − 1; "
                "check the declared shape, or store it as CSR"
            )
        super().__init__(CsrSource(matrix))
        self.matrix = matrix

    @cached_property
    def inner(self) -> Source:  # type: ignore[override]
        """For pickles that lack it."""
        return CsrSource(self.matrix)

    def fingerprint(self) -> str:
        return f"{stored_digest(self.matrix.location)} columns"
