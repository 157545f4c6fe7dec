"""Cell Ranger's .h5 and loom. Both store genes × cells, and open as cells × genes with an AnnData's labels."""

from __future__ import annotations

import html
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..._kernels.blocks import inconsistent
from ..base import Source
from ..labels import GENE_IDS, Coordinate, Labels
from ..request import Opened, Request, listed
from .anndata import no_such_annotation
from .compressed import Compressed, CsrSource
from .dense import DenseSource
from .tree import Node, warn_unnamed

Table = Mapping[str, Callable[[], np.ndarray]]  # a function for each named column, which reads it

_CSC = "data", "indices", "indptr"
_GENES = "Gene Expression"
_SCANPY_NAMES = {"id": GENE_IDS, "genes": GENE_IDS, "feature_type": "feature_types"}
_PROBE_NAMES = {"id": "probe_ids", "gene_id": GENE_IDS}


def cell_ranger_groups(node: Node) -> dict[str, Node]:
    """The one named `matrix` or, before Cell Ranger 3, one for each genome."""
    groups = {"": node} if _is_counts(node) else {name: node.get(name) for name in node.raw}
    return {name: group for name, group in groups.items() if group and _is_counts(group)}


def _is_counts(group: Node) -> bool:
    return not group.is_array and all(name in group.raw for name in ("barcodes", "indptr"))


def open_cell_ranger(root: Node, groups: Mapping[str, Node], request: Request) -> Opened:
    request.no_sample_dim(root.location)
    layer = request.chosen_layer() if len(groups) > 1 else request.recipe.layer
    if layer not in groups and (layer is not None or len(groups) > 1):
        cause = "has several genomes" if layer is None else f"has no layer {layer!r}"
        raise InputError(f"{root.location} {cause}; give layer= (--layer) one of these: {listed(groups)}")
    group = groups[layer or next(iter(groups))]
    source = _counts(group)
    features = group.get("features")
    if features is None:
        var, index = _table(group, source.shape[1], ("gene_names", "genes")), "gene_names"
    else:
        var, index = _table(features, source.shape[1]), "name"
    names = _SCANPY_NAMES | (_PROBE_NAMES if "gene_id" in var else {})
    var = {names.get(name, name): read for name, read in var.items() if not name.startswith("_")}
    if "feature_types" in var:
        types = var["feature_types"]()
        if request.recipe.columns is None and request.earlier is None:
            _note_other_features(root, types)
        var["gene_expression"] = partial(np.equal, types, _GENES)
    elif features is None:
        var["gene_expression"] = partial(np.ones, source.shape[1], bool)
    obs = _table(group, source.shape[0], ("barcodes", "filtered_barcodes"))
    opened = _opened(
        source, obs, var, group.get("barcodes"), features.get(index) if features else group.get(index)
    )
    return opened.as_layer(layer if len(groups) > 1 else None)


def _counts(group: Node) -> Source:
    *arrays, shape = members = [group.get(name) for name in (*_CSC, "shape")]
    if shape is None or not all(member and member.is_array and member.raw.ndim == 1 for member in members):
        raise inconsistent(f"{group.location} lacks one of data, indices, indptr and shape as a 1-D array")
    if shape.raw.shape != (2,) or shape.raw.dtype.kind not in "iu" or min(shape.raw) < 0:
        raise inconsistent(f"the shape of {group.location} is not two sizes")
    genes, cells = map(int, shape.raw)
    return CsrSource(Compressed(group.location, (cells, genes), *(a.stored(False) for a in arrays if a)))


def _note_other_features(root: Node, types: np.ndarray) -> None:
    others, counts = np.unique(types[types != _GENES], return_counts=True)
    if len(others):
        kinds = listed(f"{count:,} {kind}" for kind, count in zip(others, counts, strict=True))
        remedy = "; to keep only the genes, choose the columns 'gene_expression'" * (_GENES in types)
        warnings.warn(
            f"the features of {root.location} are not all gene expression ({kinds}){remedy}",
            UserWarning,
            stacklevel=2,
        )


def is_loom(node: Node) -> bool:
    return all(name in node.raw for name in ("matrix", "row_attrs", "col_attrs"))


