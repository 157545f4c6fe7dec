"""A Parquet file, or a folder of parts. Numeric columns, and lists of numbers, make the matrix."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.errors import InputError, require
from ..._sources.labels import BLOCK_ROWS, Labels
from ..files import listed, quoted, reading
from ..inputs import Input, Options
from ..names import RowNames, table_labels
from ..paths import parquet_parts
from ..pieces import PIECE, Dense, Tile
from ..precision import Inexact, exactly, rounded
from ..table.layout import ID_NAME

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


def _is_text(kind: Any) -> bool:
    kind = kind.value_type if arrow_types.is_dictionary(kind) else kind
    return bool(arrow_types.is_string(kind) or arrow_types.is_large_string(kind))


def _is_time(kind: Any) -> bool:
    return bool(arrow_types.is_timestamp(kind) or arrow_types.is_date(kind))


def _label_columns(schemas: list[Any], options: Options) -> list[str]:
    """pandas' index and the columns that are skipped; or else one of text or times, as others may be long."""
    index = (schemas[0].pandas_metadata or {}).get("index_columns", [])
    skipped = [name for name in schemas[0].names if name not in index][: options.skip_columns or 0]
    usable = {
        field.name: field.type
        for field in schemas[0]
        if _is_text(field.type) or _is_time(field.type) or arrow_types.is_integer(field.type)
        if all(schema.get_field_index(field.name) >= 0 for schema in schemas)
    }
    given = [name for name in (*index, *skipped) if isinstance(name, str) and name in usable]
    others = [name for name, kind in usable.items() if not arrow_types.is_integer(kind)]
    return given or sorted(others, key=lambda name: not ID_NAME.fullmatch(name))[:1]


def _names(column: Any) -> np.ndarray:
    if _is_time(column.type) or (arrow_types.is_integer(column.type) and not column.null_count):
        return np.asarray(column.to_numpy(zero_copy_only=False))
    return np.array(["" if name is None else name for name in column.to_pylist()], object)


def _values(where: str, column: Any, width: int | None) -> tuple[np.ndarray, np.ndarray]:
    """The values of one column of a batch, and where they are in a 2-D array. ``width`` is that so far."""
    if arrow_types.is_dictionary(column.type):
        column = column.dictionary_decode()
    present = column.is_valid().to_numpy(zero_copy_only=False)[:, None]
    if _is_list(column.type):
        column = column.drop_null() if column.null_count else column
        lengths = column.value_lengths().to_numpy()
        if width is None:  # If that is not known yet, a wrong guess is refused at the next list.
            width = int(lengths[0]) if len(lengths) else getattr(column.type, "list_size", 1)
        if (lengths != width).any():
            raise InputError(f"{where} holds lists of different lengths; pad them to one length")
        column, present = column.flatten(), present.repeat(width, 1)
        if column.null_count:
            present[present.copy()] = column.is_valid().to_numpy(zero_copy_only=False)
    column = column.drop_null() if column.null_count else column
    if arrow_types.is_decimal(column.type):  # Arrow's direct cast does not always give the nearest double.
        column = column.cast("string").cast("float64")
    return np.asarray(column.to_numpy(zero_copy_only=False)), present


