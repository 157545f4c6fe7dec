"""The minimiser of ‖(A − Y·Zᴴ)·R‖_F, Ŷ = (A·R)(ZᴴR)⁺, one block of rows at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from .arrays import wide_dtype
from .blocks import Block, DenseBlock, Rows, SparseBlock
from .linalg import triangle
from .offset import OffsetBlock
from .products import Products
from .reductions import Partial, Reduction
from .standardization import Standardization

_TILE_BYTES = 2**21
_QR_ROWS = 4096


@dataclass(frozen=True)
class Regress(Reduction):
    """The panel Ŷ = (A·R)·P − offset, and its triangular factor. R has one entry in each row; None is the identity."""

    R: sp.csr_array | None
    P: np.ndarray
    offset: np.ndarray | None
    name = "regress"

    @classmethod
    def of(cls, standard: Standardization, R: sp.csr_array | None, P: np.ndarray, dtype: np.dtype) -> Regress:
        """The reduction that, run on rows less `standard.shift`, gives (A·R)·P for the centred and scaled A."""
        if R is None:
            return cls(None, *standard.operand(P, dtype))
        entries = standard.scaled(R.data[:, None])[:, 0].astype(np.finfo(dtype).dtype)
        R = sp.csr_array((entries, R.indices.astype(np.int32), R.indptr), shape=R.shape)
        P, remainder = np.ascontiguousarray(P, dtype), standard.remainder()
        return cls(R, P, None if remainder is None else (remainder @ R @ P).astype(dtype))

    def fold(self, blocks: Iterator[Block], rows: Rows) -> tuple[Partial, np.ndarray]:
        k, products = self.P.shape[1], Products(self.P, self.offset, fused=False)
        panel = np.empty((rows.stop - rows.start, k), rows.dtype)
        for AR in (part for block in blocks for part in self._embedded(block)):
            first = AR.start - rows.start
            products.multiply(AR, panel[first : first + AR.shape[0]])
        factor, step = np.zeros((k, k), wide_dtype(rows.dtype)), max(_QR_ROWS, 4 * k)
        for i in range(0, len(panel), step):
            factor = triangle([factor, panel[i : i + step]])
        return {"triangle": factor}, panel

    def merge(self, parts: Sequence[Partial]) -> Partial:
        return {"triangle": triangle([part["triangle"] for part in parts])}

    def _embedded(self, block: Block) -> Iterator[Block]:
        R = self.R
        if R is None:
            yield block
        elif isinstance(block, SparseBlock):
            yield _sparse_times(block, R)
        elif isinstance(block, OffsetBlock):
            yield OffsetBlock(_sparse_times(block.sparse, R), block.left, block.right @ R)
        else:
            step = max(16, _TILE_BYTES // block.values[:1].nbytes)
            for i in range(0, block.shape[0], step):
                yield DenseBlock(block.start + i, block.values[i : i + step] @ R)


def _sparse_times(block: SparseBlock, R: sp.csr_array) -> SparseBlock:
    """Entries that land in one column are left apart; the product with P adds them."""
    values, columns = block.values * R.data[block.indices], R.indices[block.indices]
    return SparseBlock(block.start, values, columns.astype(np.int32, copy=False), block.indptr, R.shape[1])
