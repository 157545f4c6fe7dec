"""Turn tiles in any order into dense row blocks, in bounded memory.

Tiles go to a scratch file in row-major order, so the rows that a block needs from a tile are one read.
"""

from __future__ import annotations

from array import array
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._base.errors import TooLargeError
from .pieces import MAX_DENSE_COLUMNS, Dense

BLOCK_BYTES = 2**25


def _check_width(columns: int) -> None:
    if columns > MAX_DENSE_COLUMNS:
        raise TooLargeError(
            f"a dense row of {columns:,} values is beyond the limit of {MAX_DENSE_COLUMNS:,}; "
            "store the matrix the other way round (add or drop --transpose)"
        )


def row_blocks(matrix: Dense, transpose: bool, scratch: Path) -> Iterator[np.ndarray]:
    if matrix.shape:
        _check_width(matrix.shape[0 if transpose else 1])
    if matrix.by_rows and not transpose:
        yield from (tile for _, _, tile in matrix.pieces)
        return
    with (scratch / "tiles").open("w+b") as file:
        places = array("q")
        for top, left, tile in matrix.pieces:
            if transpose:
                top, left, tile = left, top, tile.T
            _check_width(left + tile.shape[1])
            places.extend((top, top + tile.shape[0], left, left + tile.shape[1], file.tell()))
            file.write(np.ascontiguousarray(tile).data)
            dtype = tile.dtype
        if not places:
            return
        index = np.frombuffer(places, np.int64).reshape(-1, 5)
        m, n = int(index[:, 1].max()), int(index[:, 3].max())
        height = max(1, BLOCK_BYTES // (n * dtype.itemsize))
        for start in range(0, m, height):
            stop = min(start + height, m)
            block = np.zeros((stop - start, n), dtype)
            overlapping = (index[:, 0] < stop) & (index[:, 1] > start)
            for top, bottom, left, right, offset in index[overlapping].tolist():
                first, last, row_bytes = max(top, start), min(bottom, stop), (right - left) * dtype.itemsize
                file.seek(offset + (first - top) * row_bytes)
                values = np.frombuffer(file.read((last - first) * row_bytes), dtype)
                block[first - start : last - start, left:right] = values.reshape(last - first, -1)
            yield block
