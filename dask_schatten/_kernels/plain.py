"""Blocks that store their entries: dense rows, and CSR rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .arrays import Buffer, wide_dtype

TILE_BYTES = 2**22


@dataclass(frozen=True)
class DenseBlock:
    start: int
    values: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.values.shape[1]

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    def matrix(self) -> np.ndarray:
        return self.values

    def dense(self) -> np.ndarray:
        return self.values

    def locate(self, entry: int) -> tuple[int, int]:
        """The global row and the column of values.flat[entry]."""
        row, column = divmod(entry, self.shape[1])
        return self.start + row, column

    def astype(self, dtype: Any) -> DenseBlock:
        return DenseBlock(self.start, self.values.astype(dtype, copy=False))

    def shifted(self, shift: np.ndarray, buffer: Buffer) -> DenseBlock:
        out = buffer.take(self.shape, self.values.dtype)
        return DenseBlock(self.start, np.subtract(self.values, shift, out=out))

    def gather(self, panel: np.ndarray, out: np.ndarray, column: int) -> None:
        """out[:, column:] = block @ panel by the compiled loops, whose panels are real and whole cache lines wide."""
        from . import compiled

        out[:, column : column + panel.shape[1]] = 0
        compiled.dense_times(self.values, panel, out, column, compiled.tile_lines(panel))

    def scatter(self, rows: np.ndarray, panel: np.ndarray, weights: np.ndarray, column: int) -> None:
        """panel += block[rows].T @ weights[rows, column:], likewise."""
        from . import compiled

        compiled.dense_scatter(self.values, rows, panel, weights, column, compiled.tile_lines(panel))

    def tiles(self, at_least: int = 1) -> Iterator[np.ndarray]:
        """The rows as dense double-precision arrays of bounded size."""
        step = max(at_least, TILE_BYTES // (8 * self.shape[1]))
        for i in range(0, self.shape[0], step):
            yield self.values[i : i + step].astype(wide_dtype(self.values.dtype), copy=False)

    def cost(self, width: int) -> int:
        """The multiply-adds of a product with this many columns."""
        return self.values.size * width

    def add_moments(self, moments: np.ndarray, compiled: bool = False) -> None:
        if compiled:
            from .compiled import add_dense_moments

            add_dense_moments(self.values, *(own := np.zeros(moments.T.shape)))
            moments += own.T
            return
        for tile in self.tiles():
            moments[:, 0] += np.ones(len(tile)) @ tile
            moments[:, 1] += np.einsum("ij,ij->j", tile.conj(), tile).real


@dataclass(frozen=True)
class SparseBlock:
    """CSR rows with int32 indices, all in range and none repeated within a row. See `sparse_block`."""

    start: int
    values: np.ndarray
    indices: np.ndarray
    indptr: np.ndarray
    columns: int

    @classmethod
    def of(cls, start: int, rows: Any) -> SparseBlock:
        """A CSR matrix that was made out of other blocks, and so needs no checks."""
        indices, indptr = rows.indices.astype(np.int32, copy=False), rows.indptr.astype(np.int64)
        return cls(start, rows.data, indices, indptr, rows.shape[1])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.indptr) - 1, self.columns

    @property
    def nbytes(self) -> int:
        return self.values.nbytes + self.indices.nbytes + self.indptr.nbytes

    def matrix(self) -> sp.csr_array:
        """A view for reading only: sorting it in place would reorder the user's arrays."""
        indptr = self.indptr.astype(np.int32) if len(self.values) < 2**31 else self.indptr
        return sp.csr_array((self.values, self.indices, indptr), shape=self.shape)

    def dense(self) -> np.ndarray:
        return np.asarray(self.matrix().toarray())

    def locate(self, entry: int) -> tuple[int, int]:
        return self.start + int(np.searchsorted(self.indptr, entry, "right")) - 1, int(self.indices[entry])

    def astype(self, dtype: Any) -> SparseBlock:
        values = self.values.astype(dtype, copy=False)
        return SparseBlock(self.start, values, self.indices, self.indptr, self.columns)

    def shifted(self, shift: np.ndarray, buffer: Buffer) -> SparseBlock:
        """Subtract `shift` from every row. It is non-zero only in columns that are nearly full."""
        from . import compiled

        where = np.flatnonzero(shift).astype(np.int32)
        most, indptr = len(self.values) + self.shape[0] * len(where), np.empty_like(self.indptr)
        values, indices = buffer.take((most,), self.values.dtype), np.empty(most, np.int32)
        given = self.values, self.indices, self.indptr, shift.astype(values.dtype)
        compiled.shift_columns(*given, where, values, indices, indptr)
        return SparseBlock(self.start, values[: indptr[-1]], indices[: indptr[-1]], indptr, self.columns)

    def counts(self) -> np.ndarray:
        """How many entries each column stores."""
        from . import compiled

        counts = np.zeros(self.columns, np.int64)
        compiled.count_columns(self.indices, counts)
        return counts

    def band_width(self, panel: np.ndarray) -> int:
        """How many columns to multiply by this panel at a time; 0 for whole rows."""
        from . import compiled_long

        return compiled_long.band_width(panel, len(self.values) / max(1, self.shape[0]))

    def gather(self, panel: np.ndarray, out: np.ndarray, column: int) -> None:
        from . import compiled, compiled_long

        arguments = self.values, self.indices, self.indptr, panel, out, column, (0,) * panel.shape[1]
        if width := self.band_width(panel):
            compiled_long.gather(*arguments, width)
        else:
            compiled.gather(*arguments)

    def scatter(self, rows: np.ndarray, panel: np.ndarray, weights: np.ndarray, column: int) -> None:
        from . import compiled, compiled_long

        arguments = (
            self.values,
            self.indices,
            self.indptr,
            rows,
            panel,
            weights,
            column,
            (0,) * panel.shape[1],
        )
        # A sketch's rows are few and far apart, and share too little of the panel.
        if rows[-1] - rows[0] < len(rows) and (width := self.band_width(panel)):
            compiled_long.scatter(*arguments, width)
        else:
            compiled.scatter(*arguments)

    def tiles(self, at_least: int = 1) -> Iterator[np.ndarray]:
        """A few rows at a time made dense, for the QR factorisation that Gram matrices cannot replace."""
        matrix = self.astype(wide_dtype(self.values.dtype)).matrix()
        step = max(at_least, TILE_BYTES // (8 * self.columns))
        for i in range(0, self.shape[0], step):
            yield matrix[i : i + step].toarray()

    def cost(self, width: int) -> int:
        return 4 * self.values.size * width  # going through an index makes each about four times dearer

    def add_moments(self, moments: np.ndarray) -> None:
        if self.values.dtype.kind == "c":
            np.add.at(moments[:, 0], self.indices, self.values)
            np.add.at(moments[:, 1], self.indices, np.abs(self.values.astype(np.complex128)) ** 2)
        else:
            from . import compiled

            compiled.add_moments(self.values, self.indices, moments)

    def cross_moments(self, weights: np.ndarray, left: np.ndarray) -> np.ndarray:
        """For each column of B = diag(weights)·block: its sum, that of its squares, and its part of leftᴴ·B."""
        from . import compiled

        sums, conjugate = (
            np.zeros((self.columns, 2 + left.shape[1]), left.dtype),
            np.ascontiguousarray(left.conj()),
        )
        compiled.add_cross_moments(self.values, self.indices, self.indptr, weights, conjugate, sums)
        return sums

    def add_half_gram(self, half: np.ndarray) -> None:
        """Add an H for which H + Hᴴ is the Gram matrix."""
        from . import compiled

        compiled.add_half_gram(self.values, self.indices, self.indptr, half)


Plain = DenseBlock | SparseBlock
