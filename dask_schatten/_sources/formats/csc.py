"""A CSC matrix in a store.

Its rows are spread over every chunk, so each piece of rows costs a scan of the whole store. Pieces
are therefore as large as memory allows; `dask-schatten convert` removes the cost for good.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..._kernels.blocks import Block, SparseBlock, sparse_block
from ..._storage.location import Location
from ..base import Cuts, Mapper, ReadBudget, Reader, Source, sparse_slab_bytes, weighted_bounds
from .compressed import Compressed, CsrReader, CsrSource
from .stored import stored_digest

_BINS = 2**16


class CscSource(Source):
    def __init__(self, transpose: Compressed) -> None:
        shape = transpose.shape[::-1]
        super().__init__(str(transpose.location), shape, transpose.data.dtype, sparse=True, nnz=transpose.nnz)
        self.transpose = transpose

    def _piece_bytes(self, budget: ReadBudget) -> int:
        whole = self.nbytes + self.shape[0] * budget.row_overhead
        return min(budget.slab_limit, whole // budget.threads + 1)

    def cuts(self, budget: ReadBudget, mapper: Mapper) -> Cuts:
        m = self.shape[0]
        step = -(-m // _BINS)
        (counts,) = mapper(_count_rows, [(self.transpose, self.dtype, sparse_slab_bytes(budget), step)])
        edges = np.minimum(np.arange(len(counts) + 1) * step, m)
        cumulative = np.append(0, counts.cumsum()) * (self.dtype.itemsize + 4) + edges * (
            8 + budget.row_overhead
        )
        chosen = weighted_bounds(cumulative, self._piece_bytes(budget))
        return Cuts(edges[chosen], np.diff(cumulative[chosen]))

    def opener(self, budget: ReadBudget) -> Callable[..., Reader]:
        return partial(_CscReader, self.transpose, self.dtype, sparse_slab_bytes(budget))

    def locations(self) -> list[Location]:
        return [self.transpose.location]

    def footprint(self, budget: ReadBudget) -> int:
        slab = min(sparse_slab_bytes(budget), self.nbytes)
        return self.transpose.footprint(slab) + 3 * self._piece_bytes(budget)

    def amplification(self, budget: ReadBudget, tasks: int) -> float:
        return math.ceil((self.nbytes + self.shape[0] * budget.row_overhead) / self._piece_bytes(budget))

    def fingerprint(self) -> str:
        return f"{stored_digest(self.transpose.location)} columns"

    def transposed(self) -> Source:
        return CsrSource(self.transpose)


def _columns(transpose: Compressed, dtype: np.dtype, slab_bytes: int) -> Iterator[SparseBlock]:
    with closing(CsrReader(transpose, dtype, slab_bytes, 0)) as reader:
        yield from reader.blocks(0, transpose.shape[0], reuse=True)


def _count_rows(transpose: Compressed, dtype: np.dtype, slab_bytes: int, step: int) -> np.ndarray:
    counts = np.zeros(-(-transpose.shape[1] // step), np.int64)
    for block in _columns(transpose, dtype, slab_bytes):
        counts += np.bincount(block.indices // step, minlength=len(counts))
    return counts


class _CscReader(Reader):
    def __init__(self, transpose: Compressed, dtype: np.dtype, slab_bytes: int) -> None:
        self._scan = partial(_columns, transpose, dtype, slab_bytes)

    def blocks(self, start: int, stop: int, reuse: bool) -> Iterator[Block]:
        rows = sp.vstack([block.matrix()[:, start:stop] for block in self._scan()], format="csr").T.tocsr()
        yield sparse_block(start, rows.data, rows.indices, rows.indptr, rows.shape[1], rows.dtype)
