"""Input formats, one file each. A source knows how to give row blocks, not what is done with them."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import InputError
from .._storage.location import Location
from .arrays import open_array
from .base import Source
from .base import is_instance as is_instance
from .memory import is_sparse
from .packing import Packing
from .request import Opened, Request
from .selection import reopened, select


def open_source(A: Any, storage_options: Mapping[str, Any] | None = None, strict: bool = False) -> Source:
    if isinstance(A, Source):
        return A
    return select(open_input(A, Request(strict=strict, storage_options=storage_options)))


def open_input(A: Any, request: Request) -> Opened:
    """Each library's module is imported only once one of its objects is seen."""
    if isinstance(A, Source):
        request.no_layer(A.name)
        request.no_sample_dim(A.name)
        return reopened(A)
    if isinstance(A, str | os.PathLike):
        from .store import open_store

        return open_store(Location.of(A, request.storage_options), request)
    if is_sparse(A) or isinstance(A, np.ma.MaskedArray) or is_instance(A, "dask.array", "Array"):
        return open_array(A, request)
    if is_instance(A, "zarr", "Array") or is_instance(A, "zarr", "Group"):
        return _open_zarr_object(A, request)
    if is_instance(A, "h5py", "Dataset") or is_instance(A, "h5py", "Group"):
        return _open_hdf5_object(A, request)
    if is_instance(A, "anndata.abc", "CSRDataset") or is_instance(A, "anndata.abc", "CSCDataset"):
        return open_input(A.group, request)
    if is_instance(A, "anndata", "AnnData"):
        from .anndata_object import open_anndata

        return open_anndata(A, request, open_input)
    if is_instance(A, "xarray", "DataArray") or is_instance(A, "xarray", "Dataset"):
        from .xarray_object import open_data_array, open_dataset

        return (open_dataset if is_instance(A, "xarray", "Dataset") else open_data_array)(A, request)
    if is_instance(A, "pandas", "DataFrame") or is_instance(A, "dask.dataframe", "DataFrame"):
        from .frames import open_dask_frame, open_pandas

        return (open_pandas if is_instance(A, "pandas", "DataFrame") else open_dask_frame)(A, request)
    try:
        array = np.asarray(A)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.ndim == 0 and array.dtype == object:
        raise InputError(f"cannot read a matrix from {type(A).__name__}; give a path, a URL or a 2-D array")
    return open_array(array, request)


def _open_zarr_object(node: Any, request: Request) -> Opened:
    from .store import location_of, open_store

    location = location_of(node)
    if location is not None:
        return open_store(location, request)
    if not is_instance(node, "zarr", "Array"):
        raise InputError(
            "the Zarr group is not in a folder, a zip or an object store; save it, and pass its path"
        )
    packing = Packing.of(node, "the Zarr array")
    if type(node.store).__name__ == "ZipStore" and not node.store.read_only:  # pickling it would empty it
        raise InputError("the Zarr array is in a zip that is open for writing; close it, and pass its path")
    if type(node.store).__name__ == "MemoryStore":
        return open_array(node[...], request, packing)
    import dask.array as da

    return open_array(da.from_array(node, chunks=node.shards or node.chunks), request, packing)


def _open_hdf5_object(node: Any, request: Request) -> Opened:
    from .store import open_store

    if not node:
        raise InputError("the HDF5 file is closed; pass its path")
    if node.file.driver in ("core", "fileobj") or not os.path.isfile(node.file.filename):
        raise InputError("the HDF5 file has no path that a worker could open; pass its path or URL")
    if node.file.mode != "r":
        node.file.flush()
    return open_store(Location(os.path.abspath(node.file.filename)) / node.name, request)
