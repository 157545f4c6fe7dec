"""Compiled loops that transpose. As in `compiled`, they release the GIL and check no bounds."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .compiled import kernel

SQUARE = 8
_DEPTH = 128  # rows that are swept together, so that the output is written in runs of whole cache lines
_I32, _I64 = ir.IntType(32), ir.IntType(64)


@intrinsic
def _square(_: Any, source: Any, source_row: Any, target: Any, target_row: Any, word: Any) -> Any:
    """Transpose 8 × 8 items of len(word) bytes in registers. It takes addresses, and strides in bytes."""

    def emit(context: Any, b: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(ir.FloatType() if word.count == 4 else ir.DoubleType(), SQUARE)

        def row(address: Any, stride: Any, i: int) -> Any:
            return b.inttoptr(b.add(address, b.mul(stride, _I64(i))), vector.as_pointer())

        rows = [b.load(row(args[0], args[1], i), align=1) for i in range(SQUARE)]
        for bit in 1, 2, 4:  # each round swaps one bit of the row's number with that of the column's
            low = [SQUARE + (j ^ bit) if j & bit else j for j in range(SQUARE)]
            masks = [ir.Constant(ir.VectorType(_I32, SQUARE), [j + up for j in low]) for up in (0, bit)]
            rows = [
                b.shuffle_vector(rows[i & ~bit], rows[i | bit], masks[i & bit > 0]) for i in range(SQUARE)
            ]
        for i, values in enumerate(rows):
            b.store(values, row(args[2], args[3], i), align=1)
        return context.get_dummy_value()

    return types.void(*[types.int64] * 4, word), emit


square: Any = _square  # numba supplies the first argument, which a type checker cannot know


@kernel
def squares(
    source: int, source_row: int, target: int, target_row: int, rows: int, columns: int, word: tuple[int, ...]
) -> None:
    """Transpose `rows` × `columns` items, both multiples of SQUARE."""
    for top in range(0, rows, _DEPTH):
        for j in range(0, columns, SQUARE):
            for i in range(top, min(top + _DEPTH, rows), SQUARE):
                at, to = source + i * source_row + j * len(word), target + j * target_row + i * len(word)
                square(at, source_row, to, target_row, word)


@kernel
def band(
    data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, first: int, last: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The CSR entries in columns first to last, which are numbered from 0."""
    values, columns = np.empty(len(data) + 1, data.dtype), np.empty(len(data) + 1, np.int32)
    starts, count, width = np.zeros(len(indptr), np.int64), np.uint64(0), np.uint32(last - first)
    for row in range(len(indptr) - 1):
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            place = np.uint32(indices[entry] - first)
            values[count], columns[count] = data[entry], place  # a branch here could not be predicted
            count += np.uint64(place < width)
        starts[row + 1] = count
    return values[:count].copy(), columns[:count].copy(), starts


@kernel
def count(indices: np.ndarray, counts: np.ndarray) -> None:
    for entry in range(len(indices)):
        counts[np.uint32(indices[entry])] += 1


@kernel
def deal(
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    start: int,
    ends: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Append each entry of CSR rows from `start` on to its column, which so far ends at `ends`."""
    for row in range(len(indptr) - 1):
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            column = np.uint32(indices[entry])
            place = np.uint64(ends[column])
            values[place], rows[place] = data[entry], start + row
            ends[column] += 1


@kernel
def extend(
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    ends: np.ndarray,
    values: np.ndarray,
    columns: np.ndarray,
) -> None:
    """Append each CSR row to the row of the same number, which so far ends at `ends`."""
    for row in range(len(ends)):
        first, place = np.uint64(indptr[row] - indptr[0]), np.uint64(ends[row])
        count = indptr[row + 1] - indptr[row]
        for t in range(np.uint64(count)):
            values[place + t], columns[place + t] = data[first + t], indices[first + t]
        ends[row] += count
