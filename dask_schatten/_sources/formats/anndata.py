"""An AnnData object, and its layout in Zarr or HDF5, present and former, which needs no anndata package."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._base.errors import InputError, MissingPathError, UnsafeCodecError
from ..._storage.location import Location
from ..base import Source
from ..labels import Coordinate, Labels, plain
from ..recipe import Recipe
from ..request import Opened, Request, listed
from .tree import Node, open_tree, parent_of, text, warn_unnamed

_NAME = "the AnnData"


def open_anndata(adata: Any, request: Request) -> Opened:
    request.no_sample_dim(_NAME)
    layer, layers = request.chosen_layer(), [name for name in adata.layers if name is not None]
    if adata.isbacked and adata.is_view and layer not in layers:
        raise InputError(
            "a slice of a backed AnnData would be read whole; pass the unsliced object, with "
            "open_matrix(..., columns=) to choose genes, or call .to_memory() on the slice"
        )
    owner, matrix = adata, None
    if layer == "raw" and adata.raw is not None:
        if layer in layers:
            raise _two_raws(_NAME)
        owner, matrix = adata.raw, adata.raw.X
    elif layer in layers:
        matrix = adata.layers[layer]
    elif layer in (None, "X") and not (adata.isbacked and "X" not in adata.file):
        matrix = adata.X
    if matrix is None:
        raise _no_such_matrix(_NAME, layer, layers + ["raw"] * (adata.raw is not None))

    opened = request.open(matrix, Request(Recipe(strict=request.recipe.strict), request.open))
    names = {"obs": Coordinate.of(("obs",), adata.obs_names), "var": Coordinate.of(("var",), owner.var_names)}
    labels = Labels("obs", ("var",), (opened.width,), names)
    var, obs = partial(_of_frame, owner.var, "var"), partial(_of_frame, adata.obs, "obs")
    return replace(opened, labels=labels, annotation=var, row_annotation=obs, sample_dim=0).as_layer(layer)


def _of_frame(frame: Any, table: str, name: str) -> np.ndarray:
    if name not in frame.columns:
        raise no_such_annotation(table, name, frame.columns)
    column = frame[name]
    if column.dtype.kind == "O" or (not isinstance(column.dtype, np.dtype) and column.hasnans):
        return np.asarray(column.astype(object).where(column.notna(), None))
    return np.asarray(column)


def is_anndata(group: Node) -> bool:
    if text(group.attrs.get("encoding-type")) == "anndata":
        return True
    obs = group.get("obs")  # xarray may have a dimension of this name, which is a plain array
    return obs is not None and (not obs.is_array or obs.raw.dtype.names is not None)


def _no_such_matrix(name: object, layer: str | None, layers: list[str]) -> InputError:
    cause = "has no X" if layer is None else f"has no layer {layer!r}"
    remedy = (
        f"give layer= (--layer) one of these: {listed(layers)}" if layers else "it has no layers to choose"
    )
    return InputError(f"{name} {cause}; {remedy}")


def no_such_annotation(table: str, name: str, names: Any) -> InputError:
    return InputError(f"{table} has no column {name!r}; give one of these: {listed(names)}")


def _two_raws(name: object) -> InputError:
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
            raise _two_raws(root.location)
        node, var = raw
    if node is None or text(node.attrs.get("encoding-type")) == "null":
        layers = root.get("layers")
        names = [*(sorted(layers.raw.keys()) if layers else ()), *(["raw"] if _raw(root) else [])]
        raise _no_such_matrix(root.location, layer, names)
    return _labelled(root, open_matrix(node), layer, var).as_layer(layer)


def inside_anndata(node: Node, open_matrix: Callable[[Node], Source]) -> Opened | None:
    """A path that goes on to X, layers/NAME or raw/X has the labels of the AnnData that holds it."""
    if (above := parent_of(node.location)) is None:
        return None
    (root, name), layer, var = above, None, "var"
    higher, folder = parent_of(root) or (root, None)
    if folder == "layers":
        root, layer = higher, name
    elif name != "X":
        return None
    elif folder == "raw":
        root, layer, var = higher, "raw", "raw/var"
    with suppress(MissingPathError), open_tree(root) as group:
        if not group.is_array and is_anndata(group):
            return _labelled(group, open_matrix(node), layer, var)
    return None


def _raw(root: Node) -> tuple[Node, str] | None:
    for prefix in "raw/", "raw.":
        if (node := root.get(f"{prefix}X")) is not None:
            return node, f"{prefix}var"
    return None


def _labelled(root: Node, source: Source, layer: str | None, var: str) -> Opened:
    coordinates = {}
    for dim, name, size in ("obs", "obs", source.shape[0]), ("var", var, source.shape[1]):
        try:
            if (table := root.get(name)) is not None:
                coordinates[dim] = Coordinate((dim,), _column(table, None, size, lazily=dim == "obs"))
        except UnsafeCodecError:
            raise
        except InputError as error:  # names in an encoding that Zarr no longer reads do not spoil the matrix
            warn_unnamed(root.location / name, error)
    labels = Labels("obs", ("var",), source.shape[1:], coordinates, layer)
    m, n = source.shape
    rows = partial(_annotation, root.location, "obs", m)
    return Opened(n, source, labels, partial(_annotation, root.location, var, n), row_annotation=rows)


def _names(table: Node) -> list[str]:
    if table.is_array:
        return list(table.raw.dtype.names or ())
    return [text(name) for name in table.attrs.get("column-order", ())]


def _column(table: Node, name: str | None, size: int, lazily: bool = False) -> Callable[[], Any]:
    """A function that gives a column's values, or the index as labels."""
    if table.is_array:
        return _array(table, size).labels(lazily, name or next(iter(_names(table)), None))
    key = name or text(table.attrs.get("_index", "_index"))
    values = _values(table, key, size, lazily, index=name is None)
    return values if name or lazily else partial(_plain, values)


