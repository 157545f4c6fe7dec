"""A Parquet file or folder: its numeric columns, or one column of lists. Other columns label the rows."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._base.errors import InputError, require
from ..._kernels.arrays import working_dtype
from ..._storage.location import Location
from ..._storage.overlap import in_threads
from ..._storage.retry import with_retries
from ..._storage.rows import lazy_rows
from ..base import Source
from ..labels import BLOCK_ROWS, Coordinate, Labels, plain, time_attributes
from ..request import Opened, Request, listed
from .parquet_parts import open_part, parts_of
from .parquet_rows import Group, ParquetSource, Table, ragged
from .records import file_size, whole_size

pa = require("pyarrow", "tables", "Reading Parquet")

_LABEL_BYTES = 256  # text that is longer on average is a document, which a result should not copy
_ID = re.compile(r"(.*_)?id", re.IGNORECASE)


@dataclass(frozen=True)
class Part:
    location: Location
    footer: Any
    schema: Any

    def groups(self) -> list[Group]:
        found = map(self.footer.row_group, range(self.footer.num_row_groups))
        return [
            Group(self.location, i, g.num_rows, g.total_byte_size) for i, g in enumerate(found) if g.num_rows
        ]

    def chunks(self, name: str) -> list[tuple[int, Any]]:
        """For each row group, its rows and the metadata of this column, which has a single leaf."""
        leaf = sum(_leaves(kind) for kind in self.schema.types[: self.schema.get_field_index(name)])
        found = map(self.footer.row_group, range(self.footer.num_row_groups))
        return [(group.num_rows, group.column(leaf)) for group in found if group.num_rows]


def _leaves(kind: Any) -> int:
    kind = getattr(kind, "storage_type", kind)
    return sum(_leaves(kind.field(i).type) for i in range(kind.num_fields)) or 1


def _is_list(kind: Any) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind))


def _number_type(kind: Any) -> np.dtype | None:
    if _is_list(kind) or pa.types.is_dictionary(kind):
        return None if _is_list(kind.value_type) else _number_type(kind.value_type)
    if pa.types.is_decimal(kind):
        return np.dtype(np.float64)
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        return np.dtype({"halffloat": "float16", "float": "float32"}.get(str(kind), str(kind)))
    return None


def _index(schema: Any) -> list[str]:
    """The columns that hold a pandas index."""
    return [name for name in (schema.pandas_metadata or {}).get("index_columns", []) if name in schema.names]


def numeric_columns(schema: Any) -> tuple[list[str], list[str]]:
    """Those of numbers, and those of lists of numbers."""
    index = _index(schema)
    fields = [field for field in schema if field.name not in index and _number_type(field.type) is not None]
    return [f.name for f in fields if not _is_list(f.type)], [f.name for f in fields if _is_list(f.type)]


def read_footer(location: Location) -> Part:
    def attempt() -> Part:
        with open_part(location) as file:
            return Part(location, file.metadata, file.schema_arrow)

    whole_size(location)
    part = with_retries(attempt, "read", location)
    if len(set(part.schema.names)) < len(part.schema.names):
        raise InputError(f"{location} has two columns of the same name; rename one")
    return part


def _note(text: str) -> None:
    warnings.warn(text, UserWarning, stacklevel=2)


def _left_out(location: Location, what: str, names: Sequence[str]) -> None:
    if names:
        _note(f"left out the {what} {listed(map(repr, names))} of {location}")


def _parts(location: Location) -> list[Part]:
    if file_size(location) is not None:
        return [read_footer(location)]
    names, others = parts_of(location)
    if not names:
        return [read_footer(location)]  # which says that it does not exist
    parts = in_threads(read_footer, [location / name for name in names], wanted=not location.local)
    keys = (step.partition("=")[0] for name in names for step in name.split("/")[:-1] if "=" in step)
    _left_out(location, "partition keys", list(dict.fromkeys(keys)))
    _left_out(location, "hidden or non-Parquet files", others)
    if file_size(location / "_metadata"):
        try:
            promised = read_footer(location / "_metadata").footer.num_rows
        except InputError:
            promised = 0  # the summary is optional
        if promised > (found := sum(part.footer.num_rows for part in parts)):
            _note(f"_metadata lists {promised:,} rows, and the parts of {location} hold {found:,}")
    return parts


def open_parquet(location: Location, request: Request) -> Opened:
    parts = [part for part in _parts(location) if part.footer.num_rows]  # an empty one may have no types
    if not parts:
        raise InputError(f"{location} is empty; give at least one row and column")
    schema = parts[0].schema
    numbers, lists = numeric_columns(schema)
    layer = _chosen_list(location, lists, request)
    columns = numbers if layer is None else [layer]
    if not columns:
        raise InputError(f"{location} has no numeric column among {listed(schema.names)}; cast them first")
    types = {name: _number_type(schema.field(name).type) for name in columns}
    for part in parts[1:]:
        own = numeric_columns(part.schema)
        found = {
            name: _number_type(part.schema.field(name).type)
            for name in own[layer is not None]
            if layer in (None, name)
        }
        if differing := [name for name in types | found if str(types.get(name)) != str(found.get(name))]:
            raise InputError(
                f"{part.location} differs from the first part in the columns {listed(differing)} or their types; "
                "make them agree"
            )
    width = len(columns) if layer is None else _list_length(parts, layer)
    dtype = working_dtype(np.result_type(*set(types.values())))  # type: ignore[arg-type]
    groups = tuple(group for part in parts for group in part.groups())
    table = Table(location, groups, tuple(columns), layer is not None, width, dtype)
    source = ParquetSource(table)
    labels = _labels(parts, table, layer)
    if request.axis(location, source.shape, None):
        return Opened(source.shape[0], source.transposed(), layer=layer, sample_dim=1)

    def holding(chosen: np.ndarray | None) -> tuple[Source, np.ndarray | None]:
        if chosen is None or table.lists:
            return source, None
        return ParquetSource(
            replace(table, columns=tuple(columns[i] for i in chosen), width=len(chosen))
        ), chosen

    return Opened(width, holding, labels, layer=layer)


def _chosen_list(location: Location, lists: list[str], request: Request) -> str | None:
    layer = request.recipe.layer or (lists[0] if len(lists) == 1 else request.chosen_layer())
    if layer in lists:
        return layer
    if lists or request.recipe.layer:
        cause = "several columns of lists" if layer is None else f"no column of lists named {layer!r}"
        remedy = f"choose one of {listed(lists)} with layer= or --layer" if lists else "leave out layer"
        raise InputError(f"{location} has {cause}; {remedy}")
    return None


def _list_length(parts: list[Part], name: str) -> int:
    """That of the first list. The footers count each list's values, and one for a null, so they show most others."""

    def first_length(part: Part) -> int | None:
        with open_part(part.location, buffer_size=2**20, pre_buffer=False) as file:
            for batch in file.iter_batches(64, columns=[name], use_threads=False):
                if len(lengths := batch.column(name).value_lengths().drop_null()):
                    return int(lengths[0].as_py())
        return None

    lengths = (with_retries(partial(first_length, part), "read", part.location) for part in parts)
    width = getattr(parts[0].schema.field(name).type, "list_size", None) or next(filter(None, lengths), 0)
    for part in parts if width else ():
        for rows, chunk in part.chunks(name):
            short = rows * width - chunk.num_values
            if short < 0 or short % max(1, width - 1) or (short and not _may_have_nulls(chunk)):
                raise ragged(part.location, name)
    return width


