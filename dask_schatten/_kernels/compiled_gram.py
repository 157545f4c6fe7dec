"""The Gram matrix of dense single-precision rows, where a compiled loop beats BLAS's `syrk`."""

from __future__ import annotations

import numpy as np

from .arrays import Buffer, aligned_zeros
from .compiled import add_tile, has_wide_registers, kernel

_RUN, _STRIP, _PAD = 64, 32, 16  # rows that are summed in registers; columns of a tile, and after the last
_HEIGHT, _LINES = (0,) * 6, (0,) * 2


def suits(values: np.ndarray) -> bool:
    """With more columns the sums fall out of the cache, and with fewer the diagonal's tiles waste too much."""
    return values.dtype == np.float32 and 320 <= values.shape[1] <= 2048 and has_wide_registers()


def add_half_gram(values: np.ndarray, half: np.ndarray, buffer: Buffer) -> None:
    """Add an H for which H + Hᵀ is the Gram matrix."""
    # An odd number of cache lines, or the rows of a run would compete for a few places in the cache.
    width = -(-len(half) // _STRIP) * _STRIP + _PAD
    _add(values, aligned_zeros((_RUN, width), values.dtype), buffer.take((width, width), values.dtype), half)


@kernel
def _add(A: np.ndarray, run: np.ndarray, sums: np.ndarray, half: np.ndarray) -> None:
    (m, n), width = A.shape, len(sums)
    for j in range(width):
        sums[j, max(0, j - len(_HEIGHT)) // _STRIP * _STRIP :] = 0
    for first in range(0, m, _RUN):
        count = min(_RUN, m - first)
        for i in range(count):
            row, copy = A[first + i], run[i]
            for j in range(n):
                copy[j] = row[j]
        for c in range(0, n, _STRIP):
            for j in range(0, min(n, c + _STRIP), len(_HEIGHT)):
                x, o = (j, 1, width), (j * width + c, width)
                add_tile(run, x, run, (c, width), sums, o, count, (j + _STRIP, width), _HEIGHT, _LINES)
    for j in range(n):
        found, total = sums[j, j + 1 : n], half[j, j + 1 :]
        half[j, j] += sums[j, j] / 2
        for c in range(len(found)):
            total[c] += found[c]
