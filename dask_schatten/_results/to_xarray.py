"""`Result.to_xarray`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._base.errors import require
from .._sources.labels import Labels
from .factorization import Factorization

_INDEXED_ROWS = 2**20  # an index is held in memory, so longer labels stay lazy and get none
_OUR_NAMES = ("Y", "Z", "singular_values", "mean", "scale", "component")


def to_xarray(result: Factorization) -> Any:
    xr = require("xarray", "xarray", "to_xarray")
    labels = result._labels or Labels("row", ("column",), result.shape[1:])
    theirs = {labels.row_dim, *labels.column_dims, *labels.coordinates}

    def free(name: str) -> str:
        """Grids often have a Y or a Z of their own."""
        if name in _OUR_NAMES:
            while name in theirs:
                name += "_"
        return name

    row, columns = free(labels.row_dim), tuple(map(free, labels.column_dims))

    def on_grid(values: np.ndarray, *more: str) -> tuple[tuple[str, ...], np.ndarray]:
        values = values.copy()
        if result._kept is not None:
            values[~result._kept] = np.nan
        return (*columns, *more), values.reshape(*labels.column_shape, *values.shape[1:])

    variables = {
        "Y": ((row, "component"), result.Y),
        "Z": on_grid(result.Z, "component"),
        "singular_values": ("component", result.singular_values.copy()),
    }
    variables |= {
        name: on_grid(v) for name, v in (("mean", result.mean), ("scale", result.scale)) if v is not None
    }
    coordinates, indexed = {"component": xr.Variable("component", np.arange(result.k))}, ["component"]
    for name, coordinate in labels.coordinates.items():
        try:
            decoded = coordinate.variable()
        except ValueError:  # times that xarray cannot decode, such as "months since", stay numbers
            decoded = xr.Variable(coordinate.dims, coordinate.array(), coordinate.attrs)
        dims, small = tuple(map(free, coordinate.dims)), decoded.size <= _INDEXED_ROWS
        data = decoded.values if small or decoded.chunks is None else decoded.data
        coordinates[free(name)] = xr.Variable(dims, data, decoded.attrs)
        if coordinate.dims == (name,) and isinstance(data, np.ndarray):
            indexed.append(free(name))
    summary = {name: value for name, value in result._summary().items() if type(value) in (str, int, float)}
    dataset = xr.Dataset(variables, xr.Coordinates(coordinates, indexes={}), attrs=summary)
    for name in indexed:
        dataset = dataset.set_xindex(name)
    sampled = result._reading().sample_dim
    levels = [free(str(dim)) for dim in sampled] if isinstance(sampled, tuple) else []
    if levels and all(name in coordinates and coordinates[name].dims == (row,) for name in levels):
        return _unstacked(dataset, row, levels)
    return dataset


def _unstacked(dataset: Any, row: str, levels: list[str]) -> Any:
    """With the sample dimensions in place of the rows, unless rows share a point or leave most points empty."""
    import pandas as pd
    import xarray as xr

    codes, points = zip(
        *(pd.factorize(dataset[name].values, use_na_sentinel=False) for name in levels), strict=True
    )
    shape = tuple(map(len, points))
    if math.prod(shape) > 2 * dataset.sizes[row]:
        return dataset
    # By position, which keeps the order of the labels and takes them of any type.
    index = pd.MultiIndex([np.arange(size) for size in shape], codes, names=levels)
    if not index.is_unique:
        return dataset
    numbered = dataset.drop_vars(levels).assign_coords(xr.Coordinates.from_pandas_multiindex(index, row))
    labelled = {
        name: (name, values, dataset[name].attrs) for name, values in zip(levels, points, strict=True)
    }
    grid = numbered.unstack(row).assign_coords(labelled)
    return grid.assign(Y=grid["Y"].transpose(*levels, "component"))
