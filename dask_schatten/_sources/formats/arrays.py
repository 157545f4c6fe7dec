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
from ..request import Opened, Request, unnamed_dims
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
    return unfolded(array, request.axis(name, array.shape, dims), None, {}, packing)


def unfolded_as(
    matrix: Any,
    shape: Sequence[int],
    axis: int,
    dims: Sequence[str] | None,
    coordinates: Mapping[str, Coordinate],
    packing: Packing | None,
) -> Opened:
    """`matrix`, which is an array of this shape with `axis` as its rows."""
    names, sizes = list(dims or unnamed_dims(len(shape))), list(map(int, shape))
    row_dim, _ = names.pop(axis), sizes.pop(axis)
    labels = Labels(row_dim, tuple(names), tuple(sizes), coordinates) if dims or len(shape) > 2 else None
    zero = packing is not None and 0 in packing.marks
    return Opened(
        math.prod(sizes), matrix, labels, zero_is_missing=zero, sample_dim=row_dim if dims else axis
    )


def unfolded(
    array: Any,
    axis: int,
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
        order = (axis, *(i for i in range(array.ndim) if i != axis))
        array = array.T if array.ndim == 2 and not isinstance(array, Window) else array.transpose(order)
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
