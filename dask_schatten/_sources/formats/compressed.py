"""A CSR or CSC matrix in a store, in AnnData's encoding."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from ..._kernels.blocks import Block, check_indptr, inconsistent, sparse_block
from ..._storage.location import Location
from ..base import TASK_BYTES, Cuts, Mapper, ReadBudget, Reader, Source, check_room, sparse_cuts
from .stored import ChunkedVector, StoredArray, stored_digest

_ROWS_PER_SCAN = 2**21  # indptr is cut in ranges of this many rows, so the driver never holds it whole
_BINS = 2**16  # the most groups of rows in which a CSC matrix's entries are counted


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


class _CompressedSource(Source):
    compressed: str  # "rows" or "columns"

    def __init__(self, matrix: Compressed) -> None:
        shape = matrix.shape if self.compressed == "rows" else matrix.shape[::-1]
        super().__init__(str(matrix.location), shape, matrix.data.dtype, sparse=True, nnz=matrix.nnz)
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
        return (slab if plain else 4 * slab) + 4 * chunks + 2**23

    def fingerprint(self) -> str:
        return f"{stored_digest(self.matrix.location)} {self.compressed}"


class CsrSource(_CompressedSource):
    compressed, by_columns = "rows", False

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


class CscSource(_CompressedSource):
    """Its rows are spread over every chunk, so each piece of rows costs a scan of the whole store.

    Pieces are therefore as large as memory allows; `dask-schatten convert` removes the cost for good.
    """

    compressed, by_columns = "columns", True

    def _piece_bytes(self, budget: ReadBudget) -> int:
        whole = self.nbytes + self.shape[0] * budget.row_overhead
        return min(budget.slab_limit, whole // budget.threads + 1)

    def cuts(self, budget: ReadBudget, mapper: Mapper) -> Cuts:
        m = self.shape[0]
        step = -(-m // _BINS)
        (counts,) = mapper(_count_rows, [(self.matrix, self.dtype, budget, step)])
        edges, indptr = np.minimum(np.arange(len(counts) + 1) * step, m), np.append(0, counts.cumsum())
        return sparse_cuts(indptr, self.dtype, budget.row_overhead, self._piece_bytes(budget), edges)

    def opener(self, budget: ReadBudget) -> Callable[..., Reader]:
        return partial(Reader, partial(_csc_blocks, self.matrix, self.dtype, budget))

    def footprint(self, budget: ReadBudget) -> int:
        return super().footprint(budget) + 3 * self._piece_bytes(budget)

    def amplification(self, budget: ReadBudget, tasks: int) -> float:
        return math.ceil((self.nbytes + self.shape[0] * budget.row_overhead) / self._piece_bytes(budget))

    def transposed(self) -> Source:
        return CsrSource(self.matrix)


def _columns(matrix: Compressed, dtype: np.dtype, budget: ReadBudget) -> Iterator[sp.csr_array]:
    with closing(_csr_reader(matrix, dtype, replace(budget, row_overhead=0))) as reader:
        for block in reader.blocks(0, matrix.shape[0], reuse=True):
            yield block.matrix()


def _count_rows(matrix: Compressed, dtype: np.dtype, budget: ReadBudget, step: int) -> np.ndarray:
    counts = np.zeros(-(-matrix.shape[1] // step), np.int64)
    for columns in _columns(matrix, dtype, budget):
        counts += np.bincount(columns.indices // step, minlength=len(counts))
    return counts


def _csc_blocks(
    matrix: Compressed, dtype: np.dtype, budget: ReadBudget, start: int, stop: int, reuse: bool
) -> Iterator[Block]:
    rows = sp.vstack(
        [part[:, start:stop] for part in _columns(matrix, dtype, budget)], format="csr"
    ).T.tocsr()
    yield sparse_block(start, rows.data, rows.indices, rows.indptr, rows.shape[1], rows.dtype)
