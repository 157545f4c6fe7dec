"""An xarray DataArray, or one variable of a Dataset."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..labels import Coordinate, plain, simple_attributes, time_attributes
from ..request import Opened, Request, each_axis, listed
from .arrays import on_one_side, unfolded
from .packing import Packing

_CHUNK_BYTES = 2**25


def open_dataset(dataset: Any, request: Request) -> Opened:
    bounds = {v.attrs.get("bounds") for v in dataset.variables.values()}
    names = {str(name): name for name, v in dataset.data_vars.items() if v.ndim > 1 and name not in bounds}
    layer = request.recipe.layer or (next(iter(names)) if len(names) == 1 else request.chosen_layer())
    if layer not in names:
        cause = "no main variable" if layer is None else f"no matrix {layer!r}"
        raise InputError(f"the Dataset has {cause}; give layer= one of these: {listed(names)}")
    return open_data_array(dataset[names[layer]], request.changed(layer=None)).as_layer(layer)


def open_data_array(array: Any, request: Request) -> Opened:
    name, dims = "the DataArray", [str(dim) for dim in array.dims]
    request.no_layer(name)
    axis = request.axes(name, array.shape, dims)
    *outer, inner = row_dims = [array.dims[i] for i in each_axis(axis)]
    variable = array.variable
    # xarray has no public test for a variable that is still in its file, which `.data` would read whole.
    if variable.chunks is None and not getattr(variable, "_in_memory", False) and variable.size:
        height = array.encoding.get("preferred_chunks", {}).get(inner, 1)
        height = height if isinstance(height, int) else 1
        count = math.prod(array.sizes[dim] for dim in row_dims)
        rows = max(1, _CHUNK_BYTES * count // array.nbytes // height) * height
        variable = array.chunk(
            dict.fromkeys(array.dims, -1) | dict.fromkeys(outer, 1) | {inner: rows}
        ).variable
    opened = unfolded(
        variable.data, axis, dims, coordinates_of(array, *map(str, row_dims)), Packing.of(array, name)
    )
    return replace(opened, zero_is_missing=True) if array.encoding.get("_FillValue") == 0 else opened


def coordinates_of(array: Any, *row_dims: str) -> dict[str, Coordinate]:
    """Those that label the rows or the columns, but not both."""
    from xarray.coders import CFDatetimeCoder

    found = {}
    for name, coordinate in array.coords.items():
        dims, variable = tuple(map(str, coordinate.dims)), coordinate.variable
        if not dims or not on_one_side(dims, row_dims):
            continue
        if variable.dtype == object:
            variable = CFDatetimeCoder().encode(variable)  # for cftime's calendars; text passes through
        if variable.chunks is None:
            found[str(name)] = Coordinate.of(dims, variable.values, variable.attrs)
        else:
            empty = np.empty((0,) * len(dims), variable.dtype)
            attributes = simple_attributes(variable.attrs) | time_attributes(empty)
            found[str(name)] = Coordinate(
                dims, variable.data.map_blocks(plain, meta=plain(empty)), attributes
            )
    return found
