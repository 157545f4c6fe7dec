"""Products of tall thin matrices on the driver, shared among threads.

Changes of precision or order are made a tile at a time, while the tile is in cache. The rows are cut
by the shape alone, so that a job resumed with other threads finds the operands that it stored.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .arrays import adjoint, aligned_empty, wide_dtype
from .threads import COPY_COST, shared

_TILE_BYTES = 2**19
_MOST_SUMS = 8
_UNPACKED_WORK = 10**6  # multiply-adds up to which OpenBLAS skips copying the factors, a third of its time
_LEAST_UNPACKED_ROWS = 48  # other libraries copy the small factor again for each batch


def _tiles(X: np.ndarray) -> list[slice]:
    step = max(512, _TILE_BYTES // (8 * max(1, X.shape[1])))
    return [slice(i, i + step) for i in range(0, len(X), step)]


def for_tiles(action: Callable[[slice], object], X: np.ndarray, work: float) -> None:
    """`action` on each tile of X's rows. What it returns is kept until the end, so it should be no new array."""
    shared(action, _tiles(X), work)


def _summed(term: Callable[[slice], np.ndarray], X: np.ndarray, width: int) -> np.ndarray:
    """The sum of `term` over runs of X's rows, which are few enough that the terms are small beside X."""
    count = max(1, min(_MOST_SUMS, len(X) // max(512, 16 * width)))
    count = 1 << count.bit_length() - 1  # a power of two, which threads share evenly
    runs = [slice(len(X) * i // count, len(X) * (i + 1) // count) for i in range(count)]
    first, *rest = shared(term, runs, X.size * width)
    return sum(rest, first)


def gram(X: np.ndarray, rough: bool = False) -> np.ndarray:
    """XᴴX in double precision. `rough`: each tile's share is found in X's own."""
    wide, width = wide_dtype(X.dtype), X.shape[1]
    if X.dtype == wide:
        return inner(X, X)

    def term(rows: slice) -> np.ndarray:
        result = np.zeros((width, width), wide)
        for tile in _tiles(X[rows]):
            values = X[rows][tile].astype(X.dtype if rough else wide, copy=False)
            result += adjoint(values) @ values
        return result

    return _summed(term, X, width)


def inner(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """XᴴY."""
    return _summed(lambda rows: adjoint(X[rows]) @ Y[rows], X, Y.shape[1])


def tile_product(X: np.ndarray, M: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """X @ M on this thread, in batches of rows if those are quicker. `out` must not overlap X."""
    out = np.empty((len(X), M.shape[1]), np.result_type(X, M)) if out is None else out
    step = _UNPACKED_WORK // max(1, M.size) // 8 * 8
    count = len(X) // step if step >= _LEAST_UNPACKED_ROWS else 0
    whole = count * step
    if count:
        M = np.ascontiguousarray(M)
        np.matmul(X[:whole].reshape(count, step, len(M)), M, out=out[:whole].reshape(count, step, M.shape[1]))
    np.matmul(X[whole:], M, out=out[whole:])
    return out


def times(X: np.ndarray, M: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """X @ M, in `out`, which may be X itself or of another precision."""
    result = np.empty((len(X), M.shape[1]), np.result_type(X, M)) if out is None else out
    if result is X or result.dtype != X.dtype:
        for_tiles(lambda t: np.copyto(result[t], tile_product(X[t], M)), X, X.size * M.shape[1])
    else:
        for_tiles(lambda t: tile_product(X[t], M, result[t]), X, X.size * M.shape[1])
    return result


def subtract_product(H: np.ndarray, X: np.ndarray, M: np.ndarray) -> None:
    """H −= X @ M."""
    for_tiles(lambda t: np.subtract(H[t], tile_product(X[t], M), out=H[t]), X, X.size * M.shape[1])


def add_to(X: np.ndarray, Y: np.ndarray) -> None:
    """X += Y."""
    for_tiles(lambda t: np.add(X[t], Y[t], out=X[t]), X, COPY_COST * X.size)


def converted(X: np.ndarray, dtype: np.dtype, factor: float, reuse: bool = False) -> np.ndarray:
    """X · factor as an array of `dtype`, stored by rows. With `reuse`, that may be X itself."""
    fits = reuse and X.dtype == dtype and X.flags.c_contiguous and X.flags.writeable and X.flags.aligned
    result, wide = X if fits else aligned_empty(X.shape, dtype), np.result_type(X, dtype)
    for_tiles(lambda t: np.multiply(X[t], factor, out=result[t], dtype=wide), X, COPY_COST * X.size)
    return result
