"""C = A·R and Aᴴ·C for one block after another, fused so that each block is read once."""

from __future__ import annotations

import numpy as np

from .arrays import Buffer, adjoint, aligned_empty, aligned_zeros, wide_dtype
from .blocks import Block, DenseBlock
from .offset import LowRankSum, OffsetBlock
from .plain import Plain, SparseBlock
from .threads import COPY_COST, shared

_DENSE_TILE_BYTES = 2**20  # a tile is still in cache when the second product needs it
_SINGLE_PRECISION_ROWS = 2**15  # most rows summed in the working precision before the sum moves to double
_LEFT_ROWS = 2048  # of an offset block's left factor, multiplied at once
_LINE = 64  # bytes, to which panels are padded
# Bytes of a panel's row. Wider strips fall out of the cache, sooner where sparse rows reach into all of the panel.
_SPARSE_STRIP, _STRIP = 128, 256

_Term = tuple[np.ndarray, np.ndarray]  # an offset block's left, and its right times R


def _add_term(C: np.ndarray, left: np.ndarray, weights: np.ndarray) -> None:
    for i in range(0, len(C), _LEFT_ROWS):
        run = left[i : i + _LEFT_ROWS]
        C[i : i + _LEFT_ROWS] += run * weights if len(weights) == 1 else run @ weights


