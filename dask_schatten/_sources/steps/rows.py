"""The transpose of a selection of columns: some of a matrix's rows, perhaps among rows of zeros."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._kernels.blocks import Block, DenseBlock, SparseBlock
from ..base import DENSE_SLAB_BYTES, Cuts, Mapper, ReadBudget, Reader, Source
from .step import Wrapped, partly_missing, present


@dataclass(frozen=True)
class _Choice:
    places: np.ndarray  # for each row, the inner row that it is, rising; −1 for zeros
    edges: np.ndarray  # rows i to j come out of inner rows edges[i] to edges[j], so none goes unchecked
    missing: np.ndarray  # inner rows that must be NaN throughout
    names: np.ndarray  # of those, for errors
    columns: int
    dtype: np.dtype
    sparse: bool


class ChosenRows(Wrapped):
    def __init__(self, upright: Wrapped, places: np.ndarray, missing: np.ndarray, names: np.ndarray) -> None:
        inner = upright.inner.transposed()
        super().__init__(inner, upright.shape[::-1], places)
        edges = np.concatenate([[0], np.maximum.accumulate(places)[:-1] + 1, [inner.shape[0]]])
        self._upright = upright
        self._choice = _Choice(places, edges, missing, names, self.shape[1], self.dtype, self.sparse)

    def cuts(self, budget: ReadBudget, mapper: Mapper) -> Cuts:
        cuts, edges, m = self.inner.cuts(budget, mapper), self._choice.edges, self.shape[0]
        bounds = np.unique(np.append(np.searchsorted(edges, cuts.bounds[:-1]), m))
        if not self.sparse:
            return Cuts(bounds, np.diff(bounds) * (self.nbytes // m + budget.row_overhead))
        totals = np.interp(edges[bounds], cuts.bounds, np.append(0, cuts.weights.cumsum()))
        return Cuts(bounds, np.diff(totals).astype(np.int64) + np.diff(bounds) * (8 + budget.row_overhead))

    def opener(self, budget: ReadBudget) -> Callable[..., Reader]:
        return partial(_ChosenReader, self.inner.opener(budget), self._choice)

    def inputs(self, start: int, stop: int) -> list[Any]:
        return self.inner.inputs(int(self._choice.edges[start]), int(self._choice.edges[stop]))

    def transposed(self) -> Source:
        return self._upright


class _ChosenReader(Reader):
    def __init__(self, opener: Callable[..., Reader], choice: _Choice, *inputs: Any) -> None:
        self._inner, self._choice = opener(*inputs), choice

    def blocks(self, start: int, stop: int, reuse: bool) -> Iterator[Block]:
        choice = self._choice
        first, last = choice.edges[[start, stop]].tolist()
        for block in self._inner.blocks(first, last, True) if first < last else ():
            end = block.start + block.shape[0]
            (inside,) = np.nonzero((block.start <= choice.missing) & (choice.missing < end))
            if len(inside) and len(found := present(block.matrix()[choice.missing[inside] - block.start])):
                raise partly_missing(found[0, 1], choice.names[inside[found[0, 0]]])
            later = choice.places[start:stop] >= end
            upto = start + int(later.argmax()) if later.any() else stop
            yield from self._rows(block, start, upto)
            start = upto
        yield from self._rows(None, start, stop)

    def _rows(self, block: Block | None, start: int, stop: int) -> Iterator[Block]:
        places, n, dtype = self._choice.places, self._choice.columns, self._choice.dtype
        sparse = self._choice.sparse if block is None else isinstance(block, SparseBlock)
        step = len(places) if sparse else max(1, DENSE_SLAB_BYTES // (n * dtype.itemsize))
        for first in range(start, stop, step):
            wanted = places[first : min(first + step, stop)]
            rows: Any = None if block is None else block.matrix()[wanted[wanted >= 0] - block.start]
            if sparse:
                indptr, data, indices = np.zeros(len(wanted) + 1, np.int64), np.empty(0, dtype), places[:0]
                if rows is not None:
                    indptr[1:][wanted >= 0], data, indices = np.diff(rows.indptr), rows.data, rows.indices
                yield SparseBlock(first, data, indices.astype(np.int32), indptr.cumsum(), n)
            else:
                values = np.zeros((len(wanted), n), dtype)
                if rows is not None:
                    values[wanted >= 0] = rows
                yield DenseBlock(first, values)

    def close(self) -> None:
        self._inner.close()
