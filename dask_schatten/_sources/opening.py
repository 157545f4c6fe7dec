"""The way in: from whatever the caller gives to a source."""

from __future__ import annotations

import importlib
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._storage.location import Location
from .base import Source, is_instance, unwrapped
from .concat_inputs import is_list_of_matrices, open_any
from .formats.array_like import as_array, with_packing
from .formats.memory import as_csr, is_sparse
from .labels import Labels
from .recipe import Recipe
from .request import Earlier, Opened, Request
from .selection import aligned, reopened, select

# A type, and the function in `formats` that opens it. The first match counts; anything else is taken as array-like.
# Both are named, not imported, so that a library is loaded only once one of its objects is seen.
_FORMATS = {
    "builtins.str": "store.open_path",
    "os.PathLike": "store.open_path",
    "numpy.ma.MaskedArray": "arrays.open_array",
    "scipy.sparse.sparray": "arrays.open_array",
    "scipy.sparse.spmatrix": "arrays.open_array",
    "sparse.SparseArray": "arrays.open_array",
    "dask.array.Array": "arrays.open_array",
    "zarr.Array": "handles.open_zarr_object",
    "zarr.Group": "handles.open_zarr_object",
    "h5py.Dataset": "handles.open_hdf5_object",
    "h5py.Group": "handles.open_hdf5_object",
    "anndata.abc.CSRDataset": "handles.open_backed",
    "anndata.abc.CSCDataset": "handles.open_backed",
    "anndata.AnnData": "anndata.open_anndata",
    "xarray.DataArray": "xarray_object.open_data_array",
    "xarray.Dataset": "xarray_object.open_dataset",
    "pandas.DataFrame": "dataframes.open_pandas",
    "dask.dataframe.DataFrame": "dataframes.open_dask_frame",
}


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
    A, recipe = unwrapped(A), recipe or Recipe()
    opened = _open(A, Request(recipe, _open, storage_options))
    if isinstance(A, Source):
        if not recipe.chooses_columns:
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
    A, recipe = unwrapped(A), recipe or Recipe()
    if earlier.rows is not None and earlier.recipe is not None and earlier.recipe.strict:
        recipe = replace(recipe, strict=True)
    if isinstance(A, Source):
        source = open_source(A, storage_options, recipe)
        return aligned(source, source.recipe, earlier)
    opened = _open(A, Request(recipe, _open, storage_options, earlier))
    return aligned(select(opened, recipe) if recipe.chooses_columns else opened, recipe, earlier)


def labels_of(A: Any, like: Labels | None) -> Labels | None:
    """Those that `open_like` would find, after a matrix with the labels `like`."""
    earlier = Earlier(None, like, math.prod(like.column_shape)) if like else None
    return _open(A, Request(Recipe(), _open, earlier=earlier)).labels


def _open(A: Any, request: Request) -> Opened:
    A = unwrapped(A)
    if isinstance(A, Source):
        request.no_choices(A.name)
        return reopened(A)
    if isinstance(A, Converted):
        opened = _open(A.path, request)
        source = opened.whole()
        source.name, source.origin = A.name, A.fingerprint + json.dumps(request.recipe.sample_dim)
        return opened
    return open_any(A, request, _open_one)


def _open_one(A: Any, request: Request) -> Opened:
    found = (opener for kind, opener in _FORMATS.items() if is_instance(A, *kind.rsplit(".", 1)))
    module, function = next(found, "arrays.open_array_like").split(".")
    return getattr(importlib.import_module(f".formats.{module}", __package__), function)(A, request)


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
    if is_list_of_matrices(B, like=labels):
        return B, False
    B = as_array(B) if isinstance(B, list | tuple) else B
    table = isinstance(unwrapped(B), Source) or hasattr(B, "columns") or hasattr(B, "obs")
    shape = () if table else getattr(B, "shape", None) or ()
    if len(shape) == 1 or (labels and shape == labels.column_shape and shape != (1, width)):
        return (B if is_instance(B, "dask.array", "Array") else read_whole(B)).reshape(1, -1), True
    return B, False
