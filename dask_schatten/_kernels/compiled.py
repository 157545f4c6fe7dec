"""Compiled loops over CSR arrays and dense rows. They release the GIL and check no bounds: validate first."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numba
import numpy as np

from . import simd

# numba supplies an intrinsic's first argument, which a type checker cannot know.
gather_row: Any = simd.gather_row
scatter_row: Any = simd.scatter_row
add_tile: Any = simd.add_tile
prefetch: Any = simd.prefetch

_LINE = simd.LINE_BYTES
_SIX, _ONE = (0,) * 6, (0,)  # rows of a dense tile; six lines fill twelve of AVX2's sixteen registers
_DEPTH_BYTES = 4096  # of a dense row, multiplied at once; the panel's rows for them stay in the L2 cache
_GRAM_ENTRIES = 2**17  # of sparse rows, read again for each of their entries; they stay in the cache
_RUN = 96  # dense rows summed at once; their weights stay in the L1 cache


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable folder for the cache, as on a read-only root file system
        return numba.njit(**options)(function)


@kernel
def gather(
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    panel: np.ndarray,
    out: np.ndarray,
    column: int,
    lanes: tuple[int, ...],
) -> None:
    """out[:, column : column + len(lanes)] = A @ panel."""
    for i in range(len(indptr) - 1):
        stop = indptr[i + 1]
        gather_row(data, indices, indptr[i], stop, stop, panel, out, i * out.shape[1] + column, lanes)


@kernel
def scatter(
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    rows: np.ndarray,
    panel: np.ndarray,
    weights: np.ndarray,
    column: int,
    lanes: tuple[int, ...],
) -> None:
    """panel += A[rows].T @ weights[rows, column : column + len(lanes)]."""
    stride, last = weights.shape[1], len(rows) - 1
    for r, i in enumerate(rows):
        following, later = rows[min(r + 1, last)], rows[min(r + 2, last)]
        if later > i + 2:  # the CPU foresees only consecutive rows
            prefetch(weights, later * stride + column)
            for t in range(indptr[later], min(indptr[later + 1], indptr[later] + 256), 16):
                prefetch(data, t)
                prefetch(indices, t)
        first, stop = indptr[i], indptr[i + 1]
        scatter_row(data, indices, first, stop, indptr[following], panel, weights, i * stride + column, lanes)


@functools.cache
def _features() -> frozenset[str]:
    try:
        return frozenset(name for name, has in llvmlite.binding.get_host_cpu_features().items() if has)
    except RuntimeError:
        return frozenset()


def suits_dense() -> bool:
    """Whether this is the kind of CPU, with AVX2 or better, on which the dense loops beat BLAS."""
    return {"avx2", "fma"} <= _features()


def has_wide_registers() -> bool:
    return "avx512f" in _features()


def tile_lines(panel: np.ndarray) -> tuple[int, ...]:
    """The `lines` of the dense loops. With AVX-512 a line is one register, and six leave the multipliers idle."""
    paired = has_wide_registers() and panel.shape[1] * panel.itemsize % (2 * _LINE) == 0
    return (0, 0) if paired else (0,)


@kernel
def dense_times(
    A: np.ndarray, panel: np.ndarray, out: np.ndarray, column: int, lines: tuple[int, ...]
) -> None:
    """out[:, column : column + panel.shape[1]] += A @ panel, for a panel of whole cache lines.

    BLAS would first copy A into its own layout, which is much of the work when the panel is narrow.
    """
    (m, n), width, stride = A.shape, panel.shape[1], out.shape[1]
    line, depth = _LINE // A.itemsize, _DEPTH_BYTES // A.itemsize
    for j in range(0, n, depth):
        count = min(depth, n - j)
        for i in range(0, m - 5, 6):
            for c in range(0, width, line * len(lines)):
                x, y, o = (i * n + j, n, 1), (j * width + c, width), (i * stride + column + c, stride)
                add_tile(A, x, panel, y, out, o, count, ((i + 6 + c // line) * n + j, 1), _SIX, lines)
        for i in range(m - m % 6, m):
            for c in range(0, width, line * len(lines)):
                x, y, o = (i * n + j, n, 1), (j * width + c, width), (i * stride + column + c, stride)
                add_tile(A, x, panel, y, out, o, count, (0, 0), _ONE, lines)


@kernel
def dense_scatter(
    A: np.ndarray,
    rows: np.ndarray,
    panel: np.ndarray,
    weights: np.ndarray,
    column: int,
    lines: tuple[int, ...],
) -> None:
    """panel += A[rows].T @ weights[rows, column : column + panel.shape[1]], likewise, for rising `rows`."""
    for first in range(0, len(rows), _RUN):
        run = rows[first : first + _RUN]
        if run[-1] - run[0] == len(run) - 1:  # consecutive rows are a sixth faster without the list
            _scatter_run(A[run[0] :], len(run), panel, weights[run[0] :], column, lines)
        else:
            _scatter_run(A, run, panel, weights, column, lines)


@kernel
def _scatter_run(
    A: np.ndarray, run: Any, panel: np.ndarray, weights: np.ndarray, column: int, lines: tuple[int, ...]
) -> None:
    n, width, stride, line = A.shape[1], panel.shape[1], weights.shape[1], _LINE // A.itemsize
    for j in range(0, n - 5, 6):
        for c in range(0, width, line * len(lines)):
            y, o = (column + c, stride), (j * width + c, width)
            add_tile(A, (j, 1, n), weights, y, panel, o, run, (j + 2 * line, n), _SIX, lines)
    for j in range(n - n % 6, n):
        for c in range(0, width, line * len(lines)):
            y, o = (column + c, stride), (j * width + c, width)
            add_tile(A, (j, 1, n), weights, y, panel, o, run, (0, 0), _ONE, lines)


@kernel
def move_sums(sums: np.ndarray, total: np.ndarray, column: int) -> None:
    """Add `sums`, less its padding, to total[:, column:], and clear it in the same sweep."""
    width = min(sums.shape[1], total.shape[1] - column)
    for j in range(len(sums)):
        for c in range(width):
            total[j, np.uint32(column + c)] += sums[j, c]
            sums[j, c] = 0


@kernel
def inspect(indices: np.ndarray, indptr: np.ndarray, columns: int) -> tuple[bool, bool]:
    """Whether every index is in range, and whether a row holds an index twice."""
    if len(indices) == 0:
        return True, False
    low = high = indices[0]
    descents = 0
    later, earlier = indices[1:], indices[:-1]
    for t in range(len(later)):
        low = min(low, later[t])
        high = max(high, later[t])
        descents += later[t] <= earlier[t]
    if low < 0 or high >= columns:
        return False, False
    for i in range(len(indptr) - 1):
        t = indptr[i]
        if 0 < t < indptr[i + 1]:
            descents -= indices[t] <= indices[t - 1]
    if descents == 0:
        return True, False
    last_row = np.full(columns, -1, np.int32)
    for i in range(len(indptr) - 1):
        for t in range(indptr[i], indptr[i + 1]):
            if last_row[indices[t]] == i:
                return True, True
            last_row[indices[t]] = i
    return True, False


@kernel
def add_moments(data: np.ndarray, indices: np.ndarray, moments: np.ndarray) -> None:
    """Add each column's sum to moments[:, 0] and its sum of squares to moments[:, 1]."""
    for t in range(len(data)):
        j, value = np.uint32(indices[t]), np.float64(data[t])
        moments[j, 0] += value
        moments[j, 1] += value * value


