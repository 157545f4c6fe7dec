"""A Parquet file, or a folder of parts. Numeric columns, and lists of numbers, make the matrix."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.errors import InputError, require
from ..files import listed, quoted, reading
from ..inputs import Input, Options
from ..paths import parquet_parts
from ..pieces import PIECE, Dense, Tile
from ..precision import Inexact, exactly, rounded

arrow_types = require("pyarrow.types", "tables", "Reading Parquet")


def _is_list(kind: Any) -> bool:
    return bool(
        arrow_types.is_list(kind) or arrow_types.is_large_list(kind) or arrow_types.is_fixed_size_list(kind)
    )


def _numpy_type(kind: Any) -> np.dtype | None:
    if _is_list(kind) or arrow_types.is_dictionary(kind):
        return None if _is_list(kind.value_type) else _numpy_type(kind.value_type)
    if arrow_types.is_decimal(kind):
        return np.dtype(np.float64)
    if arrow_types.is_integer(kind) or arrow_types.is_floating(kind) or arrow_types.is_boolean(kind):
        return np.dtype({"halffloat": "float16", "float": "float32"}.get(str(kind), str(kind)))
    return None


def _matrix_columns(path: Path, schema: Any, options: Options) -> dict[str, np.dtype]:
    if len(set(schema.names)) < len(schema.names):
        raise InputError(f"{path} has two columns of the same name; rename one")
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    fields = [field for field in schema if field.name not in index][options.skip_columns :]
    types = {field.name: dtype for field in fields if (dtype := _numpy_type(field.type)) is not None}
    if not types:
        raise InputError(
            f"{path} has no numeric column to read among {listed(schema.names)}; cast them first"
        )
    return types


def _values(where: str, column: Any, top: int) -> np.ndarray:
    """One column of a batch as a 2-D array."""
    rows, width = len(column), 1
    if arrow_types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if _is_list(column.type) and not column.null_count:
        lengths = column.value_lengths().to_numpy()
        column, width = column.flatten(), int(lengths[0])
        if (lengths != width).any():
            raise InputError(f"{where} holds lists of different lengths; pad them to one length")
    if column.null_count:
        row = top + int(column.is_null().to_numpy(zero_copy_only=False).argmax()) // width
        raise InputError(f"{where} has no value in row {row} (counted from 0); fill it in or drop the row")
    if arrow_types.is_decimal(column.type):  # Arrow's direct cast does not always give the nearest double.
        column = column.cast("string").cast("float64")
    return np.asarray(column.to_numpy(zero_copy_only=False)).reshape(rows, width)


def _batches(parquet: Any, part: Path, types: dict[str, np.dtype], options: Options) -> Iterator[Any]:
    with reading(part), parquet.ParquetFile(part, buffer_size=2**16, pre_buffer=False) as file:
        if _matrix_columns(part, file.schema_arrow, options) != types:
            raise InputError(f"{part} differs from the first part in its columns or types; make them agree")
        for number in range(file.num_row_groups):
            group = file.metadata.row_group(number)
            count = sum(group.column(at).num_values for at in range(group.num_columns))
            height = max(1, 2 * PIECE * group.num_rows // max(count, 1))
            yield from file.iter_batches(height, [number], list(types), use_threads=False)


def read(source: Input) -> Dense:
    path, options = source.path, source.options
    parquet = require("pyarrow.parquet", "tables", "Reading Parquet")
    with reading(path):
        parts, others = parquet_parts(path) if path.is_dir() else ([path], [])
    if not parts:
        raise InputError(f"{path} holds no Parquet files; give the file, or the folder of its parts")
    rows: dict[Path, int] = {}
    names: dict[str, None] = {}
    for part in parts:
        with reading(part), parquet.ParquetFile(part) as file:
            rows[part] = file.metadata.num_rows
            names |= dict.fromkeys(file.schema_arrow.names)
    parts = [part for part in parts if rows[part]] or parts[:1]  # An empty part's columns may have no type.
    with reading(parts[0]):
        types = _matrix_columns(parts[0], parquet.read_schema(parts[0]), options)
    common = np.result_type(*set(types.values()))

    def typed(part: Path, batch: Any, name: str, top: int) -> np.ndarray:
        where = f"{part}: column {quoted(name)}"
        values = _values(where, batch.column(name), top)
        try:
            return exactly(values, common) if options.dtype is None else rounded(values, options.dtype)
        except Inexact:
            raise InputError(f"{where} has integers too long for {common}; pass --dtype to round") from None

    def tiles() -> Iterator[Tile]:
        top, width = 0, None
        for part in parts:
            first = top
            for batch in _batches(parquet, part, types, options):
                tile = np.hstack([typed(part, batch, name, top - first) for name in types])
                if width not in (None, tile.shape[1]):
                    raise InputError(f"{part} holds lists of different lengths; pad them to one length")
                yield top, 0, tile
                top, width = top + len(tile), tile.shape[1]
            if top - first != rows[part]:
                raise InputError(f"{part} holds {top - first:,} of its {rows[part]:,} rows; write it again")

    folders = (name for part in parts for name in part.relative_to(path).parts[:-1])
    keys = dict.fromkeys(name.partition("=")[0] for name in folders if "=" in name)
    source.left_out("columns", [name for name in names if name not in types])
    source.left_out("partition keys", list(keys))
    source.left_out("hidden or non-Parquet files", others)
    with suppress(OSError, ValueError):  # The summary is optional, and may be stale.
        promised, found = parquet.read_metadata(path / "_metadata").num_rows, sum(rows.values())
        if promised > found:
            source.notes.append(f"_metadata lists {promised:,} rows, and the parts hold {found:,}")
    return Dense(tiles(), True)
