"""The transpose of a selection of columns: some of a matrix's rows, perhaps among rows of zeros."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._base.errors import EntryError
from ..._kernels.arrays import Buffer
from ..._kernels.blocks import Block, DenseBlock
from ..._kernels.offset import OffsetBlock
from ..._kernels.prepare import take_rows
from ..base import DENSE_SLAB_BYTES, Cuts, ReadBudget, Source, block_of
from .step import Step, Stepped


class ChosenRows(Step):
    """`places` gives for each row the inner row that it is, rising, or −1 for zeros.

    The inner rows in `missing` must be NaN throughout, and errors call them by `names`.
    """

    copies = True

    def __init__(
        self, upright: Stepped, turned: Source, places: np.ndarray, missing: np.ndarray, names: np.ndarray
    ) -> None:
        self._upright, self._places, self._missing, self._names = upright.step, places, missing, names
        kind = sp.csr_array if turned.sparse else np.empty
        self._no_rows = block_of(0, kind((0, upright.shape[0]), dtype=upright.dtype))
        self._buffer: Buffer | None = None
        # Rows i to j come out of inner rows edges[i] to edges[j], so none goes unchecked.
        self._edges = np.concatenate([[0], np.maximum.accumulate(places)[:-1] + 1, [upright.inner.shape[1]]])

    def reusing(self) -> Step:
        step = copy.copy(self)
        step._buffer = Buffer()
        return step

    def apply(self, blocks: Iterator[Block], start: int, stop: int) -> Iterator[Block]:
        for block in blocks:
            end = block.start + block.shape[0]
            inside = slice(*np.searchsorted(self._missing, [block.start, end]))
            if len(rows := self._missing[inside] - block.start):
                check_missing(take_rows(block, rows, 0, self._buffer).matrix().T, 0, self._names[inside])
            later = self._places[start:stop] >= end
            upto = start + int(later.argmax()) if later.any() else stop
            yield from self._rows(block, start, upto)
            start = upto
        yield from self._rows(self._no_rows, start, stop)

    def _rows(self, block: Any, start: int, stop: int) -> Iterator[Block]:
        dense = isinstance(block, DenseBlock)
        height = max(1, DENSE_SLAB_BYTES // (block.shape[1] * block.values.itemsize) if dense else stop)
        for first in range(start, stop, height):
            wanted = self._places[first : min(first + height, stop)]
            rows = take_rows(block, wanted[wanted >= 0] - block.start, first, self._buffer)
            yield rows if wanted.min() >= 0 else _among_zeros(rows, wanted >= 0)

    def token(self) -> bytes:
        return self._places.tobytes()

    def transposed(self, source: Stepped, turned: Source) -> Step:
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


def _among_zeros(block: Any, present: np.ndarray) -> Any:
    def spread(rows: np.ndarray) -> np.ndarray:
        every = np.zeros((len(present), rows.shape[1]), rows.dtype)
        every[present] = rows
        return every

    if isinstance(block, DenseBlock):
        return replace(block, values=spread(block.values))
    if isinstance(block, OffsetBlock):
        return OffsetBlock(_among_zeros(block.sparse, present), spread(block.left), block.right)
    return replace(block, indptr=block.indptr[np.append(0, np.cumsum(present))])


def check_missing(values: Any, start: int, names: np.ndarray) -> None:
    """That these dense or sparse columns, from row `start` on, hold only NaN."""
    present = np.argwhere(~np.isnan(values.toarray() if sp.issparse(values) else values))
    if len(present):
        raise EntryError(
            f"column {names[present[0, 1]]} is missing in row 0 but not in row {start + present[0, 0]}; "
            "only columns missing throughout are dropped, so fill the gaps first"
        )
