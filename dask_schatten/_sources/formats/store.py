"""Finds the matrix in a Zarr store or an HDF5 file: an array, a CSR or CSC group, or one inside a group."""

from __future__ import annotations

import math
import os
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from ..._base.errors import InputError, MissingPathError, SchattenError
from ..._kernels.blocks import inconsistent
from ..._storage.location import Location
from ..._storage.nodes import unreadable
from ..._storage.ownership import MARK
from ..._storage.retry import with_retries
from ..base import Source
from ..labels import Coordinate, simple_attributes, time_attributes
from ..request import Opened, Request, each_axis, listed
from .anndata import inside_anndata, is_anndata, open_anndata_store
from .arrays import on_one_side, unfolded_as
from .compressed import Compressed, CscSource, CsrSource
from .dense import DenseSource
from .files import file_format, is_parquet_folder, open_file
from .hdf5 import first_bytes, is_hdf5
from .matrix_store import check_version, with_stored_labels
from .netcdf import is_netcdf4, open_netcdf3, open_netcdf4
from .netcdf3 import MAGIC
from .packing import PACKING_ATTRIBUTES, Packing
from .single_cell import cell_ranger_groups, is_loom, open_cell_ranger, open_loom
from .tree import Node, matrices, open_tree, parent_of, sparse_layout, text, warn_unnamed
from .vcf_zarr import open_vcf_zarr, wants_genotypes

_RESULT_DIMS = ("row", "component"), ("column", "component"), ("component",)
_CONVERT = "run 'dask-schatten convert' on it first"


def open_path(path: Any, request: Request) -> Opened:
    location = Location.of(path, request.storage_options)
    if (format := file_format(location)) is not None:
        return open_file(format, location, request)
    return open_store(location, request)


def open_store(location: Location, request: Request) -> Opened:
    if first_bytes(location).startswith(MAGIC):
        return open_netcdf3(location, request)
    if location.local and os.path.isfile(location.url) and not location.zipped and not is_hdf5(location):
        raise InputError(f"{location} is not a Zarr store, or an HDF5 or NetCDF file; {_CONVERT}")
    try:
        with open_tree(location) as node:
            return _open(node, request)
    except MissingPathError:
        if location.member or is_hdf5(location) or (location.local and not os.path.exists(location.url)):
            raise
    if is_parquet_folder(location):
        return open_file("parquet", location, request)
    inside = sorted(Path(location.url).glob("*/zarr.json")) if location.local else []
    hint = f" (there is one at {inside[0].parent})" if inside else ""
    raise MissingPathError(
        f"there is no Zarr array or group at {location}{hint}; check the path or, for another format, {_CONVERT}"
    )


def _open(node: Node, request: Request) -> Opened:
    request = request.changed(strict=written_by_us(node) or request.recipe.strict)
    open_matrix = partial(_source, strict=request.recipe.strict)
    if node.is_array or sparse_layout(node.attrs):
        request.no_layer(node.location)
        upright = request.recipe.sample_dim in (None, 0)
        inside = inside_anndata(node, open_matrix) if upright else None
        return inside or with_stored_labels(_matrix(node, request), node)
    if is_anndata(node):
        request.no_sample_dim("an AnnData")
        return open_anndata_store(node, request.chosen_layer(), open_matrix)
    if wants_genotypes(node, request):
        return open_vcf_zarr(node, request)
    if node.hdf5:
        if is_loom(node):
            return open_loom(node, request)
        if groups := cell_ranger_groups(node):
            return open_cell_ranger(node, groups, request)
        if is_netcdf4(node):
            return open_netcdf4(node, request)
    layer = request.recipe.layer
    if layer is None or node.get(layer) is None:
        found = _candidates(node)
        if not found:
            raise InputError(f"the group {node.location} holds no 2-D array or sparse matrix; check the path")
        layer = layer or (found[0] if len(found) == 1 else request.chosen_layer())
        if layer not in found:
            cause = "no main matrix" if layer is None else f"no matrix {layer!r}"
            remedy = "give one of these as layer= (--layer)" if node.hdf5 else "add one of these to the path"
            raise InputError(f"the group {node.location} has {cause}; {remedy}: {listed(found)}")
    member = node.get(str(layer))
    assert member is not None
    return _open(member, request.changed(layer=None)).as_layer(layer)


def _candidates(group: Node) -> list[str]:
    try:
        return with_retries(lambda: list(matrices(group.raw, math.inf)), "list", group.location)
    except SchattenError:
        raise
    except (ValueError, TypeError) as error:
        raise unreadable(group.location, error) from None


