"""Compiled loops that decode, prepare and measure dense rows. They release the GIL and check no bounds."""

from __future__ import annotations

from typing import Any

import numpy as np

from . import simd
from .compiled import kernel

copy_run: Any = simd.copy_run

_FOUR, _RUN = (0,) * 4, (0,) * 8  # entries that are moved at once
_STRIP = 512  # columns whose sums stay in the L1 cache


@kernel
def unpack(packed: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    """Each byte of a row stands for the four entries in its row of `table`, of which the last may have fewer."""
    m, n = out.shape
    for i in range(m):
        row = packed[i]
        for j in range(n // 4):
            copy_run(out, i * n + 4 * j, table, 4 * np.int64(row[j]), _FOUR)
        for j in range(n - n % 4, n):
            out[i, j] = table[row[j // 4], j % 4]


@kernel
def take_runs(values: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
    """out = values[:, columns]. Neighbours are moved several at once, and the next move overwrites any too many."""
    (m, n), width, most = out.shape, values.shape[1], len(_RUN)
    runs, count, done = np.empty((n, 2), np.int32), 0, 0
    while done + most <= n and columns[done] + most <= width:
        runs[count, 0], runs[count, 1] = done, columns[done]
        count, length = count + 1, 1
        while length < most and columns[done + length] == columns[done] + length:
            length += 1
        done += length
    for i in range(m):
        for t in range(count):
            copy_run(out, i * n + runs[t, 0], values, i * width + runs[t, 1], _RUN)
        for j in range(done, n):
            out[i, j] = values[i, columns[j]]


@kernel
def flaws(values: np.ndarray, limit: np.floating) -> tuple[bool, bool]:
    """Whether any is NaN, and whether any has a magnitude of `limit` or more."""
    missing = large = np.int32(0)
    for t in range(len(values)):
        missing = np.int32(missing | (values[t] != values[t]))
        large = np.int32(large | (abs(values[t]) >= limit))
    return missing != 0, large != 0


@kernel
def affine(values: np.ndarray, terms: np.ndarray, bounds: np.ndarray, by_rows: bool, out: np.ndarray) -> None:
    """(x + shift)·factor in double precision; but the fill for NaN, and infinity for what is outside `bounds`.

    The rows of `terms` are the shifts, factors and fills: for each column or, if `by_rows`, for each row.
    """
    shifts, factors, fills = terms[0], terms[1], terms[2].astype(values.dtype)
    low, high, infinity = bounds[0], bounds[1], values.dtype.type(np.inf)
    for i in range(len(values)):
        row, made = values[i], out[i]
        if by_rows:
            shift, factor, fill = shifts[i], factors[i], fills[i]
            for j in range(len(row)):
                x = row[j]
                y = fill if x != x else values.dtype.type((x + shift) * factor)
                made[j] = infinity if (x < low) | (x > high) else y
        else:
            for j in range(len(row)):
                x, y, fill = row[j], values.dtype.type((row[j] + shifts[j]) * factors[j]), fills[j]
                y = fill if x != x else y
                made[j] = infinity if (x < low) | (x > high) else y


@kernel
def _first_known(values: np.ndarray) -> float:
    for x in values:
        if x == x:
            return np.float64(x)
    return 0.0


@kernel
def row_deviations(values: np.ndarray) -> np.ndarray:
    """For each row's entries that are not NaN: one of them, their count, those not zero, and the sum and the
    sum of squares of their differences from that one."""
    sums = np.empty((5, len(values)))
    for i in range(len(values)):
        row = values[i]
        origin, total, squares = _first_known(row), 0.0, 0.0
        own, missing, zeros = values.dtype.type(origin), np.int32(0), np.int32(0)
        for j in range(len(row)):
            missing, zeros = np.int32(missing + (row[j] != row[j])), np.int32(zeros + (row[j] == 0))
        for j in range(len(row)):
            x = (own if row[j] != row[j] else row[j]) - origin
            total += x
            squares += x * x
        sums[:, i] = origin, float(len(row) - missing), float(len(row) - missing - zeros), total, squares
    return sums


@kernel
def column_deviations(values: np.ndarray) -> np.ndarray:
    """As `row_deviations`, for each column."""
    m, n = values.shape
    sums = np.zeros((5, n))
    for first in range(0, n, _STRIP):
        strip = slice(first, first + _STRIP)
        origin, count, nonzero = sums[0, strip], sums[1, strip], sums[2, strip]
        total, squares = sums[3, strip], sums[4, strip]
        for j in range(len(origin)):
            origin[j] = _first_known(values[:, first + j])
        for i in range(m):
            row = values[i, strip]
            for j in range(len(row)):
                count[j] += row[j] == row[j]
                nonzero[j] += abs(row[j]) > 0
            for j in range(len(row)):
                x = row[j] - origin[j]
                x = 0.0 if x != x else x
                total[j] += x
                squares[j] += x * x
    return sums