class _Strip:
    """Some columns of R, and their part of Aᴴ·C since the last flush. No strip touches another's numbers."""

    def __init__(self, R: np.ndarray, column: int, most: int) -> None:
        self._part, self._column, line = R[:, column : column + most], column, _LINE // R.itemsize
        self.width = -(-self._part.shape[1] // line) * line
        self._panel: np.ndarray | None = None
        self._sums: np.ndarray | None = None

    def gather(self, block: Plain, C: np.ndarray, offset: np.ndarray | None, term: _Term | None) -> None:
        own = self._part.shape[1]
        if self._panel is None:  # made by the thread that uses it, and so in that core's cache
            self._panel = aligned_empty((len(self._part), self.width), self._part.dtype)
            self._panel[:, :own], self._panel[:, own:] = self._part, 0
        block.gather(self._panel, C, self._column)
        columns = slice(self._column, self._column + own)
        if term is not None:
            _add_term(C[:, columns], term[0], term[1][:, columns])
        if offset is not None:
            C[:, columns] -= offset[columns]

    def scatter(self, block: Plain, rows: np.ndarray, C: np.ndarray) -> None:
        if self._sums is None:
            self._sums = aligned_zeros((len(self._part), self.width), self._part.dtype)
        block.scatter(rows, self._sums, C, self._column)

    def flush(self, total: np.ndarray) -> None:
        from .compiled import move_sums

        if self._sums is not None:
            move_sums(self._sums, total, self._column)


class Products:
    """Multiplies blocks by R (less a constant row `offset`) and, if asked, accumulates Aᴴ·C."""

    def __init__(
        self,
        R: np.ndarray,
        offset: np.ndarray | None,
        fused: bool,
        compiled: bool = False,
        alone: bool = False,
    ) -> None:
        """`compiled` and `alone` are as in `Rows`."""
        self._alone = alone
        self._R, self._offset, self._fused, self._compiled = R, offset, fused, compiled
        self._total = aligned_zeros(R.shape if fused else (0, 0), wide_dtype(R.dtype))
        self._strips: list[_Strip] = []
        self._library_sums: np.ndarray | None = None
        self._buffer, self._low_rank = Buffer(), LowRankSum()
        self._rows = self._entries = 0

    def multiply(self, block: Block, C: np.ndarray) -> None:
        """Fill C with the block's product."""
        if isinstance(block, DenseBlock):
            step = min(2048, _DENSE_TILE_BYTES // block.values[:1].nbytes)
            step = max(96, step // 96 * 96) if self._compiled else max(1024, step)
            for i in range(0, len(C), step):
                tile = block.values[i : i + step]
                if self._compiled:
                    self._with_kernels(DenseBlock(0, tile), C[i : i + step])
                else:
                    self._with_library(tile, C[i : i + step])
        elif isinstance(block, OffsetBlock):
            self._sparse(block.sparse, C, (block.left, block.right @ self._R))
            if self._fused:
                K = self._low_rank.weights(block.right.conj(), C.shape[1])
                for i in range(0, len(C), _LEFT_ROWS):
                    K += adjoint(block.left[i : i + _LEFT_ROWS]) @ C[i : i + _LEFT_ROWS]
        else:
            self._sparse(block, C, None)

    def _sparse(self, block: SparseBlock, C: np.ndarray, term: _Term | None) -> None:
        if C.dtype.kind == "c":
            self._with_library(block.matrix(), C, term)
        else:
            self._with_kernels(block, C, term)

    def adjoint_product(self) -> np.ndarray:
        """Aᴴ·C over all the blocks so far, in double precision."""
        if self._rows:
            self._flush()
        return self._low_rank.move_to(self._total)

    def _with_library(self, tile: np.ndarray, C: np.ndarray, term: _Term | None = None) -> None:
        if isinstance(tile, np.ndarray):
            np.matmul(tile, self._R, out=C)
        else:
            C[...] = tile @ self._R
        if term is not None:
            _add_term(C, *term)
        if self._offset is not None:
            C -= self._offset
        if self._fused:
            part = adjoint(adjoint(C) @ tile)
            if self._library_sums is None:
                self._library_sums = part
            else:
                self._library_sums += part
            if self._count(len(C), tile.size):
                self._flush()

    def _flush(self) -> None:
        self._flush_library()
        shared(lambda strip: strip.flush(self._total), self._strips, COPY_COST * self._R.size * self._alone)

    def _flush_library(self) -> None:
        if self._library_sums is not None:
            self._total += self._library_sums
            self._library_sums = None

    def _with_kernels(self, block: Plain, C: np.ndarray, term: _Term | None = None) -> None:
        R, width = self._R, C.shape[1]
        if not self._strips:
            local = isinstance(block, DenseBlock) or block.band_width(R[:, : _STRIP // R.itemsize])
            most = (_STRIP if local else _SPARSE_STRIP) // R.itemsize
            self._strips = [_Strip(R, column, most) for column in range(0, width, most)]
        padded = sum(strip.width for strip in self._strips)
        wide = C if padded == width else self._buffer.take((len(C), padded), C.dtype)
        per_row = block.values.size / len(C)
        step = self._run_length(per_row)
        runs = [np.arange(first, min(first + step, len(C))) for first in range(0, len(C) * self._fused, step)]
        flushes = [self._count(len(rows), round(len(rows) * per_row)) for rows in runs]

        def both(strip: _Strip) -> None:
            strip.gather(block, wide, self._offset, term)
            for rows, flush in zip(runs, flushes, strict=True):
                strip.scatter(block, rows, wide)
                if flush:
                    strip.flush(self._total)

        shared(both, self._strips, block.cost(width) * (1 + self._fused) * self._alone)
        if any(flushes):
            self._flush_library()  # a Dask array may have dense chunks among its sparse ones
        if wide is not C:
            C[...] = wide[:, :width]

    def _run_length(self, row_entries: float) -> int:
        """Rows to sum before a flush, which sweeps the n×l sums: as few as keeps that cheap beside the products."""
        per_column = len(self._R) / max(row_entries, 1e-3)
        return int(max(min(max(2048, 64 * per_column), _SINGLE_PRECISION_ROWS), 4 * per_column))

    def _count(self, rows: int, entries: int) -> bool:
        """Whether the sums must be flushed after these rows."""
        self._rows += rows
        self._entries += entries
        single = self._R.dtype != wide_dtype(self._R.dtype)
        due = single and self._rows >= self._run_length(self._entries / self._rows) - 1
        if due:
            self._rows = self._entries = 0
        return due
