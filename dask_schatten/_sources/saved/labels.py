"""The `labels` group of a result store or a matrix store."""

from __future__ import annotations

import re
import uuid
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from dask.task_spec import Task, TaskRef

from ..._storage import files
from ..._storage.location import Location
from ..._storage.nodes import open_node
from ..labels import Coordinate, Labels
from .arrays import ChunkWriter, create_tall, lazy_array, read_array, write_array

_SAFE_NAME = re.compile("[A-Za-z][A-Za-z0-9_]{0,63}")
# Computes these keys of a graph, on the workers.
Run = Callable[[dict[Any, Any], list[Any]], object]


def _members(names: Iterable[str]) -> dict[str, str]:
    """A name becomes a folder's only if every file system takes it as it is, and tells it from the others."""
    members: dict[str, str] = {}
    for i, name in enumerate(names):
        taken = name.lower() in map(str.lower, members)
        members[name if _SAFE_NAME.fullmatch(name) and not taken else f"label-{i}"] = name
    return members


def write_labels(location: Location, labels: Labels, run: Run | None = None) -> None:
    """Row labels go a chunk at a time: through this process, unless they are lazy and there is a `run`."""
    members = _members(labels.coordinates)
    attributes = {
        "row_dim": labels.row_dim,
        "column_dims": list(labels.column_dims),
        "column_shape": list(labels.column_shape),
        "layer": labels.layer,
        "names": members,
    }
    files.write_group(location, attributes)
    for member, name in members.items():
        coordinate = labels.coordinates[name]
        values = coordinate.array()
        if coordinate.dims != (labels.row_dim,):
            write_array(location / member, values, coordinate.dims, coordinate.attrs)
            continue
        writer = create_tall(location / member, values.shape, values.dtype, coordinate.dims, coordinate.attrs)
        if run is None or isinstance(values, np.ndarray):
            for start in range(0, len(values), writer.chunk_rows):
                writer(start, np.asarray(values[start : start + writer.chunk_rows]))
        else:
            _write_on_workers(values.rechunk(writer.chunk_rows), writer, run)
        writer.check_whole("the row labels")


def _write_on_workers(values: Any, writer: ChunkWriter, run: Run) -> None:
    name = f"schatten-write-labels-{uuid.uuid4().hex}"
    writes = {
        (name, i): Task((name, i), writer, i * writer.chunk_rows, TaskRef(key))
        for i, key in enumerate(values.__dask_keys__())
    }
    run({**values.__dask_graph__(), **writes}, list(writes))


def load_labels(location: Location) -> Labels:
    attributes, coordinates = open_node(location).attrs, {}
    for member, name in attributes["names"].items():
        array = open_node(location / member)
        dims, own = tuple(array.metadata.dimension_names), dict(array.attrs)
        if dims == (attributes["row_dim"],):
            del own["run"]
            coordinates[name] = Coordinate(dims, lazy_array(location / member), own)
        else:
            coordinates[name] = Coordinate(dims, read_array(location / member), own)
    dims, shape = tuple(attributes["column_dims"]), tuple(attributes["column_shape"])
    return Labels(attributes["row_dim"], dims, shape, coordinates, attributes["layer"])
