"""Bringing the blocks of several matrices to one form, and joining them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._kernels.blocks import DenseBlock, SparseBlock
from .._kernels.offset import OffsetBlock
from .base import DENSE_SLAB_BYTES, block_of


@dataclass(frozen=True)
class Form:
    """What every block of a stack is. Entries that a part lacks are zeros if it is sparse, and else NaN."""

    dtype: np.dtype
    sparse: bool
    width: int

    @property
    def slab_rows(self) -> int:
        return max(1, DENSE_SLAB_BYTES // (self.width * self.dtype.itemsize))


def placed(block: Any, start: int, places: np.ndarray | None, form: Form) -> Iterator[Any]:
    """The block, from row `start` on, with its column places[j] as column j. −1 is a column that it lacks."""
    if isinstance(block, OffsetBlock):
        sparse = _sparse_placed(block.sparse, start, places, form)
        right = block.right if places is None else np.where(places >= 0, block.right[:, places], 0)
        whole = OffsetBlock(sparse, *(v.astype(form.dtype, copy=False) for v in (block.left, right)))
        yield whole if form.sparse else DenseBlock(start, whole.dense())
    elif form.sparse:
        block = block if isinstance(block, SparseBlock) else _as_sparse(block.values)
        yield _sparse_placed(block, start, places, form)
    elif places is None:
        yield DenseBlock(start, block.dense().astype(form.dtype, copy=False))
    else:
        values, lacking = block.dense(), np.flatnonzero(places < 0)
        for first in range(0, len(values), form.slab_rows):
            rows = values[first : first + form.slab_rows].take(places, axis=1).astype(form.dtype, copy=False)
            rows[:, lacking] = np.nan
            yield DenseBlock(start + first, rows)


def _as_sparse(values: np.ndarray) -> SparseBlock:
    """SciPy's conversion takes several times the memory."""
    stored, n = values != 0, values.shape[1]
    indices = np.broadcast_to(np.arange(n, dtype=np.int32), values.shape)[stored]
    return SparseBlock(0, values[stored], indices, np.append(0, stored.sum(1, np.int64).cumsum()), n)


def _sparse_placed(block: SparseBlock, start: int, places: np.ndarray | None, form: Form) -> SparseBlock:
    values, indices, indptr = block.values, block.indices, block.indptr
    if places is not None:
        goes, present = np.full(block.columns, -1, np.int32), np.flatnonzero(places >= 0)
        goes[places[present]] = present
        indices = goes.take(indices)
        if len(present) < block.columns:
            stay = np.flatnonzero(indices >= 0)
            values, indices, indptr = values.take(stay), indices.take(stay), np.searchsorted(stay, indptr)
    return SparseBlock(start, values.astype(form.dtype, copy=False), indices, indptr, form.width)


def _taken(blocks: Iterable[Any], wanted: np.ndarray) -> Iterator[tuple[Any, Any, np.ndarray]]:
    """Each block that holds some of the `wanted` rows, which of its rows they are, and where they are wanted."""
    order = np.argsort(wanted, kind="stable")
    rising = wanted[order]
    for block in blocks:
        first, last = np.searchsorted(rising, [block.start, block.start + block.shape[0]])
        if first < last:
            whole = last - first == block.shape[0]
            yield block, slice(None) if whole else rising[first:last] - block.start, order[first:last]


def fill_dense(out: np.ndarray, blocks: Iterable[Any], wanted: np.ndarray) -> None:
    """out[i] = row wanted[i] of the blocks, or NaN for −1."""
    out[wanted < 0] = np.nan
    for block, rows, where in _taken(blocks, wanted):
        run = slice(where[0], where[-1] + 1) if (np.diff(where) == 1).all() else where
        out[run] = block.dense()[rows]


@dataclass(frozen=True)
class Strip:
    """One part's columns of some rows: a CSR matrix, plus left @ right for each pair in `terms`."""

    matrix: sp.csr_array
    terms: list[tuple[np.ndarray, np.ndarray]]


def sparse_strip(blocks: Iterable[Any], wanted: np.ndarray, form: Form) -> Strip:
    """Rows `wanted` of the blocks, which may overwrite each other. −1 is a row of zeros."""
    runs = []
    terms: list[tuple[np.ndarray, np.ndarray]] = []
    order, found = np.full(len(wanted), -1), 0
    for block, rows, where in _taken(blocks, wanted):
        (block,) = placed(block, block.start, None, form)
        if isinstance(block, OffsetBlock):
            if not terms or not np.array_equal(terms[-1][1], block.right):
                terms.append((np.zeros((len(wanted), len(block.right)), form.dtype), block.right.copy()))
            terms[-1][0][where] = block.left[rows]
            block = block.sparse
        runs.append(block.matrix().copy() if isinstance(rows, slice) else block.matrix()[rows])
        order[where], found = np.arange(found, found + len(where)), found + len(where)
    if np.array_equal(order, np.arange(len(order))):
        return Strip(runs[0] if len(runs) == 1 else sp.vstack(runs, format="csr"), terms)
    zeros = sp.csr_array((1, form.width), dtype=form.dtype)  # the last row, which −1 picks
    return Strip(sp.vstack([*runs, zeros], format="csr")[order], terms)


def abreast(start: int, strips: Sequence[Strip]) -> Any:
    """The strips side by side, as one block."""
    sparse: Any = block_of(start, sp.hstack([strip.matrix for strip in strips], format="csr"))
    lefts, rights, before = [], [], 0
    for strip in strips:
        after = sparse.columns - before - strip.matrix.shape[1]
        lefts += [left for left, _ in strip.terms]
        rights += [np.pad(right, ((0, 0), (before, after))) for _, right in strip.terms]
        before += strip.matrix.shape[1]
    return OffsetBlock(sparse, np.hstack(lefts), np.vstack(rights)) if lefts else sparse
