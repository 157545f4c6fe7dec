"""Centring and scaling for a matrix that is read transposed, where each block holds its columns whole."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .arrays import Buffer, wide_dtype
from .blocks import Block, DenseBlock, SparseBlock
from .offset import OffsetBlock
from .plain import Plain
from .standardization import Moments


@dataclass(frozen=True)
class RowStandardization:
    center: bool
    scale: bool

    def apply(self, block: Plain, buffer: Buffer) -> tuple[Block, Moments]:
        """The standardized rows, in `buffer`, and their means and spreads.

        A row that stores all of its entries has its mean subtracted from them. Any other has a spread of at
        least its mean over √n, so few digits cancel if the mean goes around the products.
        """
        from . import compiled

        (m, n), values = block.shape, block.values.reshape(-1)
        indptr = block.indptr if isinstance(block, SparseBlock) else np.arange(m + 1) * n
        full, wide = np.diff(indptr) == n, wide_dtype(values.dtype)
        origins, sums = np.zeros(m, wide), np.empty((m, 2), wide)
        origins[full] = values[indptr[:-1][full]]
        out = buffer.take(values.shape, values.dtype)
        compiled.centre_rows(values, indptr, origins, full & self.center, sums, out)
        moments = Moments.of(sums, n, origins)
        varying = moments.spread > 0
        factors = 1 / np.where(varying, moments.spread, 1) if self.scale else np.ones(m)
        factors *= varying | (not self.center)
        means = moments.mean * self.center
        compiled.shift_and_scale_rows(values, indptr, means * full, factors, out)
        if isinstance(block, DenseBlock):
            return DenseBlock(block.start, out.reshape(m, n)), moments
        sparse = replace(block, values=out)
        if not self.center:
            return sparse, moments
        left = (-means * ~full * factors).astype(out.dtype)
        return OffsetBlock(sparse, left[:, None], np.ones((1, n), out.dtype)), moments
