"""A NumPy, SciPy or `sparse` array in the caller's memory."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._base.errors import InputError
from ..._kernels.blocks import Block, check_indptr, dense_block, inconsistent, sparse_block
from ..base import Cuts, Mapper, ReadBudget, Reader, Source, even_cuts, is_instance, sparse_cuts


def is_sparse(array: Any) -> bool:
    return sp.issparse(array) or is_instance(array, "sparse", "SparseArray")


def as_csr(array: Any) -> Any:
    """A 2-D sparse array as SciPy CSR, whose indptr can be trusted; CSR is not copied."""
    if not sp.issparse(array):
        if array.fill_value != 0:
            raise InputError(f"the sparse array has fill_value {array.fill_value}; only 0 is supported")
        if hasattr(array, "indptr"):  # GCXS, whose own conversions take many seconds to compile
            kind = sp.csr_array if tuple(array.compressed_axes) == (0,) else sp.csc_array
            array = kind((array.data, array.indices, array.indptr), shape=array.shape)
        else:
            array = array.asformat("coo")
            array = sp.coo_array((array.data, tuple(array.coords)), shape=array.shape)
    if array.format in ("csr", "csc"):
        major, minor = array.shape if array.format == "csr" else array.shape[::-1]
        indptr, indices = array.indptr, array.indices
        if len(indptr) != major + 1 or indptr[0] != 0 or not indptr[-1] <= len(indices) == len(array.data):
            raise inconsistent(f"indptr ends at {indptr[-1]}, with {len(indices)} indices for {array.shape}")
        check_indptr(0, indptr)
        # SciPy's conversion would write out of bounds; CSR indices are checked block by block.
        if array.format == "csc" and len(indices) and not 0 <= indices.min() <= indices.max() < minor:
            raise inconsistent(f"a row index is outside 0 to {minor - 1}")
    return array.tocsr()


@dataclass(frozen=True)
class CsrRows:
    """Views of some CSR rows; indptr need not start at zero."""

    data: np.ndarray
    indices: np.ndarray
    indptr: np.ndarray
    columns: int

    @classmethod
    def of(cls, matrix: Any, start: int, stop: int) -> CsrRows:
        first, last = matrix.indptr[start], matrix.indptr[stop]
        indptr = matrix.indptr[start : stop + 1]
        return cls(matrix.data[first:last], matrix.indices[first:last], indptr, matrix.shape[1])


@dataclass(frozen=True)
class Deferred:
    """Rows of an N-dimensional array or a DataFrame, which are copied into a matrix only a slab at a time."""

    held: Any
    columns: int
    dtype: np.dtype
    convert: Callable[[Any], np.ndarray]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.held), self.columns

    @property
    def nbytes(self) -> int:
        return len(self.held) * self.columns * self.dtype.itemsize

    def __sizeof__(self) -> int:
        return self.nbytes

    def __getitem__(self, rows: slice) -> Deferred:
        return replace(self, held=getattr(self.held, "iloc", self.held)[rows])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.convert(self.held).reshape(self.shape), dtype)


def slabs(
    rows: Any, origin: int, start: int, stop: int, dtype: np.dtype, budget: ReadBudget
) -> Iterator[Block]:
    """Rows start to stop as blocks, out of an array or `CsrRows` whose first row is `origin`."""
    if isinstance(rows, CsrRows):
        indptr = rows.indptr[start - origin : stop - origin + 1].astype(np.int64) - int(rows.indptr[0])
        bounds = sparse_cuts(indptr, dtype, budget.row_overhead, budget.sparse_slab_bytes).bounds
        for first, last in pairwise(bounds.tolist()):
            data, indices = (array[indptr[first] : indptr[last]] for array in (rows.data, rows.indices))
            yield sparse_block(start + first, data, indices, indptr[first : last + 1], rows.columns, dtype)
    else:
        step = budget.dense_slab_rows(rows.shape[1] * dtype.itemsize)
        for first in range(start, stop, step):
            values = np.asanyarray(rows[first - origin : min(first + step, stop) - origin])
            yield dense_block(
                first, np.ma.filled(values.astype(dtype), np.nan) if budget.gaps else values, dtype
            )


class MemorySource(Source):
    shipped = True

    def __init__(self, array: Any) -> None:
        sparse = is_sparse(array)
        super().__init__("the matrix", array.shape, array.dtype, sparse, int(array.nnz) if sparse else None)
        self.array = as_csr(array) if sparse else array
        converted = sparse and (self.array.dtype, self.array.indices.dtype) != (self.dtype, np.int32)
        self.cacheable = converted or isinstance(array, Deferred)

    def most_entries(self, rows: int) -> int:
        return (
            int(np.sort(np.diff(self.array.indptr))[::-1][:rows].sum())
            if self.sparse
            else rows * self.shape[1]
        )

    def cuts(self, budget: ReadBudget, mapper: Mapper) -> Cuts:
        if self.sparse:
            return sparse_cuts(self.array.indptr, self.dtype, budget.row_overhead, budget.piece_bytes)
        weight = self.row_bytes + budget.row_overhead
        return even_cuts(self.shape[0], max(1, budget.piece_bytes // weight), weight)

    def opener(self, budget: ReadBudget) -> Callable[..., Reader]:
        return partial(_reader, self.dtype, budget)

    def inputs(self, start: int, stop: int) -> list[Any]:
        return [(start, CsrRows.of(self.array, start, stop) if self.sparse else self.array[start:stop])]

    def footprint(self, budget: ReadBudget) -> int:
        slab = (
            budget.sparse_slab_bytes
            if self.sparse
            else budget.dense_slab_rows(self.row_bytes) * self.row_bytes
        )
        return 2 * min(slab, self.nbytes)

    def fingerprint(self) -> str:
        digest, a = hashlib.sha256(str(self.array.dtype).encode()), self.array
        for array in (a.data, a.indices, a.indptr) if self.sparse else (a,):
            step = max(1, 2**24 // max(1, array[:1].nbytes))
            for i in range(0, array.shape[0], step):
                digest.update(np.asarray(array[i : i + step]).tobytes())
        return digest.hexdigest()

    def transposed(self) -> Source:
        return MemorySource(as_csr(self.array.T) if self.sparse else np.asanyarray(self.array).T)


def _reader(dtype: np.dtype, budget: ReadBudget, portion: tuple[int, Any]) -> Reader:
    origin, rows = portion
    return Reader(lambda start, stop, reuse: slabs(rows, origin, start, stop, dtype, budget))
