"""An array or a CSR or CSC group in Zarr, zipped Zarr or .h5ad, to be cut into rows afresh."""

from __future__ import annotations

import math
import os
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from ..._base.errors import InputError, SchattenError, TooLargeError
from ..._sources.formats.anndata import inside_anndata
from ..._sources.formats.matrix_store import stored_labels
from ..._sources.formats.packing import Packing
from ..._sources.formats.single_cell import is_loom
from ..._sources.formats.store import _source
from ..._sources.formats.stored import ChunkedVector
from ..._sources.formats.tree import Node, matrices, open_tree, parent_of, sparse_layout
from ..._sources.labels import Labels
from ..._storage.location import Location
from ..._storage.nodes import strictly
from ..._storage.ownership import MARK
from ..compressed_rows import compressed_matrix
from ..files import compression, listed, reading, zip_members
from ..inputs import Input
from ..paths import ZARR_FILES, split_inner
from ..pieces import PIECE, Dense, Sparse, Tile, check_numeric, check_shape

TILE_BYTES = 2**25
TILE_CHUNKS = 2**12


class _Zip(Location):
    zipped = True  # Whatever the file is called.


class _Vector:
    def __init__(self, node: Node, ours: bool, stack: ExitStack) -> None:
        array = node.stored(ours)
        self.shape, self.dtype, self._done = array.shape, array.dtype, 0
        self._values = stack.enter_context(closing(ChunkedVector(array)))

    def take(self, count: int) -> np.ndarray:
        self._done += count
        return self._values.read(self._done - count, self._done)


def _locate(file: Input) -> Location:
    path = file.path
    outer, inner = split_inner(path.absolute())
    if outer.is_dir() or compression(outer) != "zip":
        return Location(str(outer), member=inner)
    with zipfile.ZipFile(outer) as archive:
        names = zip_members(archive)
    nodes = [above for above, _, name in (name.rpartition("/") for name in names) if name in ZARR_FILES]
    if not inner and (top := min(sorted(nodes), key=len, default="")):  # The zip holds the store's folder.
        inner, others = top, [name for name in names if not name.startswith(f"{top}/")]
        if rivals := sorted(node for node in nodes if not f"{node}/".startswith(f"{top}/")):
            raise InputError(f"{path} holds the stores {listed([top, rivals[0]])}; name one as {path}/NAME")
        file.left_out("files", others)
    return _Zip(str(outer), member=inner)


def _find(path: Path, node: Node, notes: list[str]) -> Node:
    if node.is_array or sparse_layout(node.attrs):
        return node
    if node.hdf5 and is_loom(node):
        notes.append("genes are the rows, as loom stores them; opened without converting, cells are")
    names = ["X"] if "X" in node.raw and "obs" in node.raw else list(matrices(node.raw))
    if len(names) > 1:
        raise InputError(f"{path} holds the matrices {listed(names)}; name one as {path}/NAME")
    if not names or (member := node.get(names[0])) is None:
        raise InputError(f"{path} holds no 2-D array and no CSR or CSC group; give the matrix's own path")
    notes.append(f"read the matrix {names[0]!r}, and left out the rest of the group")
    return member


def _is_ours(location: Location, levels: int = 2) -> bool:
    """We write every chunk, so in our stores an absent one was lost. A result has arrays two levels down."""
    with suppress(SchattenError), open_tree(location) as node:
        if MARK in node.attrs:
            return True
    above = parent_of(location)
    return above is not None and levels > 0 and _is_ours(above[0], levels - 1)


