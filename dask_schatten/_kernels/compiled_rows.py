"""Compiled loops that prepare CSR rows. As in `compiled`, they release the GIL and check no bounds."""

from __future__ import annotations

import numpy as np

from .compiled import kernel


@kernel
def pick(
    data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries of the columns whose `places` are not negative, moved to those places."""
    values, columns = np.empty(len(data) + 1, data.dtype), np.empty(len(data) + 1, np.int32)
    starts, count = np.zeros(len(indptr), np.int64), np.uint64(0)
    for row in range(len(indptr) - 1):
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            place = places[np.uint32(indices[entry])]
            values[count], columns[count] = data[entry], place  # a branch here could not be predicted
            count += np.uint64(place >= 0)
        starts[row + 1] = count
    return values[:count].copy(), columns[:count].copy(), starts


@kernel
def row_sums(data: np.ndarray, indptr: np.ndarray, power: int) -> np.ndarray:
    """In double precision: of the entries if `power` is 0, and otherwise of that power of their magnitudes."""
    sums = np.zeros(len(indptr) - 1)
    for row in range(len(sums)):
        total = 0.0
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            x = np.float64(data[entry])
            total += x if power == 0 else abs(x) if power == 1 else x * x
        sums[row] = total
    return sums


@kernel
def scale_rows(data: np.ndarray, indptr: np.ndarray, factors: np.ndarray) -> np.ndarray:
    scaled = np.empty_like(data)
    for row in range(len(factors)):
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            scaled[entry] = data[entry] * factors[row]
    return scaled


@kernel
def add_deviations(data: np.ndarray, indices: np.ndarray, origin: np.ndarray, sums: np.ndarray) -> None:
    """To each column's row of `sums`: its entries, those not zero, their total less `origin`, and its squares."""
    for entry in range(len(data)):
        column = np.uint32(indices[entry])
        x = data[entry] - origin[column]
        sums[column, 0] += 1
        sums[column, 1] += data[entry] != 0
        sums[column, 2] += x
        sums[column, 3] += x * x
