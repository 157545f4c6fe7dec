"""Sparse rows plus a term of low rank: what shifting, clipping or regressing a sparse matrix gives."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .arrays import Buffer, adjoint, wide_dtype
from .plain import TILE_BYTES, DenseBlock, SparseBlock

_CANCELLED = 256  # a column whose terms' squares are this many times its own is summed entry by entry


@dataclass(frozen=True)
class OffsetBlock:
    """Stands for sparse + left @ right, all of one dtype. Whoever makes one sees to it that the two cancel little."""

    sparse: SparseBlock
    left: np.ndarray  # rows × q
    right: np.ndarray  # q × columns

    @property
    def start(self) -> int:
        return self.sparse.start

    @property
    def shape(self) -> tuple[int, int]:
        return self.sparse.shape

    @property
    def nbytes(self) -> int:
        return self.sparse.nbytes + self.left.nbytes + self.right.nbytes

    def dense(self) -> np.ndarray:
        """All of it at once, which may be far larger than the block. See `slabs`."""
        out = np.empty(self.shape, self.left.dtype)
        for slab in self.slabs():
            out[slab.start - self.start :][: slab.shape[0]] = slab.values
        return out

    matrix = dense

    def astype(self, dtype: Any) -> OffsetBlock:
        left, right = (factor.astype(dtype, copy=False) for factor in (self.left, self.right))
        return OffsetBlock(self.sparse.astype(dtype), left, right)

    def rows(self, which: np.ndarray) -> OffsetBlock:
        """These rows, counted from the block's first."""
        return OffsetBlock(
            SparseBlock.of(self.start, self.sparse.matrix()[which]), self.left[which], self.right
        )

    def pick(self, columns: np.ndarray) -> OffsetBlock:
        sparse = SparseBlock.of(self.start, self.sparse.matrix()[:, columns])
        return OffsetBlock(sparse, self.left, self.right.take(columns, axis=1))

    def tiles(self, at_least: int = 1) -> Iterator[np.ndarray]:
        """The rows as dense double-precision arrays of bounded size."""
        first, right = 0, self.right.astype(wide_dtype(self.right.dtype), copy=False)
        for tile in self.sparse.tiles(at_least):
            tile += self.left[first : first + len(tile)].astype(right.dtype, copy=False) @ right
            first += len(tile)
            yield tile

    def slabs(self) -> Iterator[DenseBlock]:
        """The `tiles`, as blocks."""
        start = self.start
        for tile in self.tiles():
            yield DenseBlock(start, tile)
            start += len(tile)

    def shifted(self, shift: np.ndarray, buffer: Buffer) -> OffsetBlock:
        """Subtract `shift` from every row, from the term that holds the columns' means, so that no digits cancel."""
        (m, n), right, where = self.shape, self.right.copy(), np.flatnonzero(shift)
        constant = np.flatnonzero((self.left == self.left[0]).all(axis=0) & (self.left[0] != 0))
        if len(constant):
            full = 2 * self.sparse.counts()[where] > m
            t = constant[
                np.abs(self.left[0, constant, None] * right[constant][:, where]).sum(axis=1).argmax()
            ]
            level = self.left[0, t].astype(np.result_type(right.dtype, np.longdouble))
            right[t, where[~full]] = right[t, where[~full]] - shift[where[~full]] / level
            where = where[full]
        if not len(where):
            return OffsetBlock(self.sparse, self.left, right)
        # The other columns move into the sparse term whole.
        values = np.concatenate([(t - shift[where]).astype(right.dtype) for t in self.pick(where).tiles()])
        whole = sp.csr_array((values.reshape(-1), np.tile(where, m), np.arange(m + 1) * len(where)), (m, n))
        others = np.ones(n, bool)
        others[where], right[:, where] = False, 0
        rest = self.sparse.matrix()
        rest.data = np.where(others[rest.indices], rest.data, 0)
        return OffsetBlock(SparseBlock.of(self.start, rest + whole), self.left, right)

    def measure(self, weights: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Each column's sum and sum of squares, side by side; and that of the squares of its terms, taken apart.

        Rounding is relative to the latter. `weights` multiply the rows.
        """
        weights = np.ones(self.shape[0]) if weights is None else weights
        left, right = self.left * weights[:, None], self.right.astype(wide_dtype(self.right.dtype))
        sums = self.sparse.cross_moments(weights, left)
        moments, cross, size = sums[:, :2], sums[:, 2:].T, np.abs(left)
        terms = moments[:, 1].real + (np.abs(right) * ((size.T @ size) @ np.abs(right))).sum(axis=0)
        moments[:, 0] += left.sum(axis=0) @ right
        moments[:, 1] += (right.conj() * (2 * cross + (adjoint(left) @ left) @ right)).sum(axis=0).real
        if len(lost := np.flatnonzero(_CANCELLED * moments[:, 1].real < terms)):
            again = np.zeros((len(lost), 2), moments.dtype)
            for slab in self.pick(lost).slabs():
                own = weights[slab.start - self.start :][: slab.shape[0], None]
                DenseBlock(0, slab.values * own).add_moments(again)
            moments[lost] = again
        return moments, terms

    def add_moments(self, moments: np.ndarray) -> None:
        moments += self.measure()[0]

    def add_half_gram(self, half: np.ndarray, low_rank: LowRankSum) -> None:
        """As for a sparse block, but the part that `right` multiplies goes to `low_rank`."""
        self.sparse.add_half_gram(half)
        left = self.left.astype(half.dtype)
        K = low_rank.weights(self.right.conj(), len(half))
        K += self.sparse.cross_moments(np.ones(len(left)), left)[:, 2:].T
        K += (adjoint(left) @ left) @ self.right / 2


class LowRankSum:
    """The sum of rightᵀ·K over blocks. Neighbours mostly share `right`, so only their small K are added up."""

    def __init__(self) -> None:
        self._terms: list[tuple[np.ndarray, np.ndarray]] = []

    def weights(self, right: np.ndarray, width: int) -> np.ndarray:
        """The K of this `right`, q × width in double precision, to be added to."""
        if not self._terms or not np.array_equal(self._terms[-1][0], right):
            self._terms.append((right.copy(), np.zeros((len(right), width), wide_dtype(right.dtype))))
        return self._terms[-1][1]

    def move_to(self, total: np.ndarray) -> np.ndarray:
        while self._terms:
            right, K = self._terms.pop()
            step = max(16, TILE_BYTES // (K.itemsize * K.shape[1]))
            for i in range(0, len(total), step):
                total[i : i + step] += right[:, i : i + step].T @ K
        return total
