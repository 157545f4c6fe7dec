"""Open Zarr and HDF5 objects. Workers must reopen what the object reads, and not its namesake."""

from __future__ import annotations

import os
from contextlib import suppress
from typing import Any

import numpy as np
import psutil
from zarr import storage

from ..._base.errors import InputError
from ..._storage.location import Location
from ..._storage.nodes import check_codecs, open_node, strictly
from ..._storage.retry import with_retries
from ..base import TASK_BYTES, check_room, is_instance
from ..request import Opened, Request
from .arrays import open_array
from .packing import Packing
from .store import object_written_by_us, open_store, written_by_us
from .tree import Node, open_tree


def open_zarr_object(node: Any, request: Request) -> Opened:
    location = _zarr_location(node)
    if location is not None:
        return open_store(location, request)
    if not is_instance(node, "zarr", "Array"):
        raise InputError(
            "the Zarr group is not in a folder, a zip or an object store; save it, and pass its path"
        )
    packing, kind = Packing.of(node, "the Zarr array"), type(node.store).__name__
    if kind == "ZipStore" and not node.store.read_only:  # pickling it would empty it
        raise InputError("the Zarr array is in a zip that is open for writing; close it, and pass its path")
    node = _guarded(node, request.recipe.strict)
    check_room(_decoded_bytes(node, kind == "MemoryStore"), f"the Zarr array of shape {node.shape}")
    if kind == "MemoryStore":
        return open_array(node[...], request, packing)
    import dask.array as da

    return open_array(da.from_array(node, chunks=node.shards or node.chunks), request, packing)


def _guarded(array: Any, strict: bool = False) -> Any:
    check_codecs(array, "the Zarr array")
    return strictly(array, "the Zarr array") if strict or object_written_by_us(array) else array


def _decoded_bytes(array: Any, whole: bool) -> int:
    return int(array.nchunks * TASK_BYTES + whole * array.size * array.dtype.itemsize)


def read_zarr(value: Any) -> tuple[np.ndarray, Packing | None]:
    location = value if isinstance(value, Location) else _zarr_location(value)
    array = _guarded(value) if location is None else open_node(location)
    if not is_instance(array, "zarr", "Array"):
        raise InputError(f"{location} is a Zarr group; give the path of an array in it")
    check_room(_decoded_bytes(array, True), f"the Zarr array of shape {array.shape}")
    packing = Packing.of(array, "the Zarr array")
    if location is None:
        return array[...], packing
    if written_by_us(Node(array, location, False)):
        array = strictly(array, str(location))
    return with_retries(lambda: array[...], "read", location), packing


def _zarr_location(node: Any) -> Location | None:
    """None unless another process could reopen it."""
    store = node.store
    if isinstance(store, storage.LocalStore):
        location = Location.of(store.root) / node.path
        if not store.root.is_absolute() and not _still_at(node, location):
            raise InputError(
                f"the Zarr object was opened as {store.root}, which now leads elsewhere; "
                "open it again by its absolute path"
            )
        return location
    if isinstance(store, storage.ZipStore) and store.read_only and str(store.path).endswith(".zip"):
        file = getattr(getattr(store, "_zf", None), "fp", None)
        path = str(store.path) if file is None else _present_path(file.fileno(), str(store.path))
        if not path.endswith(".zip"):
            raise InputError(f"{store.path} was renamed to {path}; give it a name that ends in .zip")
        return Location.of(path) / node.path
    if isinstance(store, storage.FsspecStore):
        options = {key: value for key, value in store.fs.storage_options.items() if key != "asynchronous"}
        url = store.fs.unstrip_protocol(store.path)
        if url.startswith(("s3", "gs", "gcs", "abfs", "az", "http")):
            return Location.of(url, options) / node.path
    return None


def _still_at(node: Any, location: Location) -> bool:
    """A folder is not held open, so only the metadata can tell."""
    with suppress(FileNotFoundError), open_tree(location) as found:
        return all(
            getattr(node, name, None) == getattr(found.raw, name, None)
            for name in ("shape", "dtype", "chunks")
        )
    return False


def open_backed(matrix: Any, request: Request) -> Opened:
    """A sparse matrix that anndata reads from a Zarr or HDF5 group."""
    return request.open(matrix.group, request)


def open_hdf5_object(node: Any, request: Request) -> Opened:
    if not node:
        raise InputError("the HDF5 file is closed; pass its path")
    file, path = node.file, node.file.filename
    if file.driver == "sec2":
        path = _present_path(file.id.get_vfd_handle(), path)
    elif file.driver in ("core", "fileobj") or not (os.path.isabs(path) and os.path.isfile(path)):
        raise InputError("the HDF5 file has no path that a worker could open; pass its path or URL")
    if file.mode != "r":
        file.flush()
    return open_store(Location(os.path.abspath(path)) / node.name, request)


def _present_path(descriptor: int, name: str) -> str:
    """Of an open file, which is no longer `name` after a change of directory or a rename."""

    def leads_to_it(path: str) -> bool:
        return os.path.exists(path) and os.path.samestat(os.stat(path), os.fstat(descriptor))

    if leads_to_it(name):
        return name
    for file in psutil.Process().open_files():
        if leads_to_it(file.path):
            return str(file.path)
    raise InputError(f"{name} was replaced or removed after it was opened; open it again, or pass its path")
