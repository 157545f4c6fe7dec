"""The arithmetic of preparation steps, on a block of any kind. No function changes the block that it is given.

A dense block may be in Fortran order here, as `turned` makes it. What is put in a `buffer` lasts until its next use.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .arrays import Buffer, aligned_empty
from .blocks import DenseBlock, SparseBlock
from .offset import OffsetBlock

AnyBlock = DenseBlock | SparseBlock | OffsetBlock
PlainBlock = DenseBlock | SparseBlock

_SLAB_BYTES = 2**23
_LARGE = 9e36  # just under NetCDF's fill value
_CANCELLATION = 10  # the most that an offset's squared norm in a column may be, over the column's own


def _sparse(start: int, matrix: Any) -> SparseBlock:
    indices, indptr = matrix.indices.astype(np.int32, copy=False), matrix.indptr.astype(np.int64)
    return SparseBlock(start, matrix.data, indices, indptr, matrix.shape[1])


def _empty(shape: tuple[int, ...], dtype: np.dtype, buffer: Buffer | None) -> np.ndarray:
    return buffer.take(shape, dtype) if buffer else aligned_empty(shape, dtype)


def as_stored(values: np.ndarray) -> tuple[np.ndarray, bool]:
    """The array or its transpose, whichever is in C order, and whether that is the transpose."""
    flipped = values.flags.f_contiguous and not values.flags.c_contiguous
    return np.ascontiguousarray(values.T if flipped else values), flipped


def turned(block: AnyBlock, start: int) -> AnyBlock:
    """The transpose, as a block that begins at row `start`. That of a dense one is a view."""
    if isinstance(block, DenseBlock):
        return DenseBlock(start, block.values.T)
    if isinstance(block, SparseBlock):
        return _sparse(start, block.matrix().T.tocsr())
    sparse: Any = turned(block.sparse, start)
    return OffsetBlock(sparse, np.ascontiguousarray(block.right.T), np.ascontiguousarray(block.left.T))


def _dense_rows(values: np.ndarray, rows: np.ndarray, buffer: Buffer | None) -> np.ndarray:
    stored, flipped = as_stored(values)
    if not flipped:
        return stored.take(rows, 0, _empty((len(rows), stored.shape[1]), stored.dtype, buffer), "clip")
    if stored.dtype.kind == "c":
        return stored.take(rows, 1).T
    from .compiled_dense import take_runs

    out = _empty((len(stored), len(rows)), stored.dtype, buffer)
    take_runs(stored, rows, out)
    return out.T


def take_rows(
    block: AnyBlock, rows: np.ndarray | slice, start: int, buffer: Buffer | None = None
) -> AnyBlock:
    """These rows of the block, as one that begins at row `start`."""
    if isinstance(block, DenseBlock):
        values = block.values
        return DenseBlock(
            start, values[rows] if isinstance(rows, slice) else _dense_rows(values, rows, buffer)
        )
    if isinstance(block, SparseBlock):
        return _sparse(start, block.matrix()[rows])
    return OffsetBlock(_sparse(start, block.sparse.matrix()[rows]), block.left[rows], block.right)


def take_columns(block: AnyBlock, columns: np.ndarray) -> AnyBlock:
    """A copy of these columns, of which none is repeated."""
    if isinstance(block, DenseBlock):
        return DenseBlock(block.start, block.values.take(columns, axis=1))
    if isinstance(block, OffsetBlock):
        sparse: Any = take_columns(block.sparse, columns)
        return OffsetBlock(sparse, block.left, block.right.take(columns, axis=1))
    from . import compiled_rows

    places = np.full(block.columns, -1, np.int32)
    places[columns] = np.arange(len(columns))
    picked: Any = compiled_rows.pick(block.values, block.indices, block.indptr, places)
    return SparseBlock(block.start, picked[0], picked[1], picked[2], len(columns))


def dense_slabs(block: AnyBlock) -> Iterator[DenseBlock]:
    """The block as dense ones of a few megabytes."""
    if isinstance(block, DenseBlock):
        yield block
        return
    height = max(1, _SLAB_BYTES // (8 * block.shape[1]))
    for first in range(0, block.shape[0], height):
        rows = take_rows(block, slice(first, first + height), block.start + first)
        yield DenseBlock(rows.start, rows.dense())


def at_entries(block: PlainBlock, of_columns: np.ndarray) -> np.ndarray:
    """A value for each column, in a shape that lines up with `block.values`."""
    return of_columns if isinstance(block, DenseBlock) else of_columns.take(block.indices)


def row_sums(block: PlainBlock, power: int) -> np.ndarray:
    """In double precision: of the entries if `power` is 0, and otherwise of that power of their magnitudes."""
    if isinstance(block, SparseBlock):
        from . import compiled_rows

        return np.asarray(compiled_rows.row_sums(block.values, block.indptr, power))
    if power == 2:
        return np.asarray(np.einsum("ij,ij->i", block.values, block.values, dtype=np.float64))
    return np.asarray((np.abs(block.values) if power else block.values).sum(axis=1, dtype=np.float64))


def _times(values: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Rounded only afterwards, as a factor need not be within the range of the values' type."""
    return np.asarray(np.multiply(values, factors, out=np.empty_like(values), casting="same_kind"))


