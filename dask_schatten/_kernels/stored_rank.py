"""The rank of A as stored: how many singular values are more than the rounding of its entries.

A singular value that is tiny beside the largest may still be real, as when one column is in far larger
units than the rest. Rounding is relative to each entry, so it stays as it is when every row and column is
brought to one size, and in that balanced matrix it is white noise of a known level.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .arrays import wide_dtype
from .blocks import Block, DenseBlock
from .hashing import hashed
from .offset import OffsetBlock

_ROUNDINGS = 0.75  # in epsilons. Storing an entry once adds about 0.2, so this allows for a dozen operations
_OWN_ROUNDING = 1e3 * float(np.finfo(np.float64).eps)  # of the sketch's sums and its SVD
_SKETCH_ENTRIES = 2**23
_TILE_ENTRIES = 2**19


@dataclass(frozen=True)
class BalancedSketch:
    """(S·D·[A 1])ᵀ in double precision, for a dense S and the D that scales each row's largest entry to 1.

    Only the first `columns` entries of a row set its size; any others ride along.
    """

    rows: int
    columns: int
    name = "survey_balanced"

    @classmethod
    def for_rank(cls, k: int, columns: int) -> BalancedSketch:
        return cls(max(k + 16, min(128, _SKETCH_ENTRIES // columns)), columns)

    def zeros(self, columns: int, dtype: np.dtype) -> np.ndarray:
        return np.zeros((columns + 1, self.rows), wide_dtype(dtype))

    def add(self, block: Block, total: np.ndarray) -> None:
        if isinstance(block, OffsetBlock):  # only the entries can tell a column of zeros from one of rounding
            for slab in block.slabs():
                self.add(slab, total)
            return
        matrix, dense = block.matrix(), isinstance(block, DenseBlock)
        step = max(64, _TILE_ENTRIES // max(self.rows, block.shape[1] * dense))
        for first in range(0, block.shape[0], step):
            tile = matrix[first : first + step].astype(total.dtype)
            sizes = abs(tile[:, : self.columns]).max(axis=1)
            sizes = np.ravel(sizes if dense else sizes.toarray())
            sizes[sizes < 1e-290] = math.inf
            entries = (block.start + first) * self.rows + np.arange(len(sizes) * self.rows)
            weights = hashed(0, "balanced", entries).view(np.int64).reshape(-1, self.rows) * 2.0**-63
            weights /= sizes[:, None]
            total[:-1] += tile.T @ weights
            total[-1] += weights.sum(axis=0)


def balanced(sketch: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """`parts`, which has a row for each column of A, in units in which those columns have unit length."""
    sizes = np.abs(sketch).max(axis=1, keepdims=True)
    used = sizes[:, 0] > 0
    return parts[used] / sizes[used] / np.linalg.norm(sketch[used] / sizes[used], axis=1, keepdims=True)


def stored_rank(M: np.ndarray, m: int, precision: float) -> int:
    """For the `balanced` sketch of m rows, whose entries were stored with this machine epsilon."""
    n, s = M.shape
    noise = _ROUNDINGS * precision * (1 + math.sqrt(n / s + n / m)) + _OWN_ROUNDING * math.sqrt(n)
    return int(np.count_nonzero(np.linalg.svd(M, compute_uv=False) > noise))
