"""Some of a matrix's columns, and those columns put back among zeros."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from dask.task_spec import Task

from ..._kernels.blocks import Block, DenseBlock, SparseBlock, checked_squared_norm
from ..base import DENSE_SLAB_BYTES, Cuts, Mapper, ReadBudget, Reader, Source
from .rows import ChosenRows
from .step import Wrapped, partly_missing, present


class _Remapped(Wrapped):
    """Another source, with `change` applied to each block."""

    def __init__(self, inner: Source, change: _Pick | _Spread, columns: int) -> None:
        super().__init__(inner, (inner.shape[0], columns), change.columns)
        self._change = change

    def cuts(self, budget: ReadBudget, mapper: Mapper) -> Cuts:
        cuts = self.inner.cuts(budget, mapper)
        overhead = np.diff(cuts.bounds) * budget.row_overhead
        return Cuts(cuts.bounds, np.ceil((cuts.weights - overhead) * self._ratio).astype(np.int64) + overhead)

    def opener(self, budget: ReadBudget) -> Callable[..., Reader]:
        return partial(_RemappedReader, self.inner.opener(budget), self._change)

    def inputs(self, start: int, stop: int) -> list[Any]:
        return self.inner.inputs(start, stop)

    def transposed(self) -> Source:
        change = self._change
        if isinstance(change, _Pick):
            return ChosenRows(self, change.columns, change.missing, change.names[change.missing])
        places = np.full(change.width, -1)
        places[change.columns] = np.arange(len(change.columns))
        return ChosenRows(self, places, places[:0], places[:0])


class _RemappedReader(Reader):
    def __init__(self, opener: Callable[..., Reader], change: _Pick | _Spread, *inputs: Any) -> None:
        self._inner, self._change = opener(*inputs), change

    def blocks(self, start: int, stop: int, reuse: bool) -> Iterator[Block]:
        for block in self._inner.blocks(start, stop, reuse or isinstance(self._change, _Pick)):
            yield from self._change(block)

    def close(self) -> None:
        self._inner.close()


@dataclass(frozen=True)
class _Pick:
    columns: np.ndarray
    missing: np.ndarray  # columns that must be NaN in every row
    names: np.ndarray  # for errors: what the user calls each column of the inner source

    def __call__(self, block: Block) -> Iterator[Block]:
        if len(self.missing) and len(found := present(block.matrix()[:, self.missing])):
            raise partly_missing(block.start + found[0, 0], self.names[self.missing[found[0, 1]]])
        picked: Block
        if isinstance(block, DenseBlock):
            picked = DenseBlock(block.start, block.values.take(self.columns, axis=1))
        else:
            rows = block.matrix()[:, self.columns]
            indices, indptr = rows.indices.astype(np.int32, copy=False), rows.indptr.astype(np.int64)
            picked = SparseBlock(block.start, rows.data, indices, indptr, len(self.columns))
        # Found later, a NaN would be reported by its place in the selection.
        checked_squared_norm(picked, self.names[self.columns])
        yield picked


@dataclass(frozen=True)
class _Spread:
    columns: np.ndarray
    width: int

    def __call__(self, block: Block) -> Iterator[Block]:
        if isinstance(block, SparseBlock):
            indices = self.columns.astype(np.int32)[block.indices]
            yield SparseBlock(block.start, block.values, indices, block.indptr, self.width)
            return
        step = max(1, DENSE_SLAB_BYTES // (self.width * block.values.itemsize))
        for first in range(0, block.shape[0], step):
            rows = block.values[first : first + step]
            wide = np.zeros((len(rows), self.width), rows.dtype)
            wide[:, self.columns] = rows
            yield DenseBlock(block.start + first, wide)


def picked(
    source: Source, columns: np.ndarray, missing: np.ndarray | None = None, names: np.ndarray | None = None
) -> Source:
    """These columns, in this order. Those in `missing` are checked to be NaN throughout."""
    names = np.arange(source.shape[1]) if names is None else names
    change = _Pick(columns, columns[:0] if missing is None else missing, names)
    return _Remapped(source, change, len(columns))


class Masked(_Remapped):
    """The matrix at its full width, with zeros outside the kept columns. `narrowed` is cheaper to work on."""

    def __init__(self, narrow: Source, kept: np.ndarray) -> None:
        super().__init__(narrow, _Spread(np.flatnonzero(kept), len(kept)), len(kept))
        self.kept = kept

    def narrowed(self) -> Source:
        return self.inner


def first_row(source: Source) -> np.ndarray:
    budget = ReadBudget(DENSE_SLAB_BYTES, 2**28, 0, 1)
    key = "schatten-first-row"
    task = Task(key, _read_first_row, source.opener(budget), *source.inputs(0, 1))
    if not source.graph_backed:
        return np.asarray(task())
    from dask.delayed import Delayed

    return np.asarray(Delayed(key, {**source.graph(), key: task}).compute())


def _read_first_row(opener: Callable[..., Reader], *inputs: Any) -> np.ndarray:
    with closing(opener(*inputs)) as reader:
        return next(next(reader.blocks(0, 1, False)).tiles())[0]
