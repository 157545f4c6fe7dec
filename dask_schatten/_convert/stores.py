"""An array or a CSR or CSC group in Zarr, zipped Zarr or .h5ad, to be cut into rows afresh."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from .._errors import InputError, MissingPathError, require
from .._sources.packing import Packing
from .._sources.tree import is_array, matrices, sparse_layout
from .compressed_rows import compressed_matrix
from .detect import split_inner
from .files import compression, listed, reading
from .pieces import PIECE, Dense, Options, Sparse, Tile, check_numeric, check_shape
from .staging import is_matrix_store

TILE_BYTES = 2**25


class _Vector:
    """Reads whole chunks ahead, so that each is decoded once."""

    def __init__(self, where: Path, array: Any) -> None:
        self.shape, self.dtype = array.shape, array.dtype
        self._where, self._array = where, array
        self._ahead, self._read = np.empty(0, array.dtype), 0

    def take(self, count: int) -> np.ndarray:
        if len(self._ahead) < count:
            (chunk,) = self._array.chunks or (PIECE,)
            stop = self._read + -(-(count - len(self._ahead)) // chunk) * chunk
            with reading(self._where):
                self._ahead = np.concatenate([self._ahead, self._array[self._read : stop]])
            self._read = stop
        taken, self._ahead = self._ahead[:count], self._ahead[count:]
        return taken


def _open(path: Path, stack: ExitStack, notes: list[str]) -> Any:
    outer, inner = split_inner(path)
    if outer.is_dir() or compression(outer) == "zip":
        store: Any = str(outer)
        if outer.is_file():
            store = stack.enter_context(zarr.storage.ZipStore(outer, mode="r"))
        try:
            node: Any = zarr.open_array(store, mode="r")
        except (FileNotFoundError, zarr.errors.NodeTypeValidationError, zarr.errors.ContainsGroupError):
            node = zarr.open_group(store, mode="r", use_consolidated=False)
    else:
        node = stack.enter_context(require("h5py", "anndata", "Reading .h5ad").File(outer, "r"))
    if inner:
        if is_array(node) or inner not in node:
            raise MissingPathError(f"{outer} holds nothing named {inner}; check the path")
        node = node[inner]
    if is_array(node) or sparse_layout(node.attrs):
        return node
    names = ["X"] if "X" in node and "obs" in node else list(matrices(node))
    if not names:
        raise InputError(f"{path} holds no 2-D array and no CSR or CSC group; give the matrix's own path")
    if len(names) > 1:
        raise InputError(f"{path} holds the matrices {listed(names)}; name one as {path}/NAME")
    notes.append(f"read the matrix {names[0]!r}")
    return node[names[0]]


def _check_whole(path: Path, arrays: list[Any]) -> None:
    """We write every chunk, so in a store of ours an absent one was lost, and must not turn into zeros."""
    if is_matrix_store(path) and any(array.nchunks_initialized != array.nchunks for array in arrays):
        raise InputError(f"{path} has lost some of its chunks; copy or convert it again from the original")


def _dense(path: Path, array: Any) -> Dense:
    check_numeric(path, array.dtype)
    m, n = check_shape(path, array.shape)
    _check_whole(path, [array])
    # The attributes that give packed values their meaning are not copied, so they are applied.
    packing = Packing.of(array, path)
    height, width = array.chunks or (1, min(n, PIECE))
    room = TILE_BYTES // array.dtype.itemsize
    width = min(n, width * max(1, room // (min(height, m) * width)))
    height *= max(1, room // (height * width))

    def tiles() -> Iterator[Tile]:
        for top in range(0, m, height):
            for left in range(0, n, width):
                with reading(path):
                    values = array[top : top + height, left : left + width]
                yield top, left, values if packing is None else packing.decode(values)

    return Dense(tiles(), width == n, (m, n))


def _sparse(path: Path, group: Any) -> Sparse:
    shape = group.attrs.get("shape", group.attrs.get("h5sparse_shape"))
    names = ("data", "indices", "indptr")
    if shape is None or not all(name in group for name in names):
        raise InputError(f"{path} lacks its shape, data, indices or indptr; export the matrix again")
    arrays = [group[name] for name in names]
    _check_whole(path, arrays)
    if Packing.of(arrays[0], path):
        raise InputError(f"the data of {path} is packed or marks missing values; unpack it first")
    vectors = (_Vector(path, array) for array in arrays)
    return compressed_matrix(path, tuple(shape), sparse_layout(group.attrs) == "csc", *vectors)


@contextmanager
def read(path: Path, options: Options) -> Iterator[Dense | Sparse]:
    with ExitStack() as stack:
        notes: list[str] = []
        with reading(path):
            node = _open(path, stack, notes)
            matrix = _dense(path, node) if is_array(node) else _sparse(path, node)
        matrix.notes += notes
        yield matrix
