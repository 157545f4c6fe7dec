"""The names of rows and columns, as readers collect them. Those of the rows wait on disk."""

from __future__ import annotations

import json
import tempfile
from bisect import bisect_left, bisect_right
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._sources.labels import Coordinate, Labels, plain, time_attributes
from .inputs import Input


class RowNames:
    """A label for each row. It is appended to, and then sliced like an array."""

    def __init__(self, file: Input) -> None:
        self.dtype = np.dtype(object)
        self.attributes: dict[str, str] = {}
        self._file = file.opened.enter_context(tempfile.TemporaryFile(dir=file.scratch()))  # noqa: SIM115
        self._starts, self._offsets = [0], [0]  # Of each batch, which is one line of JSON.

    def append(self, values: Any) -> None:
        """A list of text, or an array. If batches differ in type, all become text."""
        if not isinstance(values, list):
            attributes, values = time_attributes(values), plain(values)
            same = not len(self) or (values.dtype, attributes) == (self.dtype, self.attributes)
            self.dtype, self.attributes = (values.dtype, attributes) if same else (np.dtype(object), {})
            values = values.tolist()
        self._starts.append(len(self) + len(values))
        self._offsets.append(self._offsets[-1] + self._file.write(json.dumps(values).encode() + b"\n"))

    def __len__(self) -> int:
        return self._starts[-1]

    @property
    def shape(self) -> tuple[int]:
        return (len(self),)

    def __getitem__(self, rows: slice) -> np.ndarray:
        start, stop, _ = rows.indices(len(self))
        first, last = bisect_right(self._starts, start) - 1, bisect_left(self._starts, stop)
        self._file.seek(self._offsets[first])
        values = [value for _ in range(first, last) for value in json.loads(self._file.readline())]
        return plain(np.array(values[start - self._starts[first] : stop - self._starts[first]], self.dtype))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self[:]


def table_labels(width: int, rows: list[tuple[str, RowNames]], columns: Any) -> Labels | None:
    """``rows`` are the label columns with their titles; the first names the rows. ``columns`` may be None."""
    coordinates: dict[str, Coordinate] = {}
    for title, names in rows:
        attributes: Mapping[str, str] = names.attributes
        if not coordinates:
            title, attributes = "row", {**attributes, "long_name": title} if title else attributes
        while title in coordinates or title in ("", "column"):
            title = f"{title or 'label'}_{len(coordinates)}"
        coordinates[title] = Coordinate(("row",), names, attributes)
    # pandas writes 0, 1, 2 for columns that have no names.
    if columns is not None and any(name != str(i) for i, name in enumerate(columns)):
        coordinates["column"] = Coordinate(("column",), np.array(columns, object))
    return Labels("row", ("column",), (width,), coordinates) if coordinates else None