def _may_have_nulls(chunk: Any) -> bool:
    statistics = chunk.statistics
    return statistics is None or not statistics.has_null_count or statistics.null_count > 0


def _labels(parts: list[Part], table: Table, layer: str | None) -> Labels:
    schema, index = parts[0].schema, _index(parts[0].schema)
    others = [
        name for name in dict.fromkeys(n for p in parts for n in p.schema.names) if name not in table.columns
    ]
    kinds = {name: kind for name in others if (kind := _label_type(parts, name)) is not None}
    _left_out(table.location, "columns", [name for name in others if name not in kinds])
    if not table.lists and (text := [name for name in kinds if name not in index]):
        _note(
            f"left out the columns {listed(map(repr, text))} of {table.location}: "
            "they are not numbers, and label the rows"
        )
    ids = [name for name in kinds if name in index and len(index) == 1] or list(filter(_ID.fullmatch, kinds))
    names = {
        name: "row" if name == "__index_level_0__" and "row" not in schema.names else name for name in kinds
    }
    row_dim, dim, coordinates = names[ids[0]] if ids else "row", "column", {}
    while dim in kinds:
        dim += "_"
    for name, kind in kinds.items():
        empty = pa.array([], kind).to_numpy(zero_copy_only=False)
        read = partial(_label_rows, replace(table, columns=(name,)), kind)
        step = max(BLOCK_ROWS, min(8 * BLOCK_ROWS, max(group.rows for group in table.groups)))
        lazy = partial(lazy_rows, read, (int(table.edges[-1]),), step, plain(empty).dtype)
        coordinates[names[name]] = Coordinate((row_dim,), lazy, time_attributes(empty))
    if not table.lists:
        coordinates[dim] = Coordinate((dim,), np.array(table.columns, object))
    return Labels(row_dim, (dim,), (table.width,), coordinates, layer)


def _label_type(parts: list[Part], name: str) -> Any:
    """The Arrow type in which a column can label the rows, or None."""
    if any(name not in part.schema.names for part in parts):
        return None
    kinds = {part.schema.field(name).type for part in parts} - {pa.null()}
    kinds = {kind.value_type if pa.types.is_dictionary(kind) else kind for kind in kinds}
    kinds = {pa.string() if str(kind) in ("large_string", "string_view") else kind for kind in kinds}
    if len(kinds) != 1 or pa.types.is_nested(kind := kinds.pop()):
        return None
    if pa.types.is_floating(kind) or pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return kind
    whole = pa.types.is_integer(kind) or pa.types.is_boolean(kind)
    if not (whole or pa.types.is_string(kind) or pa.types.is_decimal(kind)):
        return None
    rows, chunks = zip(*(found for part in parts for found in part.chunks(name)), strict=True)
    if whole and not (
        any(part.schema.field(name).nullable for part in parts) and any(map(_may_have_nulls, chunks))
    ):
        return kind
    spare = sum(chunk.total_uncompressed_size for chunk in chunks) - _LABEL_BYTES * (
        sum(rows) + 4 * len(chunks)
    )
    return pa.string() if spare <= 0 else None


def _label_rows(table: Table, kind: Any, start: int, stop: int) -> np.ndarray:
    first, last = np.searchsorted(table.edges, [start, stop - 1], "right") - 1
    (name,), found = table.columns, []

    def read(group: Group) -> Any:
        with open_part(group.part) as file:
            return file.read_row_group(group.number, [name], use_threads=False).column(name).cast(kind)

    for group in table.groups[first : last + 1]:
        found += with_retries(partial(read, group), "read", group.part).chunks
    column = pa.chunked_array(found, kind).slice(start - table.edges[first], stop - start)
    return plain((column.fill_null("") if kind == pa.string() else column).to_numpy())