def _values(group: Node, name: str, size: int | None, lazily: bool, index: bool = False) -> Any:
    """Likewise for an array, a categorical or a nullable array. What is missing is None, but in an `index`."""
    no_category, no_value = (np.nan, "<NA>") if index else (None, None)
    node = group.get(name)
    if node is None:
        raise InputError(f"{group.location} has no {name!r}; write it again")
    if node.is_array:
        values = _array(node, size).labels(lazily)
        if "categories" not in node.attrs:
            return values
        return partial(_categorical, no_category, values, _values(group, f"__categories/{name}", None, False))
    if node.get("codes") is not None:
        codes, categories = _values(node, "codes", size, lazily), _values(node, "categories", None, False)
        return partial(_categorical, no_category, codes, categories)
    values = _values(node, "values", size, lazily)
    return (
        values
        if node.get("mask") is None
        else partial(_nullable, no_value, values, _values(node, "mask", size, lazily))
    )


def _array(node: Node, size: int | None) -> Node:
    if node.raw.ndim != 1 or size not in (None, node.raw.shape[0]):
        raise InputError(f"{node.location} has shape {node.raw.shape}, unlike the matrix; write it again")
    return node


def _plain(values: Callable[[], Any]) -> np.ndarray:
    return plain(values())


def _categorical(missing: Any, codes: Callable[[], Any], categories: Callable[[], Any]) -> Any:
    return _blockwise(partial(_look_up, np.append(categories().astype(object), missing)), codes())


def _look_up(categories: np.ndarray, codes: np.ndarray) -> np.ndarray:
    if codes.dtype.kind not in "iu" or ((codes < -1) | (codes >= len(categories) - 1)).any():
        raise InputError("a categorical in obs or var has codes without a category; write it again")
    return np.asarray(categories[codes])


def _nullable(missing: Any, values: Callable[[], Any], mask: Callable[[], Any]) -> Any:
    return _blockwise(partial(_mark_unknown, missing), values(), mask())


def _mark_unknown(missing: Any, values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    return np.where(mask, missing, values.astype(object)) if mask.any() else values


def _blockwise(function: Callable[..., np.ndarray], first: Any, *others: Any) -> Any:
    """Lazy arrays are row names, and become text."""
    if isinstance(first, np.ndarray):
        return function(first, *others)
    others, meta = tuple(other.rechunk(first.chunks) for other in others), np.empty(0, object)
    return first.map_blocks(function, *others, meta=meta).map_blocks(_as_text, meta=meta)


def _as_text(values: np.ndarray) -> np.ndarray:
    return plain(values.astype(object))


def _annotation(location: Location, path: str, size: int, name: str) -> np.ndarray:
    with open_tree(location) as root:
        table = root.get(path)
        if table is None or name not in _names(table):
            raise no_such_annotation(path[-3:], name, _names(table) if table else ())
        return np.asarray(_column(table, name, size)())