def _check_size(node: Node, may_be_small: bool) -> None:
    """Absent chunks read as a fill value, so a few bytes of metadata could keep us writing for days."""
    array = node.raw
    size, chunk = math.prod(array.shape), array.chunks or ()
    if math.prod(chunk) * array.dtype.itemsize > psutil.virtual_memory().total or 0 in chunk:
        raise TooLargeError(
            f"{node.location} declares chunks of shape {chunk}, which cannot be held in memory; "
            "check that it is not damaged, or save it in smaller chunks"
        )
    count = math.prod(-(-side // step) for side, step in zip(array.shape, chunk, strict=False))
    large, many = size * array.dtype.itemsize > 2**32, count > 10**5
    if may_be_small or not (large or many) or (node.hdf5 and (array.is_virtual or array.external)):
        return
    stored = array.id.get_storage_size() if node.hdf5 else array.nbytes_stored()
    if (large and size * array.dtype.itemsize > 10**4 * stored) or (many and count > stored):
        raise TooLargeError(
            f"{node.location} declares the shape {array.shape} but stores only {stored:,} bytes; "
            "check that it is whole, or save it as a sparse matrix"
        )


def _dense(path: Path, node: Node, ours: bool) -> Dense:
    check_numeric(path, node.raw.dtype)
    m, n = check_shape(path, node.raw.shape)
    _check_size(node, ours)
    node.stored(ours)  # This loads or names the codecs. Its reader gives whole rows, and tiles are narrower.
    array = strictly(node.raw, str(Location(node.location.url))) if ours else node.raw
    # The attributes that give packed values their meaning are not copied, so they are applied.
    packing = Packing.of(array, path)
    height, width = array.chunks or (1, min(n, PIECE))
    room = TILE_BYTES // array.dtype.itemsize
    room = room if node.hdf5 else min(room, TILE_CHUNKS * min(height, m) * min(width, n))
    width = min(n, width * max(1, room // (min(height, m) * width)))
    height *= max(1, room // (height * width))

    def tiles() -> Iterator[Tile]:
        for top in range(0, m, height):
            for left in range(0, n, width):
                with reading(path):
                    values = array[top : top + height, left : left + width]
                yield top, left, values if packing is None else packing.decode(values)

    return Dense(tiles(), width == n, (m, n))


def _sparse(path: Path, group: Node, ours: bool, stack: ExitStack) -> Sparse:
    shape = group.attrs.get("shape", group.attrs.get("h5sparse_shape"))
    arrays = [node for name in ("data", "indices", "indptr") if (node := group.get(name)) and node.is_array]
    if shape is None or len(arrays) < 3:
        raise InputError(f"{path} lacks its shape, data, indices or indptr; export the matrix again")
    if Packing.of(arrays[0].raw, path):
        raise InputError(f"the data of {path} is packed or marks missing values; unpack it first")
    for array in arrays:
        _check_size(array, ours or array is arrays[0])  # Values that are all ones take no room.
    vectors = (_Vector(array, ours, stack) for array in arrays)
    return compressed_matrix(path, tuple(shape), sparse_layout(group.attrs) == "csc", *vectors)


def _labels(node: Node, notes: list[str]) -> Labels | None:
    """Those of a matrix store, or of the AnnData that holds this matrix."""
    if (labels := stored_labels(node)) is not None:
        return labels
    try:
        opened = inside_anndata(node, partial(_source, strict=False))
        return opened.labels.settled() if opened and opened.labels else None
    except InputError as error:  # They do not spoil the matrix.
        notes.append(f"left out the names of the rows and columns: {error}")
        return None


def read(file: Input) -> Dense | Sparse:
    path = file.path
    with reading(path):
        node = _find(path, file.opened.enter_context(open_tree(_locate(file))), file.notes)
        folder = Path(os.path.realpath(node.location.path)) if path.is_dir() else None
        ours = not node.hdf5 and _is_ours(node.location)
        ours = ours or (folder is not None and _is_ours(Location(str(folder))))  # It may be a link.
        matrix = _dense(path, node, ours) if node.is_array else _sparse(path, node, ours, file.opened)
        labels = _labels(node, file.notes)
    matrix.folder, matrix.labels = folder, lambda shape: labels
    return matrix
