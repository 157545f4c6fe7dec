"""The arrays of a result, and of labels: checksummed, and chunked by rows."""

from __future__ import annotations

import math
import uuid
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import zarr
from zarr.codecs import ZstdCodec
from zarr.storage import MemoryStore, StorePath

from ..._base.errors import InputError, StorageError
from ..._storage import files
from ..._storage.location import Location
from ..._storage.nodes import open_node
from ..._storage.overlap import in_threads
from ..._storage.retry import with_retries
from ..._storage.rows import lazy_rows, open_rows
from ..base import TASK_BYTES, check_room

_CHUNK_BYTES = 2**22
_TEXT_BYTES = 64  # what a label is taken to need in memory


def _create(location: Location, shape: tuple[int, ...], dtype: np.dtype, names: Any, attributes: Any) -> Any:
    row_bytes = math.prod(shape[1:]) * (_TEXT_BYTES if dtype.kind == "O" else dtype.itemsize)
    chunks = min(shape[0], _CHUNK_BYTES // max(1, row_bytes)), *shape[1:]
    # Made in memory, as Zarr would first ask a remote store five times what is in the way. Nothing is.
    written: dict[str, Any] = {}
    model: Any = zarr.create_array(
        MemoryStore(written),
        shape=shape,
        dtype=str if dtype.kind == "O" else dtype,
        chunks=tuple(max(1, int(size)) for size in chunks),
        compressors=ZstdCodec(level=-1, checksum=True),  # factors hardly compress; this is for the checksum
        # So that other readers see a hole, not zeros, where a chunk is lost.
        fill_value=np.nan if dtype.kind in "fc" else None,
        dimension_names=names,
        attributes=dict(attributes),
    )
    files.write_bytes(location / "zarr.json", written["zarr.json"].to_bytes())
    place = StorePath(location.store(writable=True), location.member)
    return zarr.Array(zarr.AsyncArray(model.metadata, place)).with_config({"write_empty_chunks": True})


def write_array(location: Location, values: np.ndarray, names: tuple[str, ...], attributes: Any = ()) -> None:
    def attempt() -> None:
        _create(location, values.shape, values.dtype, names, attributes)[...] = values

    with_retries(attempt, "write", location)


def write_arrays(
    group: Location, arrays: Mapping[str, np.ndarray], dims: Mapping[str, tuple[str, ...]] | None = None
) -> None:
    """Without `dims`, the dimensions are named after their array."""

    def write(name: str) -> None:
        own = tuple(f"{name}_{i}" for i in range(arrays[name].ndim))
        write_array(group / name, arrays[name], dims[name] if dims else own)

    in_threads(write, list(arrays), wanted=not group.local)


def create_tall(
    location: Location, shape: tuple[int, ...], dtype: np.dtype, names: tuple[str, ...], attributes: Any = ()
) -> ChunkWriter:
    """An empty array, with a token by which its lazy readers notice that it was replaced."""
    attributes = dict(attributes, run=uuid.uuid4().hex)
    array = with_retries(lambda: _create(location, shape, dtype, names, attributes), "write", location)
    return ChunkWriter(location, shape[0], array.chunks[0])


@dataclass(frozen=True)
class ChunkWriter:
    """Writes whole chunks of a tall array. It travels to the workers."""

    location: Location
    rows: int
    chunk_rows: int

    def __call__(self, start: int, rows: np.ndarray) -> None:
        def attempt() -> None:
            store, path = self.location.store(writable=True), self.location.member
            array = zarr.open_array(store, path=path, mode="r+", zarr_format=3)
            array.with_config({"write_empty_chunks": True})[start : start + len(rows)] = rows

        with_retries(attempt, "write", self.location)

    def check_whole(self, what: str) -> None:
        present = set(files.children(self.location / "c") or [])
        if not all(str(i) in present for i in range(-(-self.rows // self.chunk_rows))):
            raise StorageError(
                f"some of {what} did not reach {self.location}; "
                "put out= where the driver and all workers see the same files"
            )


def _plain(values: np.ndarray) -> np.ndarray:
    return values.astype(object) if values.dtype.kind == "T" else values


def _read_rows(location: Location, start: int, stop: int, run: str) -> np.ndarray:
    """Pickled results name this function."""
    with closing(open_rows(location, strict=True)) as reader:
        if reader.array.attrs.get("run") != run:
            raise InputError(f"{location} was overwritten after it was opened; open it again")
        return _plain(reader.read(start, stop))


def read_array(location: Location) -> np.ndarray:
    with closing(open_rows(location, strict=True)) as reader:
        shape = reader.array.shape
        check_room(reader.array.nbytes + reader.array.nchunks * TASK_BYTES, str(location))
        return _plain(reader.read(0, shape[0]) if all(shape) else np.zeros(shape, reader.array.dtype))


def read_arrays(group: Location, names: Sequence[str]) -> dict[str, np.ndarray]:
    arrays = in_threads(read_array, [group / name for name in names], wanted=not group.local)
    return dict(zip(names, arrays, strict=True))


def lazy_array(location: Location) -> Any:
    """What a `ChunkWriter` wrote, as a Dask array."""
    array = open_node(location)
    step, dtype = array.chunks[0] * 4, _plain(np.empty(0, array.dtype)).dtype
    check_room(array.shape[0] // step * TASK_BYTES, str(location))
    return lazy_rows(partial(_read_rows, location, run=array.attrs["run"]), array.shape, step, dtype)