def open_loom(root: Node, request: Request) -> Opened:
    layer = request.chosen_layer()
    name = layer and layer.removeprefix("layers/")
    node = (root.get(f"layers/{name}") if name else None) or (
        root.get("matrix") if name in (None, "X", "matrix") else None
    )
    if node is None:
        layers = ["matrix", *root.raw.get("layers", ())]
        raise InputError(
            f"{root.location} has no layer {layer!r}; give layer= (--layer) one of these: {listed(layers)}"
        )
    if not node.is_array or node.raw.ndim != 2:
        raise InputError(f"{node.location} is not a 2-D array; write the loom file again")
    source = DenseSource(node.stored(False, 1))
    cells, genes = root.get("col_attrs"), root.get("row_attrs")
    assert cells is not None and genes is not None
    obs, var = _table(cells, source.shape[0], escaped=True), _table(genes, source.shape[1], escaped=True)
    if "Accession" in var:
        var = {GENE_IDS: var["Accession"], **var}
    names = cells.get("CellID") or cells.get("obs_names"), genes.get("Gene") or genes.get("var_names")
    opened = replace(_opened(source, obs, var, *names, escaped=True), sample_dim="obs")
    opened = opened.as_layer(None if name in ("X", "matrix") and node.raw.name == "/matrix" else name)
    was = request.earlier.labels if request.earlier else None
    default = "var" if was and was.row_dim == "var" else "obs"
    asked = request if request.recipe.sample_dim is not None else request.changed(sample_dim=default)
    if asked.axis(root.location, node.raw.shape, ("var", "obs")):
        return opened
    assert opened.labels is not None
    labels = replace(opened.labels, row_dim="var", column_dims=("obs",), column_shape=source.shape[:1])
    return replace(
        opened,
        width=source.shape[0],
        matrix=DenseSource(node.stored(False)),
        labels=labels,
        annotation=opened.row_annotation,
        row_annotation=opened.annotation,
        sample_dim="var",
    )


def _table(
    group: Node, size: int, names: tuple[str, ...] | None = None, escaped: bool = False
) -> dict[str, Callable[[], np.ndarray]]:
    """The members that have one value for each of `size` cells or genes."""
    members = {name: group.get(name) for name in names or group.raw}
    return {
        name: partial(_column, node.labels(lazily=False), escaped)
        for name, node in members.items()
        if node and node.is_array and node.raw.shape in ((size,), (size, 1))
    }


def _column(read: Callable[[], np.ndarray], escaped: bool) -> np.ndarray:
    return _unescaped(read().reshape(-1)) if escaped else read().reshape(-1)


def _unescaped(values: np.ndarray) -> np.ndarray:
    """Loom writes what is not ASCII as XML entities."""
    return np.array([html.unescape(x) for x in values], object) if values.dtype == object else values


def _lazy_names(read: Callable[[], Any], escaped: bool) -> Any:
    values = read()
    return values.map_blocks(_unescaped, meta=np.empty(0, values.dtype)) if escaped else values


def _opened(
    source: Source, obs: Table, var: Table, cells: Node | None, genes: Node | None, escaped: bool = False
) -> Opened:
    coordinates = {}
    for dim, node, size in ("obs", cells, source.shape[0]), ("var", genes, source.shape[1]):
        if node is None or not node.is_array:
            continue
        if node.raw.shape != (size,):
            warn_unnamed(node.location, f"their shape is {node.raw.shape}, unlike the matrix's")
        else:
            read = partial(_lazy_names if dim == "obs" else _column, node.labels(dim == "obs"), escaped)
            coordinates[dim] = Coordinate((dim,), read)
    if GENE_IDS in var:
        coordinates[GENE_IDS] = Coordinate(("var",), var[GENE_IDS])
    labels = Labels("obs", ("var",), source.shape[1:], coordinates)
    columns, rows = partial(_annotation, "var", var), partial(_annotation, "obs", obs)
    return Opened(source.shape[1], source, labels, columns, row_annotation=rows)


def _annotation(side: str, table: Table, name: str) -> np.ndarray:
    if name not in table:
        raise no_such_annotation(side, name, table)
    return table[name]()
