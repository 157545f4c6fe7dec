"""What is particular to a matrix store that we wrote: its version and its labels."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..._base.errors import InputError
from ..._storage.ownership import find_mark
from ..labels import Labels
from ..request import Opened
from ..saved.labels import load_labels
from .tree import Node

MATRIX_FORMAT = 1
UNFINISHED = "unfinished"  # in place of the version, so that every release refuses the store


def check_version(mark: dict[str, Any], where: object) -> None:
    version = mark.get("format_version")
    if version == UNFINISHED:
        raise InputError(f"{where} is unfinished; wait for its writer, or write it again with --overwrite")
    if version != MATRIX_FORMAT:
        raise InputError(f"{where} has format version {version}; upgrade dask-schatten")


def stored_labels(node: Node) -> Labels | None:
    if not (find_mark(dict(node.attrs), "matrix") or {}).get("labels"):
        return None
    try:
        return load_labels(node.location / "labels")
    except (KeyError, TypeError, AttributeError):
        raise InputError(f"the labels of {node.location} are damaged; write the store again") from None


def with_stored_labels(opened: Opened, node: Node) -> Opened:
    labels = stored_labels(node)
    if labels is None:
        return opened
    return replace(opened, labels=turned(labels, opened.width) if opened.sample_dim else labels)


def turned(labels: Labels, rows: int) -> Labels:
    """Those of the transpose of a matrix with so many rows. The points of a grid lose their labels."""
    old, dims = labels.row_dim, labels.column_dims
    # A table's dimensions are named for where they lie.
    names = {"row": "column", "column": "row"} if (old, *dims) == ("row", "column") else {}
    kept = {
        names.get(name, name): replace(c, dims=tuple(names.get(dim, dim) for dim in c.dims))
        for name, c in labels.coordinates.items()
        if len(dims) == 1 or c.dims == (old,)
    }
    return Labels(old if names else "_".join(dims), dims if names else (old,), (rows,), kept)
