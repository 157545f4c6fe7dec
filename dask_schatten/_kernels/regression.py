"""The minimiser of ‖(A − Y·Zᴴ)·R‖_F, Ŷ = (A·R)(ZᴴR)⁺, one block of rows at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from .arrays import wide_dtype
from .blocks import Block, DenseBlock, Rows, SparseBlock
from .linalg import triangle
from .products import Products
from .reductions import Multiply, Partial, Reduction
from .standardization import Standardization

_TILE_BYTES = 2**21
_QR_ROWS = 4096


@dataclass(frozen=True)
class Regress(Reduction):
    """The panel (A·R)·P − offset. R has one entry in each row; None is the identity."""

    R: sp.csr_array | None
    P: np.ndarray
    offset: np.ndarray | None
    name = "regress"

    @classmethod
    def standardized(
        cls, standard: Standardization, R: sp.csr_array | None, P: np.ndarray, dtype: np.dtype
    ) -> Regress:
        """The sweep that, run on rows less `standard.shift`, gives (A·R)·P for the centred and scaled A."""
        if R is None:
            plain = Multiply.standardized(standard, P, dtype, fused=False, keep=True)
            return cls(None, plain.R, plain.offset)
        entries = standard.scaled(R.data[:, None])[:, 0].astype(np.finfo(dtype).dtype)
        R = sp.csr_array((entries, R.indices.astype(np.int32), R.indptr), shape=R.shape)
        P, remainder = np.ascontiguousarray(P, dtype), standard.remainder()
        return cls(R, P, None if remainder is None else (remainder @ R @ P).astype(dtype))

    def fold(self, blocks: Iterator[Block], rows: Rows) -> tuple[Partial, np.ndarray]:
        panel = np.empty((rows.stop - rows.start, self.P.shape[1]), rows.dtype)
        for _ in self.filling(panel, blocks, rows):
            pass
        return {}, panel

    def filling(self, panel: np.ndarray, blocks: Iterator[Block], rows: Rows) -> Iterator[Block]:
        """Hand on each block once its rows of the panel are filled."""
        products = Products(self.P, self.offset, fused=False)
        for block in blocks:
            for AR in self._embedded(block):
                first = AR.start - rows.start
                products.multiply(AR, panel[first : first + AR.shape[0]])
            yield block

    def _embedded(self, block: Block) -> Iterator[Block]:
        R = self.R
        if R is None:
            yield block
        elif isinstance(block, SparseBlock):
            # Entries that land in one column are left apart; the product with P adds them.
            values, columns = block.values * R.data[block.indices], R.indices[block.indices]
            yield SparseBlock(
                block.start, values, columns.astype(np.int32, copy=False), block.indptr, R.shape[1]
            )
        else:
            step = max(16, _TILE_BYTES // block.values[:1].nbytes)
            for i in range(0, block.shape[0], step):
                yield DenseBlock(block.start + i, block.values[i : i + step] @ R)


@dataclass(frozen=True)
class MeasuredRegress(Reduction):
    """In one read: the panel Ŷ, its triangular factor, and the fused product that its error is judged from."""

    regress: Regress
    probe: Multiply
    name = "regress"

    def fold(self, blocks: Iterator[Block], rows: Rows) -> tuple[Partial, np.ndarray]:
        k, wide = self.regress.P.shape[1], wide_dtype(rows.dtype)
        panel = np.empty((rows.stop - rows.start, k), rows.dtype)
        partial, _ = self.probe.fold(self.regress.filling(panel, blocks, rows), rows)
        factor, step = np.zeros((k, k), wide), max(_QR_ROWS, 4 * k)
        for i in range(0, len(panel), step):
            factor = triangle([factor, panel[i : i + step]])
        return partial | {"triangle": factor}, panel

    def merge(self, parts: Sequence[Partial]) -> Partial:
        products = [{name: part[name] for name in part if name != "triangle"} for part in parts]
        return self.probe.merge(products) | {"triangle": triangle([part["triangle"] for part in parts])}

    def operand(self) -> np.ndarray:
        return np.concatenate([self.probe.R.ravel(), self.regress.P.ravel()])
