"""A variable of a NetCDF file, with the dimensions, coordinates and values that xarray would give it."""

from __future__ import annotations

import math
import posixpath
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..._storage.location import Location
from ..base import check_room
from ..labels import Coordinate, plain, simple_attributes
from ..request import Axis, Opened, Request, each_axis, listed, unnamed_dims
from .arrays import on_one_side, unfolded_as
from .dense import DenseSource
from .hdf5 import hdf5_array
from .netcdf3 import classic_array, read_header
from .packing import PACKING_ATTRIBUTES, Packing
from .stored import StoredArray, decoded
from .tree import Node, is_array, text, warn_unnamed

_HDF5_ATTRIBUTES = ("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "DIMENSION_LABELS")
_NO_VARIABLE = "This is a netCDF dimension but not a netCDF variable"
_READ_AT_ONCE = 2**16  # a coordinate with more values is read when it is wanted


@dataclass(frozen=True)
class _Variable:
    dims: tuple[str, ...] | None
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: Mapping[str, Any]
    stored: Callable[[Axis], StoredArray]
    dataset: Any = None  # of h5py, while the file is open


def open_netcdf3(location: Location, request: Request) -> Opened:
    attributes, layouts = read_header(location)
    variables = {
        name: _Variable(
            v.dims, v.shape, v.dtype, _simple(v.attrs), partial(classic_array, location / name, v)
        )
        for name, v in layouts.items()
    }
    return _open(location, variables, text(attributes.get("coordinates", "")), request)


def is_netcdf4(node: Node) -> bool:
    if node.raw.name != "/":
        return False
    # Files from before 2016 have no such attribute, but every dimension is marked.
    return "_NCProperties" in node.attrs or any(
        "_Netcdf4Dimid" in member.attrs or text(member.attrs.get("NAME")).startswith(_NO_VARIABLE)
        for member in node.raw.values()
        if member is not None
    )


def open_netcdf4(root: Node, request: Request) -> Opened:
    datasets = dict(_datasets(root.raw))
    scales = {d.id: path.rpartition("/")[2] for path, d in datasets.items() if d.is_scale}
    numbered = {
        int(d.attrs["_Netcdf4Dimid"]): scales[d.id]
        for d in datasets.values()
        if d.id in scales and "_Netcdf4Dimid" in d.attrs
    }

    def dims(dataset: Any) -> tuple[str, ...] | None:
        if dataset.id not in scales:
            names = [axis and scales.get(axis[-1].id) for axis in (dim.values() for dim in dataset.dims)]
        elif dataset.ndim == 1:
            names = [scales[dataset.id]]
        else:
            names = [numbered.get(int(i)) for i in dataset.attrs.get("_Netcdf4Coordinates", [-1])]
        return tuple(map(str, names)) if all(names) else None

    variables = {}
    for path, d in datasets.items():
        if d.shape is not None and not text(d.attrs.get("NAME")).startswith(_NO_VARIABLE):
            attributes = _simple({key: d.attrs[key] for key in d.attrs if key not in _HDF5_ATTRIBUTES})
            stored = partial(hdf5_array, d, root.location / path)
            name = path.replace("_nc4_non_coord_", "")  # it shares a dimension's name, without indexing it
            variables[name] = _Variable(dims(d), d.shape, d.dtype, attributes, stored, d)
    return _open(root.location, variables, text(_item(root.attrs.get("coordinates", ""))), request)


def _datasets(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, member in group.items():
        if hasattr(member, "items"):
            yield from _datasets(member, f"{prefix}{name}/")
        elif is_array(member) and hasattr(member, "shape"):  # a named type has no shape
            yield prefix + name, member


def _simple(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _item(value) for name, value in attributes.items()}


def _item(value: Any) -> Any:
    """NetCDF holds every attribute as bytes or as an array."""
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    return text(value) if isinstance(value, bytes) else value


def _open(location: Location, variables: Mapping[str, _Variable], shared: str, request: Request) -> Opened:
    auxiliary = [*shared.split(), *_pointed_to(variables, "coordinates")]
    layer = _chosen(location, variables, auxiliary, request)
    variable, where = variables[layer], location / layer
    dims, was = variable.dims, request.earlier.labels if request.earlier else None
    if dims and len(set(dims)) < len(dims):
        dims = None
    if (
        was
        and not was.coordinates
        and {was.row_dim, *was.column_dims} == set(unnamed_dims(len(variable.shape)))
    ):
        dims = None  # A had no names to match
    axis = request.axes(where, variable.shape, dims)
    array, packing = variable.stored(axis), Packing.of(variable, where)
    source = DenseSource(array if packing is None else decoded(array, packing))
    coordinates = {}
    if dims:
        sizes, rows = dict(zip(dims, variable.shape, strict=True)), [dims[i] for i in each_axis(axis)]
        for name in dict.fromkeys([*dims, *auxiliary]):
            path = _in_scope(variables, posixpath.dirname(layer), name)
            if (
                path
                and path != layer
                and (found := _coordinate(variables[path], location / path, sizes, rows))
            ):
                coordinates[name] = found
    return unfolded_as(source, variable.shape, axis, dims, coordinates, packing).as_layer(layer)


def _pointed_to(variables: Mapping[str, _Variable], *keys: str) -> list[str]:
    return [name for v in variables.values() for key in keys for name in text(v.attrs.get(key, "")).split()]


def _chosen(
    location: Location, variables: Mapping[str, _Variable], auxiliary: list[str], request: Request
) -> str:
    matrices = [name for name, v in variables.items() if len(v.shape) > 1 and v.dtype.kind in "biufc"]
    others = {*auxiliary, *_pointed_to(variables, "bounds", "climatology")}
    main = [name for name in matrices if posixpath.basename(name) not in others]
    layer = request.recipe.layer or (main[0] if len(main) == 1 else request.chosen_layer())
    if layer is not None and layer.lstrip("/") in matrices:
        return layer.lstrip("/")
    if not main:
        raise InputError(f"{location} holds no variable of two or more dimensions; check the path")
    cause = "no main variable" if layer is None else f"no matrix {layer!r}"
    raise InputError(f"{location} has {cause}; give layer= (--layer) one of these: {listed(main)}")


def _in_scope(variables: Mapping[str, _Variable], group: str, name: str) -> str | None:
    """A group also sees the coordinates of those above it."""
    while (path := posixpath.join(group, name)) not in variables:
        if not group:
            return None
        group = posixpath.dirname(group)
    return path


def _coordinate(
    variable: _Variable, where: Location, sizes: Mapping[str, int], rows: list[str]
) -> Coordinate | None:
    dims, shape = variable.dims or (), variable.shape
    spelled = variable.dtype == "S1" and bool(dims) and dims[-1] not in sizes  # its last axis is the letters
    if spelled:
        dims, shape = dims[:-1], shape[:-1]
    if not dims or not set(dims) <= set(sizes) or not on_one_side(dims, rows):
        return None
    wanted = tuple(sizes[dim] for dim in dims)
    if any(own < size for own, size in zip(shape, wanted, strict=True)):
        warn_unnamed(where, f"their shape is {shape}, unlike the matrix's")
        return None
    if shape != wanted:  # along an unlimited dimension, each variable is as long as was written
        message = (
            f"{where} has shape {shape} but the matrix was written only to {wanted}; the rest is left out"
        )
        warnings.warn(message, UserWarning, stacklevel=2)
    attributes = simple_attributes({k: v for k, v in variable.attrs.items() if k not in PACKING_ATTRIBUTES})
    letters = text(variable.attrs.get("_Encoding", "utf-8")) if spelled else None
    labels = partial(_labels, Packing.of(variable, where), letters, wanted)
    if math.prod(shape) > _READ_AT_ONCE:
        return Coordinate(dims, partial(_read, variable.stored(0), variable.shape, labels), attributes)
    if variable.dataset is None:
        return Coordinate(dims, _read(variable.stored(0), variable.shape, labels), attributes)
    variable.stored(0)  # loads or names its codecs
    return Coordinate(dims, labels(variable.dataset[...]), attributes)


def _read(
    array: StoredArray, shape: tuple[int, ...], labels: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    check_room(16 * math.prod(shape), f"the labels at {array.location}")
    with closing(array.open()) as rows:
        return labels(rows.read(0, shape[0]).reshape(shape))


def _labels(packing: Packing | None, letters: str | None, shape: tuple[int, ...], stored: Any) -> np.ndarray:
    values = stored[tuple(map(slice, shape))]
    if letters:
        words = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]
        return plain(np.char.decode(words, letters, "replace"))
    if packing is None:
        return plain(values)
    unpacked = packing.decode(values)
    # Integers that only have a fill value stay so: a double cannot hold a time in nanoseconds.
    return plain(values if np.array_equal(unpacked, values) else unpacked)
