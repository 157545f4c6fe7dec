"""AnnData's layout in Zarr or HDF5, present and former. The anndata package is not needed."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from .._errors import InputError
from .._storage.location import Location
from .base import Source
from .labels import Coordinate, Labels
from .request import Opened, listed
from .tree import Node, open_tree, text


def is_anndata(group: Node) -> bool:
    if text(group.attrs.get("encoding-type")) == "anndata":
        return True
    obs = group.get("obs")  # xarray may have a dimension of this name, which is a plain array
    return obs is not None and (not obs.is_array or obs.raw.dtype.names is not None)


def no_such_matrix(name: object, layer: str | None, layers: list[str]) -> InputError:
    cause = "has no X" if layer is None else f"has no layer {layer!r}"
    remedy = (
        f"give layer= (--layer) one of these: {listed(layers)}" if layers else "it has no layers to choose"
    )
    return InputError(f"{name} {cause}; {remedy}")


def no_such_annotation(name: str, names: Any) -> InputError:
    return InputError(f"var has no column {name!r}; give one of these: {listed(names)}")


def two_raws(name: object) -> InputError:
    return InputError(
        f"{name} has both raw and a layer named 'raw'; rename the layer, or give the matrix itself"
    )


def open_anndata_store(root: Node, layer: str | None, open_matrix: Callable[[Node], Source]) -> Opened:
    var = "var"
    node = None if layer is None else root.get(f"layers/{layer}")
    if node is None and layer in (None, "X"):
        node = root.get("X")
    if layer == "raw" and (raw := _raw(root)) is not None:
        if node is not None:
            raise two_raws(root.location)
        node, var = raw
    if node is None or text(node.attrs.get("encoding-type")) == "null":
        layers = root.get("layers")
        names = [*(sorted(layers.raw.keys()) if layers else ()), *(["raw"] if _raw(root) else [])]
        raise no_such_matrix(root.location, layer, names)
    return labelled(root, open_matrix(node), layer, var)


def _raw(root: Node) -> tuple[Node, str] | None:
    for prefix in "raw/", "raw.":
        if (node := root.get(f"{prefix}X")) is not None:
            return node, f"{prefix}var"
    return None


def labelled(root: Node, source: Source, layer: str | None, var: str) -> Opened:
    coordinates = {}
    for dim, name, size in ("obs", "obs", source.shape[0]), ("var", var, source.shape[1]):
        with suppress(InputError):  # names in an encoding that Zarr no longer reads do not spoil the matrix
            table = root.get(name)
            found = table and _column(table, None)
            if found and found[0].raw.shape == (size,):
                coordinates[dim] = Coordinate((dim,), found[0].labels(dim == "obs", found[1]))
    labels = Labels("obs", ("var",), source.shape[1:], coordinates, layer)
    return Opened.of(source, labels, partial(_annotation, root.location, var))


def _names(table: Node) -> list[str]:
    if table.is_array:
        return list(table.raw.dtype.names or ())
    return [text(name) for name in table.attrs.get("column-order", ())]


def _column(table: Node, name: str | None) -> tuple[Node, str | None] | None:
    """The array that holds a column, or the index, and its field if that array holds records."""
    if table.is_array:
        name = name or next(iter(_names(table)), None)
        return (table, name) if name in _names(table) else None
    node = table.get(name or text(table.attrs.get("_index", "_index")))
    if node is not None and not node.is_array:
        node = node.get("values")  # a nullable column
    return None if node is None else (node, None)


def _annotation(location: Location, var: str, name: str) -> np.ndarray:
    with open_tree(location) as root:
        table = root.get(var)
        if table is None or name not in _names(table):
            raise no_such_annotation(name, _names(table) if table else ())
        found, unknown = _column(table, name), table.get(f"{name}/mask")
        if found is None or (unknown is not None and unknown.labels(False)().any()):
            raise InputError(f"{name!r} does not hold only True and False; give the name of a mask")
        return np.asarray(found[0].labels(False, found[1])())
