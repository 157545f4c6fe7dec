"""NumPy, sparse and Dask arrays of any dimension, unfolded into rows."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from ..._kernels.arrays import working_dtype
from ..base import Source, is_instance
from ..labels import Coordinate, Labels
from ..request import Opened, Request, unnamed_dims
from .array_like import Window
from .memory import Deferred, MemorySource, is_sparse
from .packing import Packing


def open_array(
    array: Any, request: Request, packing: Packing | None = None, dims: Sequence[str] | None = None
) -> Opened:
    """`dims` serves only to find a sample dimension that is asked for by name."""
    dims = dims if request.recipe.sample_dim in (dims or ()) else None
    name = "the Dask array" if is_instance(array, "dask.array", "Array") else "the matrix"
    request.no_layer(name)
    return unfolded(array, request.axis(name, array.shape, dims), None, {}, packing)


def axis_labels(
    shape: Sequence[int], axis: int, dims: Sequence[str] | None, coordinates: Mapping[str, Coordinate]
) -> Labels | None:
    if dims is None and len(shape) == 2:
        return None
    dims = dims or unnamed_dims(len(shape))
    others = [i for i in range(len(shape)) if i != axis]
    return Labels(
        dims[axis], tuple(dims[i] for i in others), tuple(int(shape[i]) for i in others), coordinates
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
    labels = axis_labels(array.shape, axis, dims, coordinates)
    if axis:
        order = (axis, *(i for i in range(array.ndim) if i != axis))
        array = array.T if array.ndim == 2 and not isinstance(array, Window) else array.transpose(order)
    shape = array.shape[0], math.prod(array.shape[1:])

    @cache
    def source(unmask: bool) -> Source:
        made = (_dask_source if lazy else _memory_source)(array, shape, packing, unmask)
        made.passes_spent = int(counted)
        return made

    # A masked value is an error where it is read. With columns to choose, it is NaN until they are chosen.
    zero = packing is not None and 0 in packing.marks
    return Opened(
        shape[1],
        labels,
        lambda columns: (source(columns is not None), None),
        zero_is_missing=zero,
        sample_dim=dims[axis] if dims else axis,
    )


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
