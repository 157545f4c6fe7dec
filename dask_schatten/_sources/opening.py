"""Input formats, one file each. A source knows how to give row blocks, not what is done with them."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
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
from .recipe import Recipe
from .request import Earlier as Earlier
from .request import Opened, Request
from .selection import aligned, reopened, select
from .selection import named_entries as named_entries


@dataclass(frozen=True)
class Converted:
    """An input: the temporary store at `path`, which goes by the name and fingerprint of the file it was made from."""

    path: str
    name: str
    fingerprint: str


def open_source(
    A: Any, storage_options: Mapping[str, Any] | None = None, recipe: Recipe | None = None
) -> Source:
    """Any input as a matrix of its full width, with zeros in the columns that the recipe leaves out."""
    recipe = recipe or Recipe()
    opened = open_input(A, Request(recipe, storage_options))
    if isinstance(A, Source):
        if recipe.columns is None and not recipe.drop_missing:
            return A
        recipe = replace(recipe, strict=A.recipe.strict)
    return select(opened, recipe)


def open_like(
    A: Any, earlier: Earlier, storage_options: Mapping[str, Any] | None = None, recipe: Recipe | None = None
) -> tuple[Source, np.ndarray]:
    """An input read as an earlier matrix was, and `used`: its column j is that matrix's column used[j].

    So Z[used] lines up with it. It has only the columns that were kept: in the earlier order for new rows,
    and in the input's order if `earlier.rows` is given. Its labels are the input's, for `named_entries`.
    What `recipe` chooses wins, and what `open_matrix` made keeps its layer, sample dimension and strictness.
    """
    recipe = recipe or Recipe()
    if earlier.recipe is not None and earlier.recipe.strict:
        recipe = replace(recipe, strict=True)
    if isinstance(A, Source):
        source = open_source(A, storage_options, recipe)
        return aligned(source, source.recipe, earlier)
    opened = open_input(A, Request(recipe, storage_options, earlier))
    chooses = recipe.columns is not None or recipe.drop_missing
    return aligned(select(opened, recipe) if chooses else opened, recipe, earlier)


def labels_of(A: Any, like: Labels | None) -> Labels | None:
    """Those that `open_like` would find, after a matrix with the labels `like`."""
    earlier = Earlier(None, like, math.prod(like.column_shape)) if like else None
    return open_input(A, Request(Recipe(), earlier=earlier)).labels


def open_input(A: Any, request: Request) -> Opened:
    """Each library's module is imported only once one of its objects is seen."""
    if isinstance(A, Source):
        request.no_layer(A.name)
        request.no_sample_dim(A.name)
        return reopened(A)
    if isinstance(A, Converted):
        opened = open_input(A.path, request)
        source = opened.holding(None)[0]
        source.name, source.origin = A.name, A.fingerprint + json.dumps(request.recipe.sample_dim)
        return opened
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
