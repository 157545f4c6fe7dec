"""C = A·R and Aᴴ·C for one block after another, fused so that each block is read once."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from .arrays import Buffer, adjoint, aligned_zeros, wide_dtype
from .blocks import Block, DenseBlock
from .threads import shared

_DENSE_TILE_BYTES = 2**20  # a tile is still in cache when the second product needs it
_SINGLE_PRECISION_ROWS = 2**15  # most rows summed in the working precision before the sum moves to double
_LINE = 64  # bytes, to which panels are padded
_SPARSE_STRIP, _DENSE_STRIP = 128, 256  # bytes of a panel's row; wider strips fall out of the cache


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
        self._total: np.ndarray | None = None
        self._strips: list[tuple[int, np.ndarray]] = []
        self._recent: list[tuple[int, np.ndarray]] = []
        self._library_sums: np.ndarray | None = None
        self._buffer = Buffer()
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
        elif C.dtype.kind == "c":
            self._with_library(block.matrix(), C)
        else:
            self._with_kernels(block, C)

    def adjoint_product(self) -> np.ndarray:
        """Aᴴ·C over all the blocks so far, in double precision."""
        self._flush()
        return np.zeros(self._R.shape, wide_dtype(self._R.dtype)) if self._total is None else self._total

    def _with_library(self, tile: np.ndarray, C: np.ndarray) -> None:
        if isinstance(tile, np.ndarray):
            np.matmul(tile, self._R, out=C)
        else:
            C[...] = tile @ self._R
        if self._offset is not None:
            C -= self._offset
        if self._fused:
            part = adjoint(adjoint(C) @ tile)
            if self._library_sums is None:
                self._library_sums = part
            else:
                self._library_sums += part
            self._count(len(C), tile.size)

    def _with_kernels(self, block: Block, C: np.ndarray) -> None:
        if not self._strips:
            self._cut_strips(_DENSE_STRIP if isinstance(block, DenseBlock) else _SPARSE_STRIP)
        width, padded = C.shape[1], sum(strip.shape[1] for _, strip in self._strips)
        wide = C if padded == width else self._buffer.take((len(C), padded), C.dtype)
        self._on_strips(self._strips, block, block.gather, wide)
        if self._offset is not None:
            wide[:, :width] -= self._offset
        if wide is not C:
            C[...] = wide[:, :width]
        if not self._fused:
            return
        per_row = block.values.size / len(C)
        step = self._run_length(per_row)
        for first in range(0, len(C), step):
            rows = np.arange(first, min(first + step, len(C)))
            self._on_strips(self._recent, block, partial(block.scatter, rows), wide)
            self._count(len(rows), round(len(rows) * per_row))

    def _on_strips(
        self, strips: list[tuple[int, np.ndarray]], block: Block, kernel: Callable[..., None], C: np.ndarray
    ) -> None:
        work = block.cost(self._R.shape[1]) * self._alone
        shared(lambda strip: kernel(strip[1], C, strip[0]), strips, work)

    def _cut_strips(self, strip_bytes: int) -> None:
        R = self._R
        line, most = _LINE // R.itemsize, strip_bytes // R.itemsize
        for column in range(0, R.shape[1], most):
            part = R[:, column : column + most]
            strip = aligned_zeros((len(R), -(-part.shape[1] // line) * line), R.dtype)
            strip[:, : part.shape[1]] = part
            self._strips.append((column, strip))
        if self._fused:
            self._recent = [(column, aligned_zeros(strip.shape, R.dtype)) for column, strip in self._strips]

    def _run_length(self, row_entries: float) -> int:
        """Rows to sum before a flush, which sweeps the n×l sums: as few as keeps that cheap beside the products."""
        per_column = len(self._R) / max(row_entries, 1e-3)
        return int(max(min(max(2048, 64 * per_column), _SINGLE_PRECISION_ROWS), 4 * per_column))

    def _count(self, rows: int, entries: int) -> None:
        self._rows += rows
        self._entries += entries
        single = self._R.dtype != wide_dtype(self._R.dtype)
        if single and self._rows >= self._run_length(self._entries / self._rows) - 1:
            self._flush()

    def _flush(self) -> None:
        if not self._rows:
            return
        if self._total is None:
            self._total = aligned_zeros(self._R.shape, wide_dtype(self._R.dtype))
        if self._library_sums is not None:
            self._total += self._library_sums
            self._library_sums = None
        for column, sums in self._recent:
            from .compiled import move_sums

            move_sums(sums, self._total, column)
        self._rows = self._entries = 0
