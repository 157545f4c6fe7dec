"""The values of a Parquet table, decoded in batches so that no row group has to fit in memory."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..._kernels.arrays import Buffer, aligned_empty
from ..._storage.location import Location
from ..._storage.rows import RowReader
from ..base import Cuts, Mapper, ReadBudget
from .dense import DenseSource
from .parquet_parts import open_part
from .stored import StoredArray

_BATCH_VALUES = 2**19
_BATCH_ROWS = 2048  # of separate columns, each of which has a cost for every batch
_PAGE_BYTES = 2**21  # a column's page and dictionary, at the sizes that writers use by default
_FETCH_BYTES = 2**26  # a remote row group up to this size is fetched at once, and a larger one in parts


@dataclass(frozen=True)
class Group:
    part: Location
    number: int
    rows: int
    nbytes: int  # of all its columns, decompressed


@dataclass(frozen=True)
class Table:
    """`columns` holds the one column of lists, if `lists`, and otherwise `width` columns of numbers."""

    location: Location
    groups: tuple[Group, ...]
    columns: tuple[str, ...]
    lists: bool
    width: int
    dtype: np.dtype

    @cached_property
    def edges(self) -> np.ndarray:
        return np.cumsum([0, *(group.rows for group in self.groups)])

    @property
    def batch_rows(self) -> int:
        rows = max(1 if self.lists else min(_BATCH_ROWS, 2**23 // self.width), _BATCH_VALUES // self.width, 1)
        return min(rows, max(group.rows for group in self.groups))

    def scratch(self) -> int:
        """Arrow holds each value of a batch with its levels, and more than once as its buffers grow."""
        largest = max(group.nbytes for group in self.groups)
        pages = min(2 * largest, 2 * len(self.columns) * _PAGE_BYTES)
        fetched = 0 if self.location.local else min(largest, _FETCH_BYTES + len(self.columns) * _PAGE_BYTES)
        return self.batch_rows * self.width * (4 * self.dtype.itemsize + 16) + pages + fetched

    def batches(self, start: int, columns: slice = slice(None)) -> Generator[np.ndarray]:
        """The rows from `start` to the end."""
        names = list(self.columns if self.lists else self.columns[columns])
        first = int(np.searchsorted(self.edges, start, "right")) - 1
        skip, footers = start - int(self.edges[first]), {}  # type: int, dict[str, Any]
        for group in self.groups[first:]:
            local, done = group.part.local, 0
            at_once = not local and group.nbytes <= _FETCH_BYTES
            size = 0 if at_once else 2**16 if local else _PAGE_BYTES
            with open_part(
                group.part, metadata=footers.get(group.part.path), pre_buffer=at_once, buffer_size=size
            ) as file:
                footers = {group.part.path: file.metadata}
                for batch in file.iter_batches(self.batch_rows, [group.number], names, use_threads=False):
                    rest, done, skip = (
                        batch.slice(min(skip, len(batch))),
                        done + len(batch),
                        max(0, skip - len(batch)),
                    )
                    if len(rest) and self.lists:
                        yield self._of_lists(rest.column(names[0]), group.part)[:, columns]
                    elif len(rest):
                        yield self._of_columns(rest.select(names), group.part)
            if done != group.rows:
                raise InputError(
                    f"a row group of {group.part} holds {done:,} of its {group.rows:,} rows; write it again"
                )

    def _of_columns(self, batch: Any, part: Location) -> np.ndarray:
        import pyarrow as pa

        if set(batch.schema.types) != {pa.from_numpy_dtype(self.dtype)}:
            names = batch.schema.names
            batch = pa.record_batch(
                [self._floats(batch.column(i), name, part) for i, name in enumerate(names)], names
            )
        return np.asarray(batch.to_tensor(null_to_nan=True, row_major=False))

    def _of_lists(self, column: Any, part: Location) -> np.ndarray:
        lengths = column.value_lengths().drop_null().to_numpy()
        if (lengths != self.width).any():
            raise ragged(part, self.columns[0])
        values = self._floats(column.flatten(), self.columns[0], part).to_numpy(zero_copy_only=False)
        if not column.null_count:
            return np.asarray(values.reshape(-1, self.width))
        rows = np.full((len(column), self.width), np.nan, self.dtype)
        rows[column.is_valid().to_numpy(zero_copy_only=False)] = values.reshape(-1, self.width)
        return rows

    def _floats(self, column: Any, name: str, part: Location) -> Any:
        import pyarrow as pa

        if pa.types.is_dictionary(column.type):
            column = column.dictionary_decode()
        if pa.types.is_decimal(column.type):  # Arrow's direct cast does not always give the nearest double
            column = column.cast("string")
        elif column.type in (pa.int64(), pa.uint64()):
            whole = column.drop_null().to_numpy()
            if any(float(value) != value for value in whole[abs(whole) > 2**53].tolist()):
                raise InputError(
                    f"the column {name!r} of {part} has integers too long for float64; leave it out with "
                    "columns=, or round it with 'dask-schatten convert --dtype float64'"
                )
        return column.cast(pa.from_numpy_dtype(self.dtype), safe=False)


def ragged(part: Location, name: str) -> InputError:
    return InputError(
        f"the column {name!r} of {part} holds lists of different lengths; pad them to one length"
    )


class ParquetSource(DenseSource):
    def __init__(self, table: Table) -> None:
        shape = int(table.edges[-1]), table.width
        chunks = max(group.rows for group in table.groups), table.width
        view, grain = f"{table.columns} False", 0 if table.lists else 1
        super().__init__(
            StoredArray(
                table.location, shape, table.dtype, chunks, True, partial(_Rows, table), view, grain=grain
            )
        )
        self._table = table

    def cuts(self, budget: ReadBudget, mapper: Mapper) -> Cuts:
        weight, edges = self.row_bytes + budget.row_overhead, self._table.edges
        step = max(self._slab_rows(budget), budget.piece_bytes // weight)
        starts = [
            first + np.arange(0, rows, math.ceil(rows / math.ceil(rows / step)))
            for first, rows in zip(edges, np.diff(edges), strict=False)
        ]
        bounds = np.concatenate(starts)
        # Small row groups share a piece.
        bounds = np.append(bounds[np.unique(bounds // max(1, step // 2), return_index=True)[1]], edges[-1])
        return Cuts(bounds, np.diff(bounds) * weight)

    def footprint(self, budget: ReadBudget) -> int:
        return 2 * min(self._slab_rows(budget), self.shape[0]) * self.row_bytes + self._table.scratch()

    def scan_cost(self, budget: ReadBudget, width: int) -> tuple[int, float]:
        return self._table.scratch(), super().scan_cost(budget, width)[1]

    def _turned_view(self) -> str:
        return f"{self._table.columns} True"


class _Rows(RowReader):
    """Goes on where the last read stopped, as a row group can only be decoded from its start."""

    def __init__(self, table: Table) -> None:
        super().__init__(None, table.location)
        self._table, self._position, self._left = table, -1, np.empty(0)
        self._batches = table.batches(0)

    def _read(self, start: int, stop: int, buffer: Buffer | None) -> np.ndarray:
        if start != self._position:
            self.close()
            self._batches, self._left = self._table.batches(start), np.empty(0)
        shape, dtype = (stop - start, self._table.width), self._table.dtype
        out = aligned_empty(shape, dtype) if buffer is None else buffer.take(shape, dtype)
        self._position, done = -1, 0  # a retry starts afresh
        while done < len(out):
            rows = self._left if len(self._left) else next(self._batches)
            count = min(len(rows), len(out) - done)
            out[done : done + count], self._left = rows[:count], rows[count:]
            done += count
        self._position = stop
        return out

    def strips(self, rows: range, columns: slice) -> Iterator[np.ndarray]:
        def read(start: int) -> np.ndarray:
            if start != self._position:
                self.close()
                self._batches = self._table.batches(start, columns)
            self._position = -1  # a retry starts afresh
            strip = next(self._batches)
            self._position = start + len(strip)
            return strip

        while (start := max(0, self._position)) < rows.stop:
            yield self._guarded(partial(read, start), f"columns {columns.start} to {columns.stop - 1}")

    def expect(self, start: int, stop: int) -> None:
        pass

    def close(self) -> None:
        self._batches.close()
