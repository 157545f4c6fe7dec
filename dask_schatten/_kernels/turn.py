"""Transposing a block in memory, and taking a band of its columns."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from .offset import OffsetBlock
from .plain import DenseBlock, SparseBlock

_SIDE = 256  # of the squares that NumPy copies, whose lines stay in the cache
_LEAST_COMPILED = 2**18  # entries


def turn(values: np.ndarray, out: np.ndarray, compiled: bool = False) -> np.ndarray:
    """out[:] = values.T, where `out` is in C order. numba is loaded for it only if `compiled`."""
    compiled = compiled or (values.size >= _LEAST_COMPILED and f"{__package__}.compiled" in sys.modules)
    if abs(values.strides[0]) <= abs(values.strides[1]):
        out[...] = values.T
    elif compiled and values.dtype == out.dtype and values.strides[1] == out.itemsize <= 8:
        from .compiled_turn import SQUARE, squares

        m, n = (side - side % SQUARE for side in values.shape)
        word = (0,) * out.itemsize
        squares(values.ctypes.data, values.strides[0], out.ctypes.data, out.strides[0], m, n, word)
        out[n:], out[:n, m:] = values[:, n:].T, values[m:, :n].T
    else:
        height, width = (_SIDE**2 // min(_SIDE, side) for side in values.shape[::-1])
        for i in range(0, values.shape[0], height):
            for j in range(0, values.shape[1], width):
                out[j : j + width, i : i + height] = values[i : i + height, j : j + width].T
    return out


def band_of(block: DenseBlock | SparseBlock | OffsetBlock, first: int, last: int) -> Any:
    """Columns first to last: a view of a dense block, and a copy of a sparse one."""
    if isinstance(block, DenseBlock):
        return DenseBlock(block.start, block.values[:, first:last])
    if isinstance(block, OffsetBlock):
        return OffsetBlock(band_of(block.sparse, first, last), block.left, block.right[:, first:last].copy())
    from .compiled_turn import band

    values, indices, indptr = band(block.values, block.indices, block.indptr, first, last)
    return SparseBlock(block.start, values, indices, indptr, last - first)
