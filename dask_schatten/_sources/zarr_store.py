"""Finds the matrix in a Zarr store: an array, a CSR or CSC group, or the only one inside a group."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import zarr

from .._errors import InputError, MissingPathError
from .._kernels.blocks import inconsistent
from .._storage.location import Location
from .._storage.nodes import MARK, open_node
from .base import Source
from .csc import CscSource
from .csr import Compressed, CsrSource
from .dense import DenseSource
from .stored import StoredArray, zarr_array

MATRIX_FORMAT = 1


def sparse_layout(attributes: Mapping[str, Any]) -> str | None:
    """'csr' or 'csc' for a group in AnnData's present or former encoding."""
    layout = str(attributes.get("encoding-type") or attributes.get("h5sparse_format")).removesuffix("_matrix")
    return layout if layout in ("csr", "csc") else None


def compressed_source(
    location: Location, attributes: Mapping[str, Any], member: Callable[[str], StoredArray]
) -> Source:
    shape = attributes.get("shape", attributes.get("h5sparse_shape"))
    try:
        m, n = (int(size) for size in shape)
    except (TypeError, ValueError):
        raise inconsistent(f"the shape attribute of {location} is {shape!r:.40}, not two integers") from None
    if min(m, n) < 0:
        raise inconsistent(f"the shape attribute of {location} is negative")
    try:
        arrays = member("data"), member("indices"), member("indptr")
    except MissingPathError:
        raise inconsistent(f"{location} lacks one of data, indices and indptr") from None
    if sparse_layout(attributes) == "csr":
        return CsrSource(Compressed(location, (m, n), *arrays))
    return CscSource(Compressed(location, (n, m), *arrays))


def open_zarr(location: Location, strict: bool) -> Source:
    node = open_node(location)
    strict = strict or _written_by_us(node, location)
    if isinstance(node, zarr.Array):
        return DenseSource(zarr_array(node, location, strict))
    if sparse_layout(node.attrs):
        return compressed_source(location, node.attrs, lambda name: _member(location / name, strict))
    if "X" in node and ("obs" in node or node.attrs.get("encoding-type") == "anndata"):
        return open_zarr(location / "X", strict)
    found = sorted(_matrices(node))
    if len(found) == 1 and "obs" not in node:
        return open_zarr(location / found[0], strict)
    if not found:
        raise InputError(f"the group {location} holds no 2-D array or sparse matrix; check the path")
    listed = ", ".join(found[:20]) + (", ..." if len(found) > 20 else "")
    raise InputError(f"the group {location} has no main matrix; add one of these to the path: {listed}")


def _member(location: Location, strict: bool) -> StoredArray:
    node = open_node(location)
    if not isinstance(node, zarr.Array):
        raise inconsistent(f"{location} is not an array")
    return zarr_array(node, location, strict)


def _written_by_us(node: Any, location: Location) -> bool:
    """Our stores hold every chunk, so in them a missing one is always an error."""
    mark = node.attrs.get(MARK)
    if not isinstance(mark, dict):
        return False
    if mark.get("kind") == "matrix" and mark.get("format_version") != MATRIX_FORMAT:
        raise InputError(f"{location} has format version {mark.get('format_version')}; upgrade dask-schatten")
    return True


def _matrices(group: Any, prefix: str = "") -> Iterator[str]:
    for name, node in group.members():
        if isinstance(node, zarr.Array):
            if node.ndim == 2 and node.dtype.kind in "biufc":
                yield prefix + name
        elif sparse_layout(node.attrs):
            yield prefix + name
        else:
            yield from _matrices(node, f"{prefix}{name}/")


def location_of(node: Any) -> Location | None:
    """Where an open array or group lives, if another process could reopen it there."""
    store, storage = node.store, zarr.storage
    if isinstance(store, storage.LocalStore):
        return Location.of(store.root) / node.path
    if isinstance(store, storage.ZipStore) and store.read_only and str(store.path).endswith(".zip"):
        return Location.of(store.path) / node.path
    if isinstance(store, storage.FsspecStore):
        options = {key: value for key, value in store.fs.storage_options.items() if key != "asynchronous"}
        url = store.fs.unstrip_protocol(store.path)
        if url.startswith(("s3", "gs", "gcs", "abfs", "az", "http")):
            return Location.of(url, options) / node.path
    return None
