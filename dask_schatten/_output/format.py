"""The result store: a Zarr v3 group, described in docs/stored-results.md.

Every release must open every earlier version; tests/stores holds one sample of each.
"""

from __future__ import annotations

import uuid
import warnings
from contextlib import closing
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import zarr
from dask.task_spec import Task
from zarr.codecs import ZstdCodec

from .._bounds.estimate import ErrorModel
from .._errors import InputError, StorageError
from .._json import jsonable
from .._kernels.frame import Frame
from .._losses import named_loss
from .._result import Result
from .._storage import files
from .._storage.location import Location
from .._storage.nodes import MARK, open_node
from .._storage.retry import with_retries
from .._storage.rows import open_rows
from .._version import __version__

FORMAT_VERSION = 1
MEMBERS = {"zarr.json", "Y", "Z", "singular_values", "mean", "scale", "internal"}
_CHUNK_BYTES = 2**22


def read_mark(location: Location) -> dict[str, Any] | None:
    """Our attribute of the group at `location`, if it is a result of ours, finished or not."""
    attributes = (files.read_json(location / "zarr.json") or {}).get("attributes")
    mark = attributes.get(MARK) if isinstance(attributes, dict) else None
    return mark if isinstance(mark, dict) and mark.get("kind") == "result" else None


def is_complete(location: Location) -> bool:
    return (read_mark(location) or {}).get("complete") is True


def write_mark(location: Location, **entries: Any) -> None:
    mark = {"kind": "result", "format_version": FORMAT_VERSION, "complete": False, **entries}
    files.write_json(
        location / "zarr.json", {"zarr_format": 3, "node_type": "group", "attributes": {MARK: mark}}
    )


