"""The transpose of a selection of columns: some of a matrix's rows, perhaps among rows of zeros."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._base.errors import EntryError
from ..._kernels.blocks import Block
from ..base import DENSE_SLAB_BYTES, Cuts, ReadBudget, block_of
from .step import Step, Stepped


class ChosenRows(Step):
    """`places` gives for each row the inner row that it is, rising, or −1 for zeros.

    The inner rows in `missing` must be NaN throughout, and errors call them by `names`.
    """

    copies = True

    def __init__(self, upright: Stepped, places: np.ndarray, missing: np.ndarray, names: np.ndarray) -> None:
        self._upright, self._places, self._missing, self._names = upright.step, places, missing, names
        self._no_rows = (sp.csr_array if upright.sparse and not upright.offset_rank else np.empty)(
            (0, upright.shape[0]), dtype=upright.dtype
        )
        # Rows i to j come out of inner rows edges[i] to edges[j], so none goes unchecked.
        self._edges = np.concatenate([[0], np.maximum.accumulate(places)[:-1] + 1, [upright.inner.shape[1]]])

    def apply(self, blocks: Iterator[Block], start: int, stop: int) -> Iterator[Block]:
        for block in blocks:
            matrix, end = block.matrix(), block.start + block.shape[0]
            inside = (block.start <= self._missing) & (self._missing < end)
            if inside.any():
                check_missing(matrix[self._missing[inside] - block.start].T, 0, self._names[inside])
            later = self._places[start:stop] >= end
            upto = start + int(later.argmax()) if later.any() else stop
            yield from self._rows(matrix, block.start, start, upto)
            start = upto
        yield from self._rows(self._no_rows, 0, start, stop)

    def _rows(self, matrix: Any, origin: int, start: int, stop: int) -> Iterator[Block]:
        """Rows start to stop, out of a matrix whose first row is inner row `origin`."""
        n, sparse = matrix.shape[1], sp.issparse(matrix)
        height = len(self._places) if sparse else max(1, DENSE_SLAB_BYTES // (n * matrix.dtype.itemsize))
        for first in range(start, stop, height):
            wanted = self._places[first : min(first + height, stop)]
            rows = matrix[wanted[wanted >= 0] - origin]
            if sparse:
                indptr = rows.indptr[np.append(0, np.cumsum(wanted >= 0))]
                values = sp.csr_array((rows.data, rows.indices, indptr), shape=(len(wanted), n))
            else:
                values = np.zeros((len(wanted), n), matrix.dtype)
                values[wanted >= 0] = rows
            yield block_of(first, values)

    def token(self) -> bytes:
        return self._places.tobytes()

    def transposed(self, source: Stepped) -> Step:
        return self._upright

    def shape(self, inner: tuple[int, int]) -> tuple[int, int]:
        return len(self._places), inner[1]

    def inner_rows(self, start: int, stop: int) -> tuple[int, int]:
        return int(self._edges[start]), int(self._edges[stop])

    def cuts(self, inner: Cuts, source: Stepped, budget: ReadBudget) -> Cuts:
        m = len(self._places)
        bounds = np.unique(np.append(np.searchsorted(self._edges, inner.bounds[:-1]), m))
        if not source.sparse:
            return Cuts(bounds, np.diff(bounds) * (source.row_bytes + budget.row_overhead))
        totals = np.interp(self._edges[bounds], inner.bounds, np.append(0, inner.weights.cumsum()))
        return Cuts(bounds, np.diff(totals).astype(np.int64) + np.diff(bounds) * (8 + budget.row_overhead))


def check_missing(values: Any, start: int, names: np.ndarray) -> None:
    """That these dense or sparse columns, from row `start` on, hold only NaN."""
    present = np.argwhere(~np.isnan(values.toarray() if sp.issparse(values) else values))
    if len(present):
        raise EntryError(
            f"column {names[present[0, 1]]} is missing in row 0 but not in row {start + present[0, 0]}; "
            "only columns missing throughout are dropped, so fill the gaps first"
        )
