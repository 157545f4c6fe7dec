"""NumPy's .npz: a dense array from ``numpy.savez``, or a matrix from ``scipy.sparse.save_npz``."""

from __future__ import annotations

import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ..._base.errors import InputError
from ..compressed_rows import check_vectors, compressed_matrix, in_range, inconsistent, own_type
from ..files import checked, listed, quoted, reading, zip_members
from ..inputs import Input
from ..names import RowNames, table_labels
from ..paths import split_inner
from ..pieces import PIECE, Dense, Entries, Sparse, check_shape
from .npy import NpyStream, dense_matrix

_ROW_NAMES = ("row_names", "rownames", "rows", "obs_names", "index")
_COLUMN_NAMES = ("column_names", "col_names", "colnames", "columns", "var_names", "feature_names")


def _coordinates(
    path: Path, shape: tuple[int, ...], data: NpyStream, row: NpyStream, col: NpyStream
) -> Sparse:
    check_vectors(path, data, row, col)
    if not data.shape == row.shape == col.shape:
        raise inconsistent(path, "their lengths differ")
    count = data.shape[0]
    m, n = check_shape(path, shape, count)

    def entries() -> Iterator[Entries]:
        for start in range(0, count, PIECE):
            size = min(PIECE, count - start)
            yield in_range(path, row.take(size), m), in_range(path, col.take(size), n), data.take(size)

    return Sparse(entries(), (m, n), narrow=own_type(data))


def _sparse(path: Path, member: Callable[[str], NpyStream]) -> Sparse:
    format, sides = member("format"), member("shape")
    if format.shape or format.dtype.kind not in "SU" or not 0 < format.dtype.itemsize < 100:
        raise inconsistent(path, "the format is not a name")
    if sides.shape != (2,) or sides.dtype.kind not in "iu":
        raise InputError(f"{path}: the sparse array is not 2-D; reshape it first")
    name, shape = format.take(1).item(), tuple(sides.take(2).tolist())
    name = name.decode("latin-1") if isinstance(name, bytes) else name
    if name in ("csr", "csc"):
        return compressed_matrix(path, shape, name == "csc", *map(member, ("data", "indices", "indptr")))
    if name == "coo":
        return _coordinates(path, shape, *map(member, ("data", "row", "col")))
    raise InputError(f"{path} is in SciPy's {quoted(name)} layout; save matrix.tocsr() instead")


def read(file: Input) -> Dense | Sparse:
    path, inner = split_inner(file.path)
    with reading(path):
        archive = file.opened.enter_context(zipfile.ZipFile(path))
    names = [name.removesuffix(".npy") for name in zip_members(archive)]
    if len(set(names)) < len(names):
        raise InputError(f"{path} holds two arrays of the same name; save it again")
    unread = set(names) - {"_is_array"}  # SciPy's own flag.

    def member(name: str) -> NpyStream:
        unread.discard(name)
        if name not in names:
            raise InputError(f"{path} has no array {quoted(name)}; it holds {listed(names)}")
        with reading(path):
            info = archive.getinfo(name + ".npy")
            stream = file.opened.enter_context(archive.open(info))
        return NpyStream(path / name, checked(path, stream), info.file_size)

    matrix: Dense | Sparse
    others = [name for name in names if name not in _ROW_NAMES + _COLUMN_NAMES] or names
    if not inner and {"format", "shape", "data"} <= set(names):
        matrix = _sparse(path, member)
    elif not inner and {"indices", "indptr"} <= set(names):
        raise InputError(f"{path} does not say if it is CSR or CSC; write it with scipy.sparse.save_npz")
    elif inner or len(others) == 1:
        matrix = dense_matrix(member(inner.removesuffix(".npy") or others[0]))
    else:
        raise InputError(f"{path} holds the arrays {listed(names) or '(none)'}; name one as {path}/NAME")

    def text(known: tuple[str, ...], count: int) -> RowNames | None:
        for name in (name for name in known if name in unread):
            with suppress(InputError):  # It may be pickled.
                array, found = member(name), RowNames(file)
                if array.shape == (count,) and array.dtype.kind in "SU" and array.dtype.itemsize:
                    step = max(1, PIECE // array.dtype.itemsize)
                    for start in range(0, count, step):
                        found.append(array.take(min(step, count - start)))
                    return found
            unread.add(name)
        return None

    assert matrix.shape is not None
    m, n = matrix.shape[::-1] if matrix.flipped else matrix.shape
    rows, columns = text(_ROW_NAMES, m), text(_COLUMN_NAMES, n)
    labels = table_labels(n, [("", rows)] if rows else [], columns[:] if columns else None)
    file.left_out("arrays", sorted(unread & {*_ROW_NAMES, *_COLUMN_NAMES} if inner else unread))
    return replace(matrix, labels=lambda shape: labels)
