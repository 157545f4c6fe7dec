"""A run of consecutive rows of A, of one of three kinds, behind one interface."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base.errors import EntryError, InputError
from .arrays import squared_norm
from .offset import OffsetBlock
from .plain import DenseBlock as DenseBlock
from .plain import SparseBlock as SparseBlock

_NETCDF_FILL = 9.969209968386869e36  # exact in float32 too


Block = DenseBlock | SparseBlock | OffsetBlock


@dataclass(frozen=True)
class Rows:
    """The rows that one task covers."""

    start: int
    stop: int
    columns: int
    dtype: np.dtype
    compiled: bool = False  # whether dense blocks go to the compiled loops rather than to BLAS
    alone: bool = False  # whether no other task runs beside this one, so that it may use every core


def dense_block(start: int, values: Any, dtype: np.dtype) -> DenseBlock:
    values = np.asanyarray(values)
    if np.ma.is_masked(values):
        row, column = np.argwhere(np.ma.getmaskarray(values))[0]
        raise EntryError(
            f"the matrix has a masked value at row {start + row}, column {column}; "
            "fill or drop the masked values first"
        )
    return DenseBlock(start, np.ascontiguousarray(values, dtype))


def sparse_block(
    start: int, data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, columns: int, dtype: np.dtype
) -> SparseBlock:
    """Validate CSR arrays (indptr counted from any origin) and bring them to the kernels' form."""
    from . import compiled

    indptr = indptr.astype(np.int64)
    indptr -= indptr[0]
    check_indptr(start, indptr)
    if not len(data) == len(indices) == indptr[-1]:
        raise inconsistent(f"indptr promises {indptr[-1]} entries from row {start} on, but {len(data)} exist")
    if not np.can_cast(indices.dtype, np.int32) and len(indices):
        _check_range(start, indices, indptr, columns)  # narrowing could wrap a bad index into range
    data, narrow = np.ascontiguousarray(data, dtype), np.ascontiguousarray(indices, np.int32)
    in_range, repeated = compiled.inspect(narrow, indptr, columns)
    if not in_range:
        _check_range(start, narrow, indptr, columns)
    if repeated:
        summed = sp.csr_array((data, narrow, indptr), shape=(len(indptr) - 1, columns), copy=True)
        summed.sum_duplicates()
        data, narrow, indptr = summed.data, summed.indices.astype(np.int32), summed.indptr.astype(np.int64)
    return SparseBlock(start, data, narrow, indptr, columns)


def inconsistent(cause: str) -> InputError:
    return InputError(f"the sparse arrays are inconsistent: {cause}; write the matrix again from its source")


def check_indptr(start: int, indptr: np.ndarray) -> None:
    falls = indptr[1:] < indptr[:-1]
    if falls.any():
        raise inconsistent(f"indptr decreases after position {start + int(falls.argmax())}")


def _check_range(start: int, indices: np.ndarray, indptr: np.ndarray, columns: int) -> None:
    if indices.min() < 0 or indices.max() >= columns:
        entry = int(((indices < 0) | (indices >= columns)).argmax())
        row = start + int(np.searchsorted(indptr, entry, "right")) - 1
        raise inconsistent(f"row {row} has column index {indices[entry]}, outside 0 to {columns - 1}")


def checked_squared_norm(block: Block, names: np.ndarray | None = None) -> float:
    """The block's squared Frobenius norm, or an error at the first entry that is no datum.

    `names` is what the user calls each of the block's columns.
    """
    if isinstance(block, OffsetBlock):
        return checked_measure(block, names)[0]
    total = squared_norm(block.values)
    if not total < _NETCDF_FILL**2 / 2:
        flat = block.values.reshape(-1)
        bad = ~np.isfinite(flat) | (flat == _NETCDF_FILL)
        if bad.any():
            entry = int(bad.argmax())
            row, column = block.locate(entry)
            place = f"at row {row}, column {column if names is None else names[column]}"
            if flat[entry] == _NETCDF_FILL:
                raise EntryError(
                    f"the matrix has 9.97e36, NetCDF's default fill value for what was never written, {place}; "
                    "leave out the unwritten records, or declare that value as _FillValue"
                )
            raise EntryError(
                f"the matrix has {'NaN' if np.isnan(flat[entry]) else 'infinity'} {place}; "
                "replace such values (a Matrix's fill_missing fills gaps, and drop_missing leaves out empty columns)"
            )
    if total == 0 and block.values.any():
        return float(np.finfo(np.float64).tiny)  # underflow must not pass for the zero matrix
    return total


def checked_measure(
    block: OffsetBlock, names: np.ndarray | None = None
) -> tuple[float, np.ndarray, np.ndarray]:
    """`checked_squared_norm`, and the block's `measure`."""
    with np.errstate(all="ignore"):
        moments, terms = block.measure()
        total, size = float(moments[:, 1].real.sum()), terms.sum()
        if not size < _NETCDF_FILL**2 / 2:
            checked_squared_norm(block.sparse, names)
        if not 0 < size < np.inf:  # NaN, overflow or underflow, which only the entries can tell apart
            empty = (
                not block.sparse.values.any() and not (block.left.any(axis=0) & block.right.any(axis=1)).any()
            )
            if size or not empty:
                total = sum(checked_squared_norm(slab, names) for slab in block.slabs())
    return total, moments, terms
