"""Groups and arrays, in Zarr or HDF5 alike."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._base.errors import MissingPathError
from ..._storage.location import Location
from ..._storage.nodes import open_node
from ..._storage.rows import lazy_rows
from ..base import TASK_BYTES, check_room
from ..labels import BLOCK_ROWS, plain
from ..request import Axis
from .hdf5 import hdf5_array, is_hdf5, open_hdf5
from .packing import Packing
from .stored import StoredArray, decoded, zarr_array


def is_array(node: Any) -> bool:
    return hasattr(node, "dtype")


def text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def sparse_layout(attributes: Mapping[str, Any]) -> str | None:
    """'csr' or 'csc' for a group in AnnData's present or former encoding."""
    encoding = attributes.get("encoding-type") or attributes.get("h5sparse_format")
    layout = text(encoding).removesuffix("_matrix")
    return layout if layout in ("csr", "csc") else None


def matrices(group: Any, most_dims: float = 2, prefix: str = "") -> Iterator[str]:
    """The paths of the matrices in a group. What xarray stored as coordinates or their bounds is not one."""
    members = {name: group[name] for name in sorted(group.keys())}
    pointers = (
        node.attrs.get(key, "") for node in (group, *members.values()) for key in ("coordinates", "bounds")
    )
    auxiliary = {name for pointer in pointers for name in text(pointer).split()}
    for name, node in members.items():
        if is_array(node):
            if 2 <= node.ndim <= most_dims and node.dtype.kind in "biufc" and name not in auxiliary:
                yield prefix + name
        elif sparse_layout(node.attrs):
            yield prefix + name
        else:
            yield from matrices(node, most_dims, f"{prefix}{name}/")


@dataclass(frozen=True)
class Node:
    """An open group or array, and where it is."""

    raw: Any
    location: Location
    hdf5: bool

    @property
    def attrs(self) -> Any:
        return self.raw.attrs

    @property
    def is_array(self) -> bool:
        return is_array(self.raw)

    def get(self, name: str) -> Node | None:
        if self.is_array or not name:
            return None
        try:
            raw = self.raw.get(name) if self.hdf5 else open_node(self.location / name)
        except MissingPathError:
            return None
        return None if raw is None else Node(raw, self.location / name, self.hdf5)

    def stored(self, strict: bool, axis: Axis = 0) -> StoredArray:
        """The array with `axis` as its rows, any further axes joined, and packed values decoded."""
        if self.hdf5:
            array = hdf5_array(self.raw, self.location, axis)
        else:
            array = zarr_array(self.raw, self.location, strict, axis)
        packing = Packing.of(self.raw, self.location)
        return array if packing is None else decoded(array, packing)

    def labels(self, lazily: bool, field: str | None = None) -> Any:
        """A function that gives this array as plain labels: a NumPy array, or `lazily` a 1-D Dask array."""
        array = self.stored(strict=False)
        if lazily:
            return partial(_lazy_labels, array, field)
        size = math.prod(array.shape)
        chunks = 0 if self.hdf5 else size // max(1, math.prod(array.chunks))
        nbytes = size * (16 if array.dtype.kind in "biuf" else 64) + chunks * TASK_BYTES
        return partial(_labels, array, field, self.raw.shape, nbytes)


def warn_unnamed(location: Location, cause: object) -> None:
    warnings.warn(
        f"the labels at {location} are left out, so matching is by position: {cause}",
        UserWarning,
        stacklevel=2,
    )


def _label_rows(array: StoredArray, field: str | None, start: int, stop: int) -> np.ndarray:
    with closing(array.open()) as rows:
        values = rows.read(start, stop)
    return plain(values if field is None else values[field])


def _labels(array: StoredArray, field: str | None, shape: tuple[int, ...], nbytes: int = 0) -> np.ndarray:
    check_room(nbytes, f"the labels at {array.location}")
    return _label_rows(array, field, 0, shape[0]).reshape(shape)


def _lazy_labels(array: StoredArray, field: str | None) -> Any:
    m, step = array.shape[0], math.ceil(BLOCK_ROWS / array.chunks[0]) * array.chunks[0]
    check_room(m // step * TASK_BYTES, f"the labels at {array.location}")
    dtype = plain(np.empty(0, array.dtype if field is None else array.dtype[field])).dtype
    return lazy_rows(partial(_label_rows, array, field), (m,), step, dtype)


@contextmanager
def open_tree(location: Location) -> Iterator[Node]:
    if is_hdf5(location):
        with open_hdf5(location, browsed=True) as raw:
            yield Node(raw, location, True)
    else:
        yield Node(open_node(location), location, False)


def parent_of(location: Location) -> tuple[Location, str] | None:
    """The group that would hold this node, and the node's name there; None for what is plainly a root."""
    if location.member:
        above, _, name = location.member.rpartition("/")
        return replace(location, member=above), name
    above, _, name = location.url.replace(os.sep, "/").rpartition("/")
    if name.endswith((".zarr", ".zip", ".h5ad")) or "?" in name or not above or above.endswith("/"):
        return None
    return Location(above, location.options), name
