"""Sparse sign embeddings S, applied to the rows of A one block at a time."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from .arrays import Buffer, aligned_empty, aligned_zeros
from .blocks import Block, DenseBlock, Rows
from .hashing import hashed
from .offset import LowRankSum, OffsetBlock
from .plain import Plain
from .thin import for_tiles
from .threads import COPY_COST, shared

GROUP = 16  # float32 values in a cache line
_DRAWN_ROWS = 2048  # at once; on Dask workers, larger temporary arrays are new pages every time
_WEIGHT = (GROUP * (256**2 - 1) / 12) ** -0.5  # gives a group of uniform bytes unit expected norm


class Embedding(Protocol):
    @property
    def rows(self) -> int: ...

    def apply(self, blocks: Iterable[Block], rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The blocks' share of (SA)ᵀ, which is n×rows, and of S·1, which centring needs."""


@dataclass(frozen=True)
class GroupedSigns:
    """Each row of A goes, with 16 random signed weights, into one group of 16 rows of the sketch.

    A sparse entry then costs one vector operation on one cache line, as in CountSketch, while heavy
    rows that meet in a group stay distinguishable. (With bare ±1, two of them would merge once in
    2¹⁵ pairs.) Consecutive rows are dealt round the groups from a random start, so the groups fill
    evenly and no period in the data lines up with them.
    """

    rows: int
    seed: int

    def _members(self, start: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows, counted from `start`, in order of their groups; and where each group begins."""
        groups = self.rows // GROUP
        rounds = np.arange(start // groups, (start + count) // groups + 1)
        turn = (hashed(self.seed, "groups", rounds) % np.uint64(groups)).astype(np.int64)
        dealt = np.arange(groups)[:, None] - turn
        dealt %= groups
        dealt += rounds * groups - start
        inside = (dealt >= 0) & (dealt < count)
        return dealt[inside], np.append(0, inside.sum(axis=1).cumsum())

    def _draw_signs(self, start: int, signs: np.ndarray) -> None:
        for first in range(0, len(signs), _DRAWN_ROWS):
            run = signs[first : first + _DRAWN_ROWS]
            bits = hashed(self.seed, "signs", np.arange(2 * (start + first), 2 * (start + first + len(run))))
            run[...] = bits.astype("<u8", copy=False).view(np.int8).reshape(run.shape)
            run += 0.5
            run *= _WEIGHT

    def apply(self, blocks: Iterable[Block], rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        groups, dtype = self.rows // GROUP, rows.dtype
        sums, ones = None, np.zeros((groups, GROUP))
        buffer, sign_buffer, low_rank = Buffer(), Buffer(), LowRankSum()
        for whole in blocks:
            block = whole.sparse if isinstance(whole, OffsetBlock) else whole
            count = block.shape[0]
            compiled = dtype.kind != "c" and (rows.compiled or not isinstance(block, DenseBlock))
            if sums is None:
                only = compiled and count == rows.stop - rows.start and not isinstance(block, DenseBlock)
                sums = _zero_sums(groups, rows, by_groups=not only)
            order, bounds = self._members(block.start, count)
            hit = [(order[a:b], sums[g]) for g, (a, b) in enumerate(pairwise(bounds.tolist())) if a < b]
            signs = sign_buffer.take((count, GROUP), dtype)
            self._draw_signs(block.start, signs)
            ones += sp.csr_array((np.ones(count, dtype), order, bounds), (groups, count)).dot(signs).real
            if compiled:
                shared(partial(_add_with_kernels, block, signs), hit, block.cost(GROUP) * rows.alone)
            else:
                for members, total in hit:
                    _add_with_library(block, members, signs, total, buffer)
            if isinstance(whole, OffsetBlock):
                K = low_rank.weights(whole.right, self.rows).reshape(-1, groups, GROUP)
                for g, (a, b) in enumerate(pairwise(bounds.tolist())):
                    K[:, g] += whole.left.take(order[a:b], axis=0).T @ signs.take(order[a:b], axis=0)
        assert sums is not None, "a task has rows"
        return low_rank.move_to(_side_by_side(sums, rows)), ones.reshape(-1)


def _zero_sums(groups: int, rows: Rows, by_groups: bool) -> np.ndarray:
    """groups × n × 16. Stored by groups they fill faster, but one sparse block does not repay rearranging them."""
    if by_groups:
        return aligned_zeros((groups, rows.columns, GROUP), rows.dtype)
    # Rows an odd number of cache lines apart spread each group over the whole cache.
    lines = groups * GROUP * rows.dtype.itemsize // 64 | 1
    padded = aligned_zeros((rows.columns, lines * 64 // rows.dtype.itemsize), rows.dtype)
    return padded[:, : groups * GROUP].reshape(-1, groups, GROUP).swapaxes(0, 1)


def _side_by_side(sums: np.ndarray, rows: Rows) -> np.ndarray:
    groups, n, _ = sums.shape
    if sums.strides[0] <= sums.strides[1] or groups == 1:
        return sums.swapaxes(0, 1).reshape(n, -1)
    # A group's 16 numbers move as one item, which is several times faster.
    sketch, item = aligned_empty((n, groups * GROUP), sums.dtype), f"V{GROUP * sums.itemsize}"
    target, source = sketch.view(item), sums.view(item)[:, :, 0].T
    for_tiles(lambda t: np.copyto(target[t], source[t]), sketch, COPY_COST * sketch.size * rows.alone)
    return sketch


def _add_with_kernels(block: Plain, signs: np.ndarray, group: tuple[np.ndarray, np.ndarray]) -> None:
    members, sums = group
    block.scatter(members, sums, signs, 0)


def _add_with_library(
    block: Plain, members: np.ndarray, signs: np.ndarray, sums: np.ndarray, buffer: Buffer
) -> None:
    own = signs.take(members, axis=0)
    if isinstance(block, DenseBlock):
        from scipy.linalg.blas import get_blas_funcs

        tile = buffer.take((len(members), block.shape[1]), sums.dtype)
        block.values.take(members, axis=0, out=tile, mode="clip")
        # Adding in place matters for wide rows, where the sums are as large as the tile.
        gemm = get_blas_funcs("gemm", (sums,))
        gemm(1.0, own.T, tile.T, beta=1.0, c=sums.T, trans_b=1, overwrite_c=True)
    else:
        sums += block.matrix()[members].T @ own


@dataclass(frozen=True)
class CountSketch:
    """Each row of A goes, with one random sign, into one random row of the sketch."""

    rows: int
    seed: int
    stream: str = "countsketch"

    def matrix(self, start: int, count: int, dtype: np.dtype) -> sp.csc_array:
        """Columns start to start + count of S."""
        bits = hashed(self.seed, self.stream, np.arange(start, start + count))
        signs = (1.0 - 2.0 * (bits & np.uint64(1))).astype(dtype)
        buckets = ((bits >> np.uint64(1)) % np.uint64(self.rows)).astype(np.int64)
        return sp.csc_array((signs, buckets, np.arange(count + 1)), shape=(self.rows, count))

    def apply(self, blocks: Iterable[Block], rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        return _apply_matrix(self, blocks, rows.columns, rows.dtype)


@dataclass(frozen=True)
class Identity:
    """What an embedding becomes when it would have as many rows as A."""

    rows: int

    def matrix(self, start: int, count: int, dtype: np.dtype) -> sp.csc_array:
        return sp.eye_array(self.rows, count, k=-start, dtype=dtype, format="csc")

    def apply(self, blocks: Iterable[Block], rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        return _apply_matrix(self, blocks, rows.columns, rows.dtype)


def _apply_matrix(
    embedding: CountSketch | Identity, blocks: Iterable[Block], n: int, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray]:
    sums, ones = np.zeros((embedding.rows, n), dtype), np.zeros(embedding.rows)
    low_rank = LowRankSum()
    for block in blocks:
        S = embedding.matrix(block.start, block.shape[0], dtype).tocsr()
        ones += S.sum(axis=1).real
        if isinstance(block, OffsetBlock):
            low_rank.weights(block.right, embedding.rows)[...] += (S @ block.left).T
            block = block.sparse
        if isinstance(block, DenseBlock):
            hit = np.flatnonzero(np.diff(S.indptr))
            sums[hit] += S[hit] @ block.values
        else:
            part = (S @ block.matrix()).tocoo()
            sums[part.row, part.col] += part.data
    return low_rank.move_to(sums.T), ones