def scale_rows(block: AnyBlock, factors: np.ndarray) -> AnyBlock:
    if isinstance(block, DenseBlock):
        return replace(block, values=_times(block.values, factors[:, None]))
    if isinstance(block, OffsetBlock):
        sparse: Any = scale_rows(block.sparse, factors)
        return OffsetBlock(sparse, _times(block.left, factors[:, None]), block.right)
    from . import compiled_rows

    return replace(block, values=compiled_rows.scale_rows(block.values, block.indptr, factors))


def affine(
    block: DenseBlock,
    buffer: Buffer | None,
    shifts: Any = 0,
    factors: Any = 1,
    fills: Any = np.nan,
    bounds: tuple[float, float] = (-np.inf, np.inf),
) -> DenseBlock:
    """(x + shift)·factor of real entries, rounded once. NaN gives the fill, and one outside `bounds` infinity.

    The shifts, factors and fills are numbers, or one for each column.
    """
    from . import compiled_dense

    (values, flipped), terms = as_stored(block.values), np.empty((3, block.shape[1]))
    terms[0], terms[1], terms[2] = shifts, factors, fills
    out = _empty(values.shape, values.dtype, buffer)
    compiled_dense.affine(values, terms, np.array(bounds, values.dtype), flipped, out)
    return DenseBlock(block.start, out.T if flipped else out)


def scale_columns(block: AnyBlock, factors: np.ndarray) -> AnyBlock:
    if isinstance(block, OffsetBlock):
        sparse: Any = scale_columns(block.sparse, factors)
        return OffsetBlock(sparse, block.left, _times(block.right, factors))
    return replace(block, values=_times(block.values, at_entries(block, factors)))


def add_product(block: AnyBlock, left: np.ndarray, right: np.ndarray, negligible: float = 0) -> AnyBlock:
    """block + left @ right, whose factors are in double precision. A sparse block stays sparse.

    Where the two cancel to less than `negligible` times their size, the sum is taken to be zero.
    """
    if isinstance(block, DenseBlock):
        values = _sum(block.values, left, right, negligible)
        return replace(block, values=values.astype(block.values.dtype, copy=False))
    if isinstance(block, OffsetBlock):
        left, right = np.hstack([block.left, left]), np.vstack([block.right, right])
        block = block.sparse
    if negligible:  # in these rows, the terms of a column's product may cancel among themselves
        sizes = np.linalg.norm(np.linalg.qr(left, mode="r") @ right, axis=0)
        right = np.where(sizes < negligible * (np.linalg.norm(left, axis=0) @ np.abs(right)), 0, right)
    return _offset(block, left, right, _cancelling(block, left, right), negligible)


def shift_columns(block: AnyBlock, shifts: np.ndarray) -> AnyBlock:
    if isinstance(block, OffsetBlock) and len(block.right) == 1 and (block.left == 1).all():
        shifts = shifts + block.right[0]
        block = block.sparse
    return add_product(block, np.ones((block.shape[0], 1)), shifts[None])


