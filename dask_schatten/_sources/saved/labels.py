"""The `labels` group of a result store or a matrix store."""

from __future__ import annotations

import re
import uuid
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from dask.task_spec import Task, TaskRef

from ..._storage import files
from ..._storage.location import Location
from ..._storage.nodes import open_node
from ..._storage.overlap import in_threads, together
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
    of_rows, whole = {}, []
    for member, name in members.items():
        if (coordinate := labels.coordinates[name]).dims == (labels.row_dim,):
            of_rows[member] = coordinate
        else:
            whole.append(
                partial(write_array, location / member, coordinate.array(), coordinate.dims, coordinate.attrs)
            )
    together(*whole, wanted=not location.local)
    writers, graph, keys = [], {}, []  # type: ignore[var-annotated]
    for member, coordinate in of_rows.items():
        values = coordinate.array()
        writer = create_tall(location / member, values.shape, values.dtype, coordinate.dims, coordinate.attrs)
        if run is None or isinstance(values, np.ndarray):
            for start in range(0, len(values), writer.chunk_rows):
                writer(start, np.asarray(values[start : start + writer.chunk_rows]))
        else:
            chunks = values.rechunk(writer.chunk_rows)
            writes = _writes(chunks, writer)
            graph, keys = {**graph, **chunks.__dask_graph__(), **writes}, [*keys, *writes]
        writers.append(writer)
    if run and keys:
        run(graph, keys)
    for writer in writers:
        writer.check_whole("the row labels")


def _writes(values: Any, writer: ChunkWriter) -> dict[Any, Task]:
    name = f"schatten-write-labels-{uuid.uuid4().hex}"
    return {
        (name, i): Task((name, i), writer, i * writer.chunk_rows, TaskRef(key))
        for i, key in enumerate(values.__dask_keys__())
    }


def load_labels(location: Location) -> Labels:
    attributes = open_node(location).attrs

    def load(member: str) -> Coordinate:
        array = open_node(location / member)
        dims, own = tuple(array.metadata.dimension_names), dict(array.attrs)
        if dims == (attributes["row_dim"],):
            del own["run"]
            return Coordinate(dims, lazy_array(location / member), own)
        return Coordinate(dims, read_array(location / member), own)

    loaded = in_threads(load, list(attributes["names"].keys()), wanted=not location.local)
    coordinates = dict(zip(attributes["names"].values(), loaded, strict=True))
    dims, shape = tuple(attributes["column_dims"]), tuple(attributes["column_shape"])
    return Labels(attributes["row_dim"], dims, shape, coordinates, attributes["layer"])
