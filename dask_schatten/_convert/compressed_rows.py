"""Stream and validate the entries of a CSR or CSC matrix, wherever its three arrays are kept."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from .._base.errors import InputError
from .pieces import PIECE, Entries, Sparse, check_numeric, check_shape


class Vector(Protocol):
    """A 1-D array that is read once, from start to end."""

    shape: tuple[int, ...]
    dtype: np.dtype

    def take(self, count: int) -> np.ndarray: ...


def inconsistent(where: object, problem: str) -> InputError:
    return InputError(f"{where}: the sparse arrays are inconsistent ({problem}); export the matrix again")


def check_vectors(where: object, data: Vector, *indices: Vector) -> None:
    check_numeric(where, data.dtype)
    if any(len(vector.shape) != 1 for vector in (data, *indices)):
        raise inconsistent(where, "one is not 1-D")
    if any(vector.dtype.kind not in "iu" for vector in indices):
        raise inconsistent(where, "indices are not integers")


def in_range(where: object, indices: np.ndarray, size: int) -> np.ndarray:
    wrong = (indices < 0) | (indices >= size)
    if wrong.any():
        raise inconsistent(where, f"index {indices[wrong][0]} is outside 0 to {size - 1}")
    return indices


def own_type(data: Vector) -> Any:
    """Integers are widened to add up duplicates; this is the type to go back to."""
    return {"b": np.uint8, "i": data.dtype.type, "u": data.dtype.type}.get(data.dtype.kind)


def compressed_matrix(
    where: object, shape: tuple[int, ...], csc: bool, data: Vector, indices: Vector, indptr: Vector
) -> Sparse:
    check_vectors(where, data, indices, indptr)
    count = data.shape[0]
    m, n = check_shape(where, shape, count)
    if csc:
        m, n = n, m
    if indptr.shape[0] != m + 1:
        raise inconsistent(where, f"indptr has {indptr.shape[0]:,} values, not {m + 1:,}")
    if indices.shape[0] != count:
        raise inconsistent(where, f"{indices.shape[0]:,} indices for {count:,} values")

    def entries() -> Iterator[Entries]:
        done = int(indptr.take(1)[0])
        if done:
            raise inconsistent(where, f"indptr starts at {done}")
        for top in range(0, m, PIECE):
            bounds = np.concatenate([[done], indptr.take(min(PIECE, m - top)).astype(np.int64)])
            if (bounds[1:] < bounds[:-1]).any() or bounds[-1] > count:
                raise inconsistent(where, "indptr decreases or passes the end of the data")
            while done < bounds[-1]:
                stop = min(done + PIECE, int(bounds[-1]))
                rows = np.repeat(np.arange(top, top + len(bounds) - 1), np.diff(bounds.clip(done, stop)))
                yield rows, in_range(where, indices.take(stop - done), n), data.take(stop - done)
                done = stop
        if done != count:
            raise inconsistent(where, f"indptr ends at {done:,} of {count:,} values")

    return Sparse(entries(), (m, n), flipped=csc, narrow=own_type(data))