def _source(node: Node, strict: bool) -> Source:
    strict = strict or _marked(node.attrs, node.location)
    if node.is_array:
        if node.raw.ndim != 2:
            raise InputError(f"{node.location} has shape {node.raw.shape}, which is not 2-D; choose a matrix")
        return DenseSource(node.stored(strict))
    location, layout = node.location, sparse_layout(node.attrs)
    if layout is None:
        raise InputError(f"{location} is neither an array nor a CSR or CSC group; write the matrix again")
    shape = node.attrs.get("shape", node.attrs.get("h5sparse_shape"))
    try:
        m, n = (int(size) for size in shape)
    except (TypeError, ValueError):
        raise inconsistent(f"the shape attribute of {location} is {shape!r:.40}, not two integers") from None
    if min(m, n) < 0:
        raise inconsistent(f"the shape attribute of {location} is negative")
    arrays = []
    for name in "data", "indices", "indptr":
        member = node.get(name)
        if member is None or not member.is_array or member.raw.ndim != 1:
            raise inconsistent(f"{location} lacks one of data, indices and indptr as a 1-D array")
        if (packing := Packing.of(member.raw, member.location)) and packing.offset:
            raise InputError(
                f"{member.location} has an add_offset, which absent entries cannot take; unpack it"
            )
        arrays.append(member.stored(strict))
    if layout == "csr":
        return CsrSource(Compressed(location, (m, n), *arrays))
    return CscSource(Compressed(location, (n, m), *arrays))


def _matrix(node: Node, request: Request) -> Opened:
    if not node.is_array:
        source = _source(node, request.recipe.strict)
        axis = request.axis(node.location, source.shape, None)
        return Opened(source.shape[1 - axis], source.transposed() if axis else source, sample_dim=axis)
    dims = None if MARK in node.attrs else _dims(node)
    axes = request.axes(node.location, node.raw.shape, dims)
    source = DenseSource(node.stored(request.recipe.strict, axes))
    coordinates = _coordinates(node, dims, tuple(dims[i] for i in each_axis(axes))) if dims else {}
    return unfolded_as(source, node.raw.shape, axes, dims, coordinates, Packing.of(node.raw, node.location))


def _dims(node: Node) -> tuple[str, ...] | None:
    """The names that xarray gives the axes."""
    names = node.attrs.get("_ARRAY_DIMENSIONS")
    if names is None and not node.hdf5:
        names = getattr(node.raw.metadata, "dimension_names", None)
    named = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    return tuple(names) if named and len(set(names)) == len(names) == node.raw.ndim else None


def _coordinates(node: Node, dims: tuple[str, ...], row_dims: tuple[str, ...]) -> dict[str, Coordinate]:
    above, sizes, found = parent_of(node.location), dict(zip(dims, node.raw.shape, strict=True)), {}
    if above is None:
        return {}
    with suppress(MissingPathError), open_tree(above[0]) as group:
        for name in [*dims, *text(node.attrs.get("coordinates", "")).split()]:
            member = group.get(name)
            own = _dims(member) if member is not None and member.is_array else None
            if member is None or not own:
                continue
            if member.raw.shape != tuple(sizes.get(dim) for dim in own):
                warn_unnamed(member.location, f"their shape is {member.raw.shape}, unlike the matrix's")
            elif on_one_side(own, row_dims):
                attributes = {k: v for k, v in member.attrs.items() if k not in PACKING_ATTRIBUTES}
                attributes = simple_attributes(attributes) | time_attributes(np.empty(0, member.raw.dtype))
                found[name] = Coordinate(own, member.labels(lazily=own[:1] == row_dims), attributes)
    return found


def written_by_us(node: Node) -> bool:
    """Our stores hold every chunk, so in them a missing one is always an error."""
    if _marked(node.attrs, node.location):
        return True
    if node.is_array and _dims(node) in _RESULT_DIMS and (above := parent_of(node.location)) is not None:
        with suppress(MissingPathError), open_tree(above[0]) as group:
            return _marked(group.attrs, group.location)
    return False


def object_written_by_us(array: Any) -> bool:
    """Likewise for an open Zarr array that has no location."""
    if getattr(array.metadata, "dimension_names", None) in _RESULT_DIMS:
        if not array.path:
            return True  # the group that would tell is out of reach
        with suppress(FileNotFoundError):
            array = zarr.open_group(array.store, path=array.path.rpartition("/")[0], mode="r")
    return _marked(array.attrs, "the Zarr array")


def _marked(attributes: Any, where: object) -> bool:
    mark = attributes.get(MARK)
    if not isinstance(mark, dict):
        return False
    if mark.get("kind") == "matrix":
        check_version(mark, where)
    return True
