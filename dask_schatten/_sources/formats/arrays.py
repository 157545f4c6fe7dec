"""NumPy, sparse and Dask arrays of any dimension, unfolded into rows."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..._kernels.arrays import working_dtype
from ..base import Source, is_instance
from ..labels import Coordinate, Labels
from ..request import Axis, Opened, Request, each_axis, unnamed_dims
from .array_like import Window, with_packing
from .memory import Deferred, MemorySource, is_sparse
from .packing import Packing


def open_array_like(value: Any, request: Request) -> Opened:
    array, packing = with_packing(value)
    if array.ndim == 0 and array.dtype == object:
        raise InputError(
            f"cannot read a matrix from {type(value).__name__}; give a path, a URL or a 2-D array"
        )
    return open_array(array, request, packing, getattr(value, "dimensions", None))


def open_array(
    array: Any, request: Request, packing: Packing | None = None, dims: Sequence[str] | None = None
) -> Opened:
    """`dims` serves only to find a sample dimension that is asked for by name."""
    dims = dims if request.recipe.sample_dim in (dims or ()) else None
    name = "the Dask array" if is_instance(array, "dask.array", "Array") else "the matrix"
    request.no_layer(name)
    axis = (request.axis if isinstance(array, Window) else request.axes)(name, array.shape, dims)
    return unfolded(array, axis, None, {}, packing)


def on_one_side(dims: Sequence[str], row_dims: Sequence[str]) -> bool:
    """Whether a coordinate labels the rows or the columns, but not both."""
    return set(dims) <= set(row_dims) or set(dims).isdisjoint(row_dims)


def unfolded_as(
    matrix: Any,
    shape: Sequence[int],
    axis: Axis,
    dims: Sequence[str] | None,
    coordinates: Mapping[str, Coordinate],
    packing: Packing | None,
) -> Opened:
    """`matrix`, which is an array of this shape with `axis` as its rows."""
    names = list(dims or unnamed_dims(len(shape)))
    columns = dict(zip(names, map(int, shape), strict=True))
    rows = {names[i]: columns.pop(names[i]) for i in each_axis(axis)}
    row_dim = sample_dim = next(iter(rows))
    if len(rows) > 1:
        row_dim = "sample"
        while row_dim in names or row_dim in coordinates:
            row_dim += "_"
        numbered = {dim: Coordinate((dim,), np.arange(size)) for dim, size in rows.items()}
        coordinates = {
            name: Coordinate((row_dim,), partial(_for_each_row, c, rows), c.attrs) if c.dims[0] in rows else c
            for name, c in {**numbered, **coordinates}.items()
        }
    labels = Labels(row_dim, tuple(columns), tuple(columns.values()), coordinates)
    return Opened(
        math.prod(columns.values()),
        matrix,
        labels if dims or len(shape) > 2 else None,
        zero_is_missing=packing is not None and 0 in packing.marks,
        sample_dim=(tuple(rows) if len(rows) > 1 else sample_dim) if dims else axis,
    )


def _for_each_row(coordinate: Coordinate, rows: Mapping[str, int]) -> np.ndarray:
    grid = dict(zip(rows, np.indices(tuple(rows.values()), sparse=True), strict=True))
    values = np.asarray(coordinate.array())[tuple(grid[dim] for dim in coordinate.dims)]
    return np.broadcast_to(values, tuple(rows.values())).flatten()


def unfolded(
    array: Any,
    axis: Axis,
    dims: Sequence[str] | None,
    coordinates: Mapping[str, Coordinate],
    packing: Packing | None,
) -> Opened:
    lazy = is_instance(array, "dask.array", "Array")
    counted = lazy and bool(np.isnan(array.shape).any())
    if counted:
        array = array.copy().compute_chunk_sizes()
    given = array.shape
    if axis:
        order = (*each_axis(axis), *(i for i in range(array.ndim) if i not in each_axis(axis)))
        array = array.T if array.ndim == 2 and not isinstance(array, Window) else array.transpose(order)
    if isinstance(axis, tuple):
        if lazy:  # so that no chunks are merged
            array = array.rechunk(dict.fromkeys(range(len(axis) - 1), 1))
        array = array.reshape((math.prod(array.shape[: len(axis)]), *array.shape[len(axis) :]))
    shape = array.shape[0], math.prod(array.shape[1:])

    def matrix(columns: np.ndarray | None) -> tuple[Source, None]:
        # A masked value is an error where it is read. With columns to choose, it is NaN until they are chosen.
        source = (_dask_source if lazy else _memory_source)(array, shape, packing, unmask=columns is not None)
        source.passes_spent = int(counted)
        return source, None

    return unfolded_as(matrix, given, axis, dims, coordinates, packing)


def _values(rows: Any, packing: Packing | None) -> np.ndarray:
    rows = np.asanyarray(rows)
    values = np.ma.getdata(rows) if packing is None else packing.decode(np.ma.getdata(rows))
    if np.ma.is_masked(rows):
        values = np.where(rows.mask, np.nan, values)
    return values.astype(working_dtype(packing.dtype if packing else rows.dtype), copy=False)


def _memory_source(array: Any, shape: tuple[int, int], packing: Packing | None, unmask: bool) -> Source:
    if is_sparse(array):
        return MemorySource(array if array.ndim == 2 else array.reshape(shape))
    if array.ndim == 2 and packing is None and not (unmask and isinstance(array, np.ma.MaskedArray | Window)):
        return MemorySource(array)
    dtype = working_dtype(packing.dtype if packing else array.dtype)
    return MemorySource(Deferred(array, shape[1], dtype, partial(_values, packing=packing)))


def _dask_source(array: Any, shape: tuple[int, int], packing: Packing | None, unmask: bool) -> Source:
    from dask.array.utils import meta_from_array

    from .dask_array import DaskSource

    if packing is not None or (unmask and np.ma.isMaskedArray(meta_from_array(array))):
        dtype = working_dtype(packing.dtype if packing else array.dtype)
        array = array.map_blocks(_values, packing, meta=np.empty((0,) * array.ndim, dtype))
    return DaskSource(array if array.ndim == 2 else array.reshape(shape), unmask)
