"""Input formats, one file each. A source knows how to give row blocks, not what is done with them."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import InputError
from .._storage.location import Location
from .base import Source
from .memory import MemorySource, is_sparse


def is_instance(value: Any, module: str, name: str) -> bool:
    """isinstance, without importing a library that the caller has not."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, getattr(loaded, name))


def open_source(A: Any, storage_options: Mapping[str, Any] | None = None, strict: bool = False) -> Source:
    if isinstance(A, Source):
        return A
    if isinstance(A, str | os.PathLike):
        from .zarr_store import open_zarr

        return open_zarr(Location.of(A, storage_options), strict)
    if is_instance(A, "dask.array", "Array"):
        from .dask_array import DaskSource

        return DaskSource(A)
    if is_instance(A, "zarr", "Array") or is_instance(A, "zarr", "Group"):
        return _open_zarr_object(A, strict)
    if is_sparse(A) or isinstance(A, np.ma.MaskedArray):
        return MemorySource(A)
    try:
        array = np.asarray(A)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.ndim == 0 and array.dtype == object:
        raise InputError(f"cannot read a matrix from {type(A).__name__}; give a path, a URL or a 2-D array")
    return MemorySource(array)


def _open_zarr_object(node: Any, strict: bool) -> Source:
    import dask.array as da

    from .dask_array import DaskSource
    from .zarr_store import location_of, open_zarr

    location = location_of(node)
    if location is not None:
        return open_zarr(location, strict)
    if not is_instance(node, "zarr", "Array"):
        raise InputError(
            "the Zarr group is not in a folder, a zip or an object store; save it, and pass its path"
        )
    if type(node.store).__name__ in ("MemoryStore", "ZipStore"):  # pickling a writable zip would empty it
        return MemorySource(node[...])
    return DaskSource(da.from_array(node, chunks=node.shards or node.chunks))
