"""Products of tall thin matrices on the driver, shared among threads.

Changes of precision or order are made a tile at a time, while the tile is in cache.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .arrays import adjoint, wide_dtype
from .threads import COPY_COST, shared

_TILE_BYTES = 2**19


def _tiles(rows: slice, columns: int) -> Iterator[slice]:
    step = max(512, 4 * columns, _TILE_BYTES // (8 * max(1, columns)))
    return (slice(i, min(i + step, rows.stop)) for i in range(rows.start, rows.stop, step))


def gram(X: np.ndarray, rough: bool = False) -> np.ndarray:
    """XᴴX in double precision. `rough`: each tile's share is found in X's own."""
    wide, width = wide_dtype(X.dtype), X.shape[1]

    def part(rows: slice) -> np.ndarray:
        if X.dtype == wide:
            return adjoint(X[rows]) @ X[rows]
        result = np.zeros((width, width), wide)
        for tile in _tiles(rows, width):
            values = X[tile] if rough else X[tile].astype(wide)
            result += adjoint(values) @ values
        return result

    return _sum(shared(part, len(X), X.size * width / 2 * _is_tall(X)))


def inner(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """XᴴY."""
    return _sum(shared(lambda rows: adjoint(X[rows]) @ Y[rows], len(X), X.size * Y.shape[1] * _is_tall(X)))


def _is_tall(X: np.ndarray) -> bool:
    """Otherwise a sum for each thread could outweigh X."""
    return len(X) >= 8 * X.shape[1]


def _sum(parts: list[np.ndarray]) -> np.ndarray:
    return sum(parts[1:], parts[0])


def times(X: np.ndarray, M: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """X @ M, in `out`, which may be X itself or of another precision."""
    result = np.empty((len(X), M.shape[1]), np.result_type(X, M)) if out is None else out

    def part(rows: slice) -> None:
        for tile in _tiles(rows, X.shape[1]):
            if result.strides[0] < result.strides[1]:  # a transposing copy costs as much as the product
                result[tile] = (M.T @ X[tile].T).T
            else:
                result[tile] = X[tile] @ M

    shared(part, len(X), X.size * M.shape[1])
    return result


def subtract_product(H: np.ndarray, X: np.ndarray, M: np.ndarray) -> None:
    """H −= X @ M."""

    def part(rows: slice) -> None:
        for tile in _tiles(rows, X.shape[1]):
            H[tile] -= (M.T @ X[tile].T).T if H.strides[0] < H.strides[1] else X[tile] @ M

    shared(part, len(X), X.size * M.shape[1])


def add_to(X: np.ndarray, Y: np.ndarray) -> None:
    """X += Y."""
    shared(lambda rows: np.add(X[rows], Y[rows], out=X[rows]), len(X), COPY_COST * X.size)


def converted(X: np.ndarray, dtype: np.dtype, factor: float) -> np.ndarray:
    """X · factor as a new array of `dtype`, stored by rows."""
    result, wide = np.empty(X.shape, dtype), np.result_type(X, dtype)

    def part(rows: slice) -> None:
        for tile in _tiles(rows, X.shape[1]):
            result[tile] = np.multiply(X[tile], factor, dtype=wide)

    shared(part, len(X), COPY_COST * X.size)
    return result
