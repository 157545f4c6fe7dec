"""Matrix Market: coordinate and array files, of every field and symmetry."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..files import Lines, quoted
from ..inputs import Input
from ..pieces import Dense, Entries, Sparse, Tile, check_shape, tiles_of_stream
from ..records import Block, blocks, sizes

_FIELDS: dict[str, list[tuple[str, Any]]] = {
    "real": [("value", np.float64)],
    "double": [("value", np.float64)],
    "integer": [("value", np.int64)],
    "unsigned-integer": [("value", np.uint64)],
    "complex": [("real", np.float64), ("imaginary", np.float64)],
    "pattern": [],
}
_BANNER = {
    "object": ("matrix", "vector"),
    "format": ("coordinate", "array"),
    "field": tuple(_FIELDS),
    "symmetry": ("general", "symmetric", "skew-symmetric", "hermitian"),
}


def _banner(lines: Lines) -> list[str]:
    line = lines.next_filled() or ""
    words = line.lower().split()
    if len(words) != 5 or words[0] not in ("%%matrixmarket", "%matrixmarket"):
        raise lines.error(
            lines.number,
            f"expected a banner like '%%MatrixMarket matrix coordinate real general', found {quoted(line)}; "
            "repair it, or set --format",
        )
    for word, (name, allowed) in zip(words[1:], _BANNER.items(), strict=True):
        if word not in allowed:
            raise lines.error(
                lines.number, f"{quoted(word)} is not a known {name}; use one of {', '.join(allowed)}"
            )
    kind, layout, field, symmetry = words[1:]
    if (
        (kind == "vector" and symmetry != "general")
        or (layout == "array" and field == "pattern")
        or (field == "unsigned-integer" and symmetry == "skew-symmetric")
    ):
        raise lines.error(lines.number, f"'{' '.join(words[1:])}' is contradictory; repair the banner")
    return words[1:]


def _mirror(block: Block, values: np.ndarray, symmetry: str) -> np.ndarray:
    if symmetry != "skew-symmetric":
        return values.conj() if symmetry == "hermitian" else values
    if values.dtype.kind == "i":
        block.refuse(values == np.iinfo(np.int64).min, "has no negative in int64; declare the field real")
    return -values


def _entries(body: Iterator[Block], shape: tuple[int, int], symmetry: str) -> Iterator[Entries]:
    triangle = 0
    for block in body:
        rows, columns, values = block.entries(shape)
        yield rows, columns, values
        if symmetry == "general":
            continue
        side = np.sign(rows - columns)
        off = side != 0
        if off.any():
            # Mirroring a file that lists both triangles would double its values.
            triangle = triangle or side[off][0]
            block.refuse(
                side == -triangle,
                f"is in the other triangle, and a {symmetry} file lists only one; "
                "if this one lists the whole matrix, declare it general",
            )
            yield columns[off], rows[off], _mirror(block, values, symmetry)[off]


def _triangle_tiles(body: Iterator[Block], n: int, symmetry: str) -> Iterator[Tile]:
    """The file runs down each column from the diagonal, or from just below it if skew-symmetric."""
    gap = int(symmetry == "skew-symmetric")
    row, column = gap, 0
    for block in body:
        values = block.values()
        mirrored = _mirror(block, values, symmetry)
        start = 0
        while start < len(values):
            stop = min(start + n - row, len(values))
            yield row, column, values[start:stop, None]
            diagonal = int(row == column)
            yield column, row + diagonal, mirrored[None, start + diagonal : stop]
            row, start = row + stop - start, stop
            if row == n:
                column += 1
                row = column + gap
    if gap and n == 1:
        yield 0, 0, np.zeros((1, 1))


def read(file: Input) -> Dense | Sparse:
    lines = file.lines()
    kind, layout, field, symmetry = _banner(lines)
    axes = ["row", "column"] if kind == "matrix" else ["row"]
    names = [axis + "s" for axis in axes] + ["entries"] * (layout == "coordinate")
    size = dict(zip(names, sizes(lines, " ".join(names)), strict=True))
    where = f"{file.path}, line {lines.number}"
    m, n = check_shape(where, (size["rows"], size.get("columns", 1)), size.get("entries"))
    if symmetry != "general" and m != n:
        raise lines.error(lines.number, f"a {m} × {n} matrix cannot be {symmetry}; repair the header")
    narrow = None if field in ("real", "double", "complex") else np.float32
    if layout == "coordinate":
        body = blocks(lines, [*((axis, np.int64) for axis in axes), *_FIELDS[field]], size["entries"])
        return Sparse(_entries(body, (m, n), symmetry), (m, n), narrow=narrow)
    if symmetry == "general":
        values = (block.values() for block in blocks(lines, _FIELDS[field], m * n))
        return Dense(tiles_of_stream(values, m), False, (n, m), flipped=True, narrow=narrow)
    body = blocks(lines, _FIELDS[field], n * (n - 1 if symmetry == "skew-symmetric" else n + 1) // 2)
    tiles = (tile for tile in _triangle_tiles(body, n, symmetry) if tile[2].size)
    return Dense(tiles, False, (n, n), narrow=narrow)