def _batches(
    parquet: Any, part: Path, types: dict[str, np.dtype], labels: list[str], options: Options
) -> Iterator[Any]:
    with reading(part), parquet.ParquetFile(part, buffer_size=2**16, pre_buffer=False) as file:
        if _matrix_columns(part, file.schema_arrow, options) != types:
            raise InputError(f"{part} differs from the first part in its columns or types; make them agree")
        for number in range(file.num_row_groups):
            group = file.metadata.row_group(number)
            count = sum(group.column(at).num_values for at in range(group.num_columns))
            height = max(1, min(2 * PIECE * group.num_rows // max(count, 1), BLOCK_ROWS))
            yield from file.iter_batches(height, [number], [*types, *labels], use_threads=False)


def read(source: Input) -> Dense:
    path, options = source.path, source.options
    parquet = require("pyarrow.parquet", "tables", "Reading Parquet")
    with reading(path):
        parts, others = parquet_parts(path) if path.is_dir() else ([path], [])
    if not parts:
        raise InputError(f"{path} holds no Parquet files; give the file, or the folder of its parts")
    rows: dict[Path, int] = {}
    names: dict[str, None] = {}
    schemas: list[
        Any
    ] = []  # Those that differ, of parts with rows. An empty part's columns may have no type.
    for part in parts:
        with reading(part), parquet.ParquetFile(part) as file:
            rows[part], schema = file.metadata.num_rows, file.schema_arrow
        names |= dict.fromkeys(schema.names)
        schemas += [schema] if rows[part] and schema not in schemas else []
    parts = [part for part in parts if rows[part]] or parts[:1]
    with reading(parts[0]):
        schemas = schemas or [parquet.read_schema(parts[0])]
        types = _matrix_columns(parts[0], schemas[0], options)
        row_names = {name: RowNames(source) for name in _label_columns(schemas, options)}
    common = np.result_type(*set(types.values()), *[np.float16] * options.keep_missing)
    widths: dict[str, int] = {}

    def typed(part: Path, batch: Any, name: str, top: int) -> np.ndarray:
        where = f"{part}: column {quoted(name)}"
        values, present = _values(where, batch.column(name), widths.get(name))
        widths[name] = present.shape[1]
        try:
            values = exactly(values, common) if options.dtype is None else rounded(values, options.dtype)
        except Inexact:
            raise InputError(f"{where} has integers too long for {common}; pass --dtype to round") from None
        if values.size == present.size:
            return values.reshape(present.shape)
        if not options.keep_missing:
            raise InputError(
                f"{where} has no value in row {top + present.all(1).argmin()} (counted from 0); "
                "fill it in, drop the row, or pass --keep-missing to store NaN"
            )
        tile = np.full(present.shape, np.nan, values.dtype)
        tile[present] = values
        return tile

    def tiles() -> Iterator[Tile]:
        top = 0
        for part in parts:
            first = top
            for batch in _batches(parquet, part, types, list(row_names), options):
                yield top, 0, np.hstack([typed(part, batch, name, top - first) for name in types])
                top += len(batch)
                for name, found in row_names.items():
                    found.append(_names(batch.column(name)))
            if top - first != rows[part]:
                raise InputError(f"{part} holds {top - first:,} of its {rows[part]:,} rows; write it again")

    def labels(shape: tuple[int, int]) -> Labels | None:
        lists = {name for name in types if _is_list(schemas[0].field(name).type)}
        columns = [f"{name}[{i}]" if name in lists else name for name in types for i in range(widths[name])]
        titled = [("" if name.startswith("__index_level_") else name, v) for name, v in row_names.items()]
        return table_labels(shape[1], titled, None if lists and len(types) == 1 else columns)

    if len(types) > 1 and any(_is_list(schemas[0].field(name).type) for name in types):
        source.notes.append(
            f"the columns {listed(list(types))} are set side by side; to use one column of lists alone, "
            "give this input to 'approximate' with --layer"
        )
    folders = (name for part in parts for name in part.relative_to(path).parts[:-1])
    keys = dict.fromkeys(name.partition("=")[0] for name in folders if "=" in name)
    source.left_out("columns", [name for name in names if name not in types and name not in row_names])
    source.left_out("partition keys", list(keys))
    source.left_out("hidden or non-Parquet files", others)
    with suppress(OSError, ValueError):  # The summary is optional, and may be stale.
        promised, found = parquet.read_metadata(path / "_metadata").num_rows, sum(rows.values())
        if promised > found:
            source.notes.append(f"_metadata lists {promised:,} rows, and the parts hold {found:,}")
    return Dense(tiles(), True, labels=labels)