def _chunk_rows(shape: tuple[int, ...], dtype: np.dtype) -> int:
    return max(1, min(shape[0], _CHUNK_BYTES // max(1, int(np.prod(shape[1:])) * dtype.itemsize)))


def _create(
    location: Location,
    shape: tuple[int, ...],
    dtype: np.dtype,
    names: tuple[str, ...] | None,
    **attributes: Any,
) -> Any:
    return zarr.create_array(
        Location(location.path, location.options).store(writable=True),
        shape=shape,
        dtype=dtype,
        chunks=(_chunk_rows(shape, dtype), *(max(1, size) for size in shape[1:])),
        compressors=ZstdCodec(level=-1, checksum=True),  # factors hardly compress; this is for the checksum
        fill_value=np.nan,  # so that other readers see a hole, not zeros, where a chunk is lost
        dimension_names=names,
        attributes=attributes,
        config={"write_empty_chunks": True},
        overwrite=True,
    )


def _write_array(location: Location, values: np.ndarray, names: tuple[str, ...] | None = None) -> None:
    with_retries(
        lambda: _create(location, values.shape, values.dtype, names).__setitem__(..., values),
        "write",
        location,
    )


@dataclass(frozen=True)
class YWriter:
    """Writes whole chunks of Y. It travels to the workers."""

    location: Location
    chunk_rows: int

    def __call__(self, start: int, rows: np.ndarray) -> None:
        def attempt() -> None:
            array = zarr.open_array(self.location.store(writable=True), path=self.location.member, mode="r+")
            array.with_config({"write_empty_chunks": True})[start : start + len(rows)] = rows

        with_retries(attempt, "write", self.location)


def begin(location: Location, shape: tuple[int, int], dtype: np.dtype) -> YWriter:
    """An unfinished store with an empty Y."""
    write_mark(location)
    token = uuid.uuid4().hex
    with_retries(
        lambda: _create(location / "Y", shape, dtype, ("row", "component"), run=token), "write", location
    )
    return YWriter(location / "Y", _chunk_rows(shape, dtype))


def finish(location: Location, result: Result, writer: YWriter, request: dict[str, Any]) -> None:
    """Add everything but Y, and then mark the store as finished."""
    present = set(files.children(location / "Y/c") or [])
    if not all(str(i) in present for i in range(-(-result.shape[0] // writer.chunk_rows))):
        raise StorageError(
            f"some of Y did not reach {location}; put out= where the driver and all workers see the same files"
        )
    _write_array(location / "Z", result.Z, ("column", "component"))
    _write_array(location / "singular_values", result.singular_values, ("component",))
    for name, values in ("mean", result.mean), ("scale", result.scale):
        if values is not None:
            _write_array(location / name, values, ("column",))
    internal = {"shift": result._frame.shift, **(vars(result._model) if result._model else {})}
    arrays = {name: value for name, value in internal.items() if isinstance(value, np.ndarray)}
    numbers = {name: value for name, value in internal.items() if value is not None and name not in arrays}
    group = {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": jsonable({"numbers": numbers, "arrays": list(arrays)}),
    }
    files.write_json(location / "internal/zarr.json", group)
    for name, values in arrays.items():
        _write_array(location / f"internal/{name}", values, tuple(f"{name}_{i}" for i in range(values.ndim)))
    _mark_complete(location, {"written_by": __version__, **jsonable(result._summary()), "request": request})


def _mark_complete(location: Location, entries: dict[str, Any]) -> None:
    """One write both finishes the store and consolidates it, which xarray otherwise warns about."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Consolidated metadata is currently not part")
        store = location.store(writable=True)
        with_retries(lambda: zarr.consolidate_metadata(store, location.member), "write", location)
    root = files.read_json(location / "zarr.json")
    assert root is not None
    root["attributes"][MARK].update(entries, complete=True)
    files.write_json(location / "zarr.json", root)


def _read_rows(location: Location, start: int, stop: int, run: str) -> np.ndarray:
    with closing(open_rows(location, strict=True)) as reader:
        if reader.array.attrs.get("run") != run:
            raise InputError(f"{location} was overwritten after it was opened; call open_result again")
        return reader.read(start, stop)


def _read_array(location: Location) -> np.ndarray:
    with closing(open_rows(location, strict=True)) as reader:
        shape = reader.array.shape
        return reader.read(0, shape[0]) if all(shape) else np.zeros(shape, reader.array.dtype)


def lazy_Y(location: Location) -> Any:
    import dask.array as da

    array = open_node(location / "Y")
    (m, k), step, run = array.shape, array.chunks[0] * 4, array.attrs["run"]
    name, starts = f"schatten-stored-Y-{uuid.uuid4().hex}", range(0, m, step)
    graph = {
        (name, i, 0): Task((name, i, 0), _read_rows, location / "Y", start, min(start + step, m), run)
        for i, start in enumerate(starts)
    }
    chunks = tuple(min(step, m - start) for start in starts), (k,)
    return da.Array(graph, name, chunks, meta=np.empty((0, 0), array.dtype))


def load(location: Location, mark: dict[str, Any]) -> Result:
    if mark.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"{location} has format version {mark.get('format_version')!r}; upgrade dask-schatten"
        )
    attributes = open_node(location / "internal").attrs
    internal: dict[str, Any] = {
        name: _read_array(location / f"internal/{name}") for name in attributes["arrays"]
    }
    internal.update(attributes["numbers"])
    mean, scale = (_read_array(location / name) if mark[key] else None for name, key in _FRAME)
    model = {field.name: internal[field.name] for field in fields(ErrorModel) if field.name in internal}
    loss = mark["loss"] and named_loss(mark["loss"])
    plain = {name: mark[name] for name in ("passes", "converged", "method", "sizes", "seed")}
    plain |= {name: float(mark[name]) for name in ("error_estimate", "p", "eps", "frobenius_norm")}
    return Result(
        Y=lazy_Y(location),
        Z=_read_array(location / "Z"),
        singular_values=_read_array(location / "singular_values"),
        **plain,
        loss=loss,
        history=tuple((number, float(estimate)) for number, estimate in mark["history"]),
        path=str(location),
        _frame=Frame(mean, scale, internal.get("shift")),
        _model=ErrorModel(**model) if model else None,
        _unknown_loss=None if loss else mark["loss"],
    )


_FRAME = ("mean", "center"), ("scale", "scale")
