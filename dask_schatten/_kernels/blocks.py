"""A run of consecutive rows of A, dense or CSR, behind one interface."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base.errors import EntryError, InputError
from .arrays import Buffer, adjoint, squared_norm, wide_dtype

_TILE_BYTES = 2**22
_NETCDF_FILL = 9.969209968386869e36  # exact in float32 too


@dataclass(frozen=True)
class DenseBlock:
    start: int
    values: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.values.shape[1]

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    def matrix(self) -> np.ndarray:
        return self.values

    def dense(self) -> np.ndarray:
        return self.values

    def locate(self, entry: int) -> tuple[int, int]:
        """The global row and the column of values.flat[entry]."""
        row, column = divmod(entry, self.shape[1])
        return self.start + row, column

    def astype(self, dtype: Any) -> DenseBlock:
        return DenseBlock(self.start, self.values.astype(dtype, copy=False))

    def shifted(self, shift: np.ndarray, buffer: Buffer) -> DenseBlock:
        out = buffer.take(self.shape, self.values.dtype)
        return DenseBlock(self.start, np.subtract(self.values, shift, out=out))

    def gather(self, panel: np.ndarray, out: np.ndarray, column: int) -> None:
        """out[:, column:] = block @ panel by the compiled loops, whose panels are real and whole cache lines wide."""
        from . import compiled

        out[:, column : column + panel.shape[1]] = 0
        compiled.dense_times(self.values, panel, out, column, compiled.tile_lines(panel))

    def scatter(self, rows: np.ndarray, panel: np.ndarray, weights: np.ndarray, column: int) -> None:
        """panel += block[rows].T @ weights[rows, column:], likewise."""
        from . import compiled

        compiled.dense_scatter(self.values, rows, panel, weights, column, compiled.tile_lines(panel))

    def tiles(self, at_least: int = 1) -> Iterator[np.ndarray]:
        """The rows as dense double-precision arrays of bounded size."""
        step = max(at_least, _TILE_BYTES // (8 * self.shape[1]))
        for i in range(0, self.shape[0], step):
            yield self.values[i : i + step].astype(wide_dtype(self.values.dtype), copy=False)

    def cost(self, width: int) -> int:
        """The multiply-adds of a product with this many columns."""
        return self.values.size * width

    def add_moments(self, moments: np.ndarray) -> None:
        for tile in self.tiles():
            moments[:, 0] += np.ones(len(tile)) @ tile
            moments[:, 1] += np.einsum("ij,ij->j", tile.conj(), tile).real

    def add_gram(self, gram: np.ndarray) -> None:
        for tile in self.tiles(at_least=1024):
            gram += adjoint(tile) @ tile


@dataclass(frozen=True)
class SparseBlock:
    """CSR rows with int32 indices, all in range and none repeated within a row. See `sparse_block`."""

    start: int
    values: np.ndarray
    indices: np.ndarray
    indptr: np.ndarray
    columns: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.indptr) - 1, self.columns

    @property
    def nbytes(self) -> int:
        return self.values.nbytes + self.indices.nbytes + self.indptr.nbytes

    def matrix(self) -> sp.csr_array:
        """A view for reading only: sorting it in place would reorder the user's arrays."""
        indptr = self.indptr.astype(np.int32) if len(self.values) < 2**31 else self.indptr
        return sp.csr_array((self.values, self.indices, indptr), shape=self.shape)

    def dense(self) -> np.ndarray:
        return np.asarray(self.matrix().toarray())

    def locate(self, entry: int) -> tuple[int, int]:
        return self.start + int(np.searchsorted(self.indptr, entry, "right")) - 1, int(self.indices[entry])

    def astype(self, dtype: Any) -> SparseBlock:
        values = self.values.astype(dtype, copy=False)
        return SparseBlock(self.start, values, self.indices, self.indptr, self.columns)

    def shifted(self, shift: np.ndarray, buffer: Buffer) -> SparseBlock:
        """Subtract `shift` from every row. It is non-zero only in columns that are nearly full."""
        rows, where = self.shape[0], np.flatnonzero(shift)
        repeated = sp.csr_array(
            (np.tile(shift[where], rows), np.tile(where, rows), np.arange(rows + 1) * len(where)), self.shape
        )
        moved = self.matrix() - repeated
        indices, indptr = moved.indices.astype(np.int32), moved.indptr.astype(np.int64)
        return SparseBlock(self.start, moved.data, indices, indptr, self.columns)

    def gather(self, panel: np.ndarray, out: np.ndarray, column: int) -> None:
        from . import compiled

        compiled.gather(self.values, self.indices, self.indptr, panel, out, column, (0,) * panel.shape[1])

    def scatter(self, rows: np.ndarray, panel: np.ndarray, weights: np.ndarray, column: int) -> None:
        from . import compiled

        lanes = (0,) * panel.shape[1]
        compiled.scatter(self.values, self.indices, self.indptr, rows, panel, weights, column, lanes)

    def tiles(self, at_least: int = 1) -> Iterator[np.ndarray]:
        """A few rows at a time made dense, for the QR factorisation that Gram matrices cannot replace."""
        matrix = self.astype(wide_dtype(self.values.dtype)).matrix()
        step = max(at_least, _TILE_BYTES // (8 * self.columns))
        for i in range(0, self.shape[0], step):
            yield matrix[i : i + step].toarray()

    def cost(self, width: int) -> int:
        return 4 * self.values.size * width  # going through an index makes each about four times dearer

    def add_moments(self, moments: np.ndarray) -> None:
        if self.values.dtype.kind == "c":
            np.add.at(moments[:, 0], self.indices, self.values)
            np.add.at(moments[:, 1], self.indices, np.abs(self.values.astype(np.complex128)) ** 2)
        else:
            from . import compiled

            compiled.add_moments(self.values, self.indices, moments)

    def add_gram(self, gram: np.ndarray) -> None:
        matrix = self.astype(gram.dtype).matrix()
        product = (matrix.conj().T @ matrix).tocoo()
        gram[product.row, product.col] += product.data


Block = DenseBlock | SparseBlock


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
                "replace such values (open_matrix's drop_missing leaves out empty columns)"
            )
    if total == 0 and block.values.any():
        return float(np.finfo(np.float64).tiny)  # underflow must not pass for the zero matrix
    return total
