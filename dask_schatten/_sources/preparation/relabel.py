"""The labels of a matrix after its rows or columns are chosen, or it is transposed."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..base import Source
from ..choices import Axis, spread
from ..labels import Coordinate, Labels, chosen_genes


def column_axis(source: Source) -> Axis:
    return Axis(source.shape[1], source.labels, source.annotation)


def row_axis(source: Source) -> Axis:
    labels = source.labels and transposed(source.labels, source.shape[0])
    return Axis(source.shape[0], labels, source.row_annotation, "row")


def _taken(values: Callable[..., Any], index: np.ndarray, *name: str) -> Any:
    array = values(*name)
    return (np.asarray(array).reshape(-1) if name else array)[index]


def some_values(annotation: Callable[[str], Any] | None, index: np.ndarray) -> Callable[[str], Any] | None:
    return None if annotation is None else partial(_taken, annotation, index)


def some_rows(labels: Labels, index: np.ndarray) -> Labels:
    coordinates = {
        name: replace(c, values=partial(_taken, c.array, index)) if c.dims == (labels.row_dim,) else c
        for name, c in labels.coordinates.items()
    }
    return replace(labels, coordinates=coordinates)


def some_columns(labels: Labels, index: np.ndarray) -> Labels:
    """A box cut from a grid is still a grid. Any other choice of its points is a list of them."""
    along = np.unravel_index(index, labels.column_shape)
    sides = [points[np.sort(np.unique(points, return_index=True)[1])] for points in along]
    box = np.prod([len(side) for side in sides]) == len(index)
    if not (box and np.array_equal(np.ravel_multi_index(np.ix_(*sides), labels.column_shape).ravel(), index)):
        return some_columns(_flat(labels), index)
    side_of = dict(zip(labels.column_dims, sides, strict=True))

    def cut(c: Coordinate) -> Coordinate:
        if labels.row_dim in c.dims or not c.dims:
            return c
        return replace(c, values=np.asarray(c.array())[np.ix_(*(side_of[dim] for dim in c.dims))])

    coordinates = {name: cut(c) for name, c in labels.coordinates.items()}
    if (names := chosen_genes(labels, index)) is not None:
        coordinates[labels.column_dims[0]] = Coordinate(labels.column_dims, names)
    return replace(labels, column_shape=tuple(map(len, sides)), coordinates=coordinates)


def _on_points(c: Coordinate, labels: Labels) -> np.ndarray:
    return spread(np.asarray(c.array()), c.dims, labels)


def _flat(labels: Labels) -> Labels:
    if len(labels.column_dims) == 1:
        return labels
    dim = "point" if labels.row_dim != "point" else "point_"
    coordinates = {
        name: c
        if labels.row_dim in c.dims or not c.dims
        else Coordinate((dim,), partial(_on_points, c, labels), c.attrs)
        for name, c in labels.coordinates.items()
    }
    return replace(
        labels, column_dims=(dim,), column_shape=(int(np.prod(labels.column_shape)),), coordinates=coordinates
    )


def transposed(labels: Labels, rows: int) -> Labels:
    flat = _flat(labels)
    return Labels(flat.column_dims[0], (labels.row_dim,), (rows,), flat.coordinates, labels.layer)


def _shown(c: Coordinate) -> Any:
    if " since " in str(c.attrs.get("units")):
        with suppress(ValueError):  # times that xarray cannot decode stay numbers
            return c.variable()
    return c.array()


def label_arrays(labels: Labels | None) -> dict[str, np.ndarray]:
    """The coordinates of the columns, with times decoded."""
    if labels is None:
        return {}
    return {
        name: spread(np.asarray(_shown(c)), c.dims, labels).copy()
        for name, c in labels.coordinates.items()
        if c.dims and labels.row_dim not in c.dims
    }