def _sum(values: np.ndarray, left: np.ndarray, right: np.ndarray, negligible: float) -> np.ndarray:
    order: Any = "C" if values.flags.c_contiguous else "F"
    total = (np.multiply if len(right) == 1 else np.matmul)(
        left, right, out=np.empty(values.shape, order=order)
    )
    total += values
    if negligible:
        total[np.abs(total) < negligible * (np.abs(left).max(axis=0, initial=0) @ np.abs(right))] = 0
    return np.asarray(total)


def _cancelling(block: SparseBlock, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The columns in which multiplying the two terms apart would lose digits."""
    if len(right) == 1 and (left == 1).all():  # the offset itself then stands wherever no entry does
        absent = block.shape[0] - np.bincount(block.indices, minlength=block.columns)
        return np.flatnonzero((right[0] != 0) & (absent * _CANCELLATION < block.shape[0]))
    wide = replace(block, values=np.nan_to_num(block.values.astype(np.float64)))
    offset = np.einsum("ij,ij->j", (left.T @ left) @ right, right)
    crossed = np.einsum("ji,ij->j", wide.matrix().T @ left, right)
    own = np.bincount(wide.indices, wide.values**2, block.columns) + 2 * crossed + offset
    return np.flatnonzero(offset > _CANCELLATION * np.abs(own))


def _offset(
    block: SparseBlock, left: np.ndarray, right: np.ndarray, full: np.ndarray, negligible: float = 0
) -> OffsetBlock:
    """block + left @ right, with all the entries of the columns `full` in the sparse term."""
    dtype, n = block.values.dtype, block.columns
    if len(full):
        others = np.delete(np.arange(n), full)
        summed = _sum(take_columns(block, full).dense(), left, right[:, full], negligible).astype(dtype)
        rest: Any = take_columns(block, others)
        joined = sp.hstack([rest.matrix(), sp.csr_array(summed)], format="csr")
        indices = np.append(others, full).astype(np.int32)[joined.indices]
        block = SparseBlock(block.start, joined.data, indices, joined.indptr.astype(np.int64), n)
        right = right.copy()
        right[:, full] = 0
    return OffsetBlock(block, left.astype(dtype), right.astype(dtype))


def map_entries(block: AnyBlock, function: Callable[[np.ndarray], np.ndarray], at_zero: float) -> AnyBlock:
    """`function` of every entry, implied ones included. An offset has to be the same in every row.

    What the function makes of a value outside its domain ends among the stored entries, where it can be found.
    """
    if isinstance(block, DenseBlock) or (isinstance(block, SparseBlock) and not at_zero):
        return replace(block, values=function(block.values))
    ones = np.ones((block.shape[0], 1))
    if isinstance(block, SparseBlock):
        sparse, before = block, np.zeros(block.columns)
    else:
        sparse, before = block.sparse, block.right.sum(axis=0, dtype=np.float64)
    undefined = np.flatnonzero(~np.isfinite(function(before)))
    if len(undefined):
        moved = _offset(sparse, ones, before[None], undefined)
        sparse, before[undefined] = moved.sparse, 0
    after = function(before)
    values = function(sparse.values + before.take(sparse.indices)) - after.take(sparse.indices)
    changed: Any = add_product(replace(sparse, values=values), ones, after[None])
    dtype = sparse.values.dtype
    return OffsetBlock(changed.sparse.astype(dtype), ones.astype(dtype), changed.right.astype(dtype))


def stored_entries(block: AnyBlock) -> PlainBlock:
    """The part of a block in which a NaN or an infinity would be."""
    return block.sparse if isinstance(block, OffsetBlock) else block


def flaws(block: AnyBlock) -> tuple[bool, bool]:
    """Whether it holds a NaN, and whether it holds a number so large that it may be no datum."""
    from . import compiled_dense

    values = stored_entries(block).values.ravel("K")
    values = values.view(values.real.dtype)
    return compiled_dense.flaws(values, values.dtype.type(_LARGE))  # type: ignore[no-any-return]


def without_missing(block: PlainBlock) -> PlainBlock:
    missing = np.isnan(block.values)
    return replace(block, values=np.where(missing, 0, block.values)) if missing.any() else block
