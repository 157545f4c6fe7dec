"""Sparse rows plus a term of low rank: what shifting, clipping or regressing a sparse matrix gives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .blocks import SparseBlock


@dataclass(frozen=True)
class OffsetBlock:
    """Stands for sparse + left @ right, all of one dtype. Whoever makes one sees to it that the two cancel little."""

    sparse: SparseBlock
    left: np.ndarray  # rows × q
    right: np.ndarray  # q × columns

    @property
    def start(self) -> int:
        return self.sparse.start

    @property
    def shape(self) -> tuple[int, int]:
        return self.sparse.shape

    @property
    def nbytes(self) -> int:
        return self.sparse.nbytes + self.left.nbytes + self.right.nbytes

    def dense(self) -> np.ndarray:
        return np.asarray(self.sparse.dense() + self.left @ self.right)
