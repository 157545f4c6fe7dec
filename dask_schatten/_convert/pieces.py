"""What a format's reader hands back, and the sizes it may claim."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._base.errors import InputError, TooLargeError
from .._sources.labels import Labels

MAX_SIDE = 2**31 - 1
MAX_ENTRIES = 2**42
MAX_DENSE_COLUMNS = 2**24
PIECE = 2**20  # Values that a reader holds at a time.

Tile = tuple[int, int, np.ndarray]  # The top row, the left column, and a 2-D array.
Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # Rows, columns and values.
# Gives the labels of a matrix of this shape. A reader may know neither until its last row.
LateLabels = Callable[[tuple[int, int]], Labels | None]


@dataclass(kw_only=True)
class Matrix:
    flipped: bool = False  # The pieces are those of the transpose, as in a column-major file.
    narrow: Any = None  # A smaller dtype to store, if it turns out to hold every value exactly.
    folder: Path | None = None  # Where a Zarr source keeps this matrix.
    labels: LateLabels = lambda shape: None  # Of the matrix, however its pieces lie.


@dataclass
class Dense(Matrix):
    """Tiles that cover the matrix once. With ``by_rows`` they are whole rows, from top to bottom."""

    pieces: Iterator[Tile]
    by_rows: bool
    shape: tuple[int, int] | None = None


@dataclass
class Sparse(Matrix):
    """Entries in any order; duplicates add up.

    ``shape`` and ``first_column`` are used only after the last entry, so a reader may set them late.
    """

    pieces: Iterator[Entries]
    shape: tuple[int, int]
    first_column: int = 0


def check_shape(where: object, shape: tuple[int, ...], entries: int | None = None) -> tuple[int, int]:
    """Refuse a claimed size before any time or memory is spent on it. Dense if ``entries`` is None."""
    if len(shape) != 2:
        raise InputError(f"{where}: the array has shape {shape}, and a matrix is 2-D; reshape it first")
    m, n = (int(side) for side in shape)
    if min(m, n, entries or 0) < 0:
        raise InputError(f"{where}: the header gives a negative size; repair or re-export the file")
    if not m or not n:
        raise InputError(f"{where}: the {m} × {n} matrix is empty; it needs at least one row and one column")
    count = m * n if entries is None else entries
    if max(m, n) > MAX_SIDE or count > MAX_ENTRIES:
        raise TooLargeError(
            f"{where}: {m:,} × {n:,} with {count:,} entries is beyond the limits of {MAX_SIDE:,} rows or "
            f"columns and {MAX_ENTRIES:,} entries; check that the file is not damaged"
        )
    return m, n


def check_numeric(where: object, dtype: np.dtype) -> None:
    if dtype.kind not in "biufc":
        raise InputError(f"{where}: values of type {dtype} are not numbers; save a plain numeric array")


def tiles_of_stream(values: Iterator[np.ndarray], width: int) -> Iterator[Tile]:
    """Cut consecutive runs of a row-major matrix into tiles: part of a row, or whole rows."""
    done = 0
    for run in values:
        while len(run):
            row, column = divmod(done, width)
            if column or len(run) < width:
                tile = run[None, : width - column]
            else:
                tile = run[: len(run) - len(run) % width].reshape(-1, width)
            yield row, column, tile
            done += tile.size
            run = run[tile.size :]
