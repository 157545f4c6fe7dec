"""Input formats, one file each. A source knows how to give row blocks, not what is done with them."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._storage.location import Location
from .base import Source
from .base import is_instance as is_instance
from .formats.array_like import as_array, with_packing
from .formats.arrays import open_array
from .formats.memory import as_csr, is_sparse
from .labels import Labels
from .request import Opened, Request
from .steps.selection import named_entries as named_entries
from .steps.selection import reopened, select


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
        from .formats.store import open_store

        return open_store(Location.of(A, request.storage_options), request)
    if is_sparse(A) or isinstance(A, np.ma.MaskedArray) or is_instance(A, "dask.array", "Array"):
        return open_array(A, request)
    if is_instance(A, "zarr", "Array") or is_instance(A, "zarr", "Group"):
        from .formats.handles import open_zarr_object

        return open_zarr_object(A, request)
    if is_instance(A, "h5py", "Dataset") or is_instance(A, "h5py", "Group"):
        from .formats.handles import hdf5_location
        from .formats.store import open_store

        return open_store(hdf5_location(A), request)
    if is_instance(A, "anndata.abc", "CSRDataset") or is_instance(A, "anndata.abc", "CSCDataset"):
        return open_input(A.group, request)
    if is_instance(A, "anndata", "AnnData"):
        from .formats.anndata_object import open_anndata

        return open_anndata(A, request, open_input)
    if is_instance(A, "xarray", "DataArray") or is_instance(A, "xarray", "Dataset"):
        from .formats.xarray_object import open_data_array, open_dataset

        return (open_dataset if is_instance(A, "xarray", "Dataset") else open_data_array)(A, request)
    if is_instance(A, "pandas", "DataFrame") or is_instance(A, "dask.dataframe", "DataFrame"):
        from .formats.dataframes import open_dask_frame, open_pandas

        return (open_pandas if is_instance(A, "pandas", "DataFrame") else open_dask_frame)(A, request)
    array, packing = with_packing(A)
    if array.ndim == 0 and array.dtype == object:
        raise InputError(f"cannot read a matrix from {type(A).__name__}; give a path, a URL or a 2-D array")
    return open_array(array, request, packing, getattr(A, "dimensions", None))


def read_whole(value: Any) -> np.ndarray:
    """A small array of any kind, or the Zarr array at a `Location`, decoded. It may be masked."""
    if is_sparse(value):
        return np.asarray(as_csr(value).toarray() if value.ndim == 2 else value.todense())
    if isinstance(value, Location) or is_instance(value, "zarr", "Array"):
        from .formats.handles import read_zarr

        array, packing = read_zarr(value)
    else:
        array, packing = with_packing(value)
    array = as_array(array)
    return array if packing is None or np.ma.is_masked(array) else packing.decode(np.asarray(array))


def as_rows(B: Any, labels: Labels | None, width: int) -> tuple[Any, bool]:
    """B with a sample dimension, and whether it lacked one, being a single row or map."""
    row_dim, dims = (labels.row_dim, labels.column_dims) if labels else ("row", ())
    if is_instance(B, "xarray", "Dataset") or is_instance(B, "xarray", "DataArray"):
        array = B.get(labels and labels.layer, B) if is_instance(B, "xarray", "Dataset") else B
        own = set(map(str, array.dims))
        single = row_dim not in own and (len(own) == 1 or own == set(dims))
        return (array.expand_dims(row_dim), True) if single else (B, False)
    if is_instance(B, "pandas", "Series"):
        return B.to_frame().T.infer_objects(), True
    B = as_array(B) if isinstance(B, list | tuple) else B
    table = isinstance(B, Source) or hasattr(B, "columns") or hasattr(B, "obs")
    shape = () if table else getattr(B, "shape", None) or ()
    if len(shape) == 1 or (labels and shape == labels.column_shape and shape != (1, width)):
        return (B if is_instance(B, "dask.array", "Array") else read_whole(B)).reshape(1, -1), True
    return B, False