@kernel
def add_dense_moments(A: np.ndarray, sums: np.ndarray, squares: np.ndarray) -> None:
    for i in range(len(A)):
        for j in range(A.shape[1]):
            value = np.float64(A[i, j])
            sums[j] += value
            squares[j] += value * value


@kernel
def centre_rows(
    data: np.ndarray,
    indptr: np.ndarray,
    origins: np.ndarray,
    centred: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """Copy each row, less its mean if it is to be `centred`, while it is in the nearest cache.

    `sums` gets the sum of its entries less its origin, and that of their squared magnitudes.
    """
    for i, origin in enumerate(origins):
        row, target = data[indptr[i] : indptr[i + 1]], out[indptr[i] : indptr[i + 1]]
        total, squares = origins.dtype.type(0), 0.0
        for t in range(len(row)):
            value = row[t] - origin
            total += value
            squares += (value * np.conj(value)).real
        sums[i, 0], sums[i, 1] = total, squares
        mean = origin + total / len(row) if centred[i] else origins.dtype.type(0)
        for t in range(len(row)):
            target[t] = row[t] - mean


@kernel
def shift_and_scale_rows(
    data: np.ndarray, indptr: np.ndarray, shifts: np.ndarray, factors: np.ndarray, out: np.ndarray
) -> None:
    """Only the rows whose factor is not 1."""
    for i, shift in enumerate(shifts):
        row, target, factor = data[indptr[i] : indptr[i + 1]], out[indptr[i] : indptr[i + 1]], factors[i]
        for t in range(len(row) if factor != 1 else 0):
            target[t] = (row[t] - shift) * factor


@kernel
def shift_columns(
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    shift: np.ndarray,
    where: np.ndarray,
    values: np.ndarray,
    columns: np.ndarray,
    pointers: np.ndarray,
) -> None:
    """A − shift, which is zero but at `where`. Entries that a row lacks come at its end."""
    seen, to = np.full(len(shift), -1), 0
    pointers[0] = 0
    for i in range(len(indptr) - 1):
        for t in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            j = np.uint32(indices[t])
            values[to], columns[to], seen[j] = data[t] - shift[j], j, i
            to += 1
        for lacking in where:
            if seen[lacking] != i:
                values[to], columns[to] = -shift[lacking], lacking
                to += 1
        pointers[i + 1] = to


@kernel
def add_cross_moments(
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    weights: np.ndarray,
    left: np.ndarray,
    sums: np.ndarray,
) -> None:
    """For B = diag(weights)·A: `add_moments` of B to sums[:, :2], and Bᵀ·left to sums[:, 2:]."""
    q = left.shape[1]
    for i in range(len(indptr) - 1):
        weight, own = weights[i], left[i]
        for t in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            j, value = np.uint32(indices[t]), weight * data[t]
            sums[j, 0] += value
            sums[j, 1] += (value * np.conj(value)).real
            if q == 1:
                sums[j, 2] += value * own[0]
            else:
                for c in range(q):
                    sums[j, np.uint32(2 + c)] += value * own[c]


@kernel
def count_columns(indices: np.ndarray, counts: np.ndarray) -> None:
    for j in indices:
        counts[np.uint32(j)] += 1


@kernel
def add_half_gram(data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, half: np.ndarray) -> None:
    """Add each pair of a row's entries once, and half of each square. Sorted rows touch only the upper triangle.

    A run of rows is taken column by column, so that one row of `half` at a time is in the nearest cache.
    """
    m, n, first = len(indptr) - 1, len(half), 0
    while first < m:
        last = first + 1
        while last < m and indptr[last + 1] - indptr[first] <= _GRAM_ENTRIES:
            last += 1
        origin, stop = indptr[first], indptr[last]
        values, columns = data[origin:stop], indices[origin:stop]
        places = np.zeros(n + 1, np.int64)
        count_columns(columns, places[1:])
        places, tails = np.cumsum(places), np.empty((len(values), 2), np.uint32)
        for i in range(first, last):
            for t in range(indptr[i] - origin, indptr[i + 1] - origin):
                j = np.uint32(columns[t])
                tails[places[j], 0], tails[places[j], 1] = t, indptr[i + 1] - origin
                places[j] += 1
        for e in range(len(tails)):
            ahead = np.int64(tails[min(e + 2, len(tails) - 1), 0])
            for line in (ahead, ahead + 16):
                prefetch(values, line)
                prefetch(columns, line)
            entry = np.uint64(tails[e, 0])
            j, x = np.uint32(columns[entry]), np.conj(values[entry]) * np.float64(1)
            half[j, j] += x * values[entry] / 2
            for u in range(entry + np.uint64(1), np.uint64(tails[e, 1])):
                half[j, np.uint32(columns[u])] += x * values[u]
        first = last
