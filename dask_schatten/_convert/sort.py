"""Turn entries in any order into CSR row blocks, in bounded memory.

Sorted runs go to a scratch file. Every so-many keys of each run stay in memory; their quantiles cut
the rows into buckets of about one run's size, however skewed the rows are, and they also say which
stretch of each run a bucket needs. So every entry is written once and read about once.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.sparse

from .._base.errors import InputError, TooLargeError
from .pieces import MAX_SIDE, Sparse

RUN = 2**21
STRIDE = 2**10
BLOCK_ROWS = 2**20
_BITS = 31  # A key is row << _BITS | column.

Keyed = tuple[np.ndarray, np.ndarray]


class _Run:
    """Sorted keys and their values, written to the end of the scratch file."""

    def __init__(self, file: BinaryIO, keys: np.ndarray, values: np.ndarray) -> None:
        self.file, self.offset, self.length, self.dtype = file, file.tell(), len(keys), values.dtype
        self.samples = keys[::STRIDE].copy()
        file.write(keys.data)
        file.write(values.data)

    def between(self, low: int, high: int) -> Keyed:
        first, last = (int(at) for at in np.searchsorted(self.samples, [low, high]))
        start, stop = max(first - 1, 0) * STRIDE, min(last * STRIDE, self.length)
        self.file.seek(self.offset + 8 * start)
        keys = np.frombuffer(self.file.read(8 * (stop - start)), np.int64)
        first, last = (int(at) for at in np.searchsorted(keys, [low, high]))
        self.file.seek(self.offset + 8 * self.length + self.dtype.itemsize * (start + first))
        values = np.frombuffer(self.file.read(self.dtype.itemsize * (last - first)), self.dtype)
        return keys[first:last], values


def _merged(parts: list[Keyed]) -> Keyed:
    """Sort by key and add up duplicates. Empties ``parts``, to free their memory early."""
    keys, values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    parts.clear()
    order = np.argsort(keys, kind="stable")
    keys, values = keys[order], values[order]
    del order
    new = keys[1:] != keys[:-1]
    if new.all():
        return keys, values
    starts = np.flatnonzero(np.concatenate([[True], new]))
    with np.errstate(all="ignore"):
        sums = np.add.reduceat(values, starts)
    if values.dtype.kind in "iu":
        overflow = np.abs(np.add.reduceat(values, starts, dtype=np.float64) - sums) > 2.0**63
    else:
        overflow = ~np.isfinite(sums) & np.logical_and.reduceat(np.isfinite(values), starts)
    if overflow.any():
        raise InputError(f"duplicate entries add up to more than {values.dtype} holds; rescale the data")
    return keys[starts], sums


def _batches(matrix: Sparse, transpose: bool) -> Iterator[Keyed]:
    parts: list[Keyed] = []
    held = 0
    for rows, columns, values in matrix.pieces:
        if transpose:
            rows, columns = columns, rows
        parts.append((rows.astype(np.int64) << _BITS | columns.astype(np.int64), values))
        held += len(values)
        if held >= RUN:
            held = 0
            yield _merged(parts)
    if parts:
        yield _merged(parts)


def sorted_blocks(matrix: Sparse, transpose: bool, scratch: Path, empty_dtype: Any) -> Iterator[Any]:
    """CSR blocks from top to bottom. ``empty_dtype`` is their type if there is no entry to take it from."""
    with (scratch / "runs").open("w+b") as file:
        runs = [_Run(file, *batch) for batch in _batches(matrix, transpose)]
        runs = runs or [_Run(file, np.empty(0, np.int64), np.empty(0, empty_dtype))]
        m, n = matrix.shape[::-1] if transpose else matrix.shape
        entries = sum(run.length for run in runs)
        if m > max(10**8, 1000 * entries):  # Every row costs time and space, even an empty one.
            raise TooLargeError(
                f"{m:,} rows for only {entries:,} entries is not plausible; "
                "check the header, or renumber the rows to leave out the empty ones"
            )
        origin = matrix.first_column << (_BITS if transpose else 0)
        samples = np.sort(np.concatenate([run.samples for run in runs]))
        cuts = (samples[:: RUN // STRIDE] - origin) >> _BITS
        for top, bottom in pairwise(sorted({*range(0, m, BLOCK_ROWS), *cuts.tolist(), m})):
            low, high = (top << _BITS) + origin, (bottom << _BITS) + origin
            keys, values = _merged([run.between(low, high) for run in runs])
            keys -= low
            indptr = np.searchsorted(keys, np.arange(bottom - top + 1, dtype=np.int64) << _BITS)
            keys &= MAX_SIDE
            yield scipy.sparse.csr_array((values, keys, indptr), shape=(bottom - top, n))
