"""A matrix's columns, put back among columns of zeros."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._kernels.blocks import Block, DenseBlock, SparseBlock
from ..._kernels.offset import OffsetBlock
from ..base import DENSE_SLAB_BYTES, Source
from .rows import ChosenRows
from .step import Step, Stepped


@dataclass(frozen=True)
class Spread(Step):
    columns: np.ndarray  # where each goes
    width: int

    def apply(self, blocks: Iterator[Block], start: int, stop: int) -> Iterator[Any]:
        for block in blocks:
            if isinstance(block, OffsetBlock):
                right = np.zeros((len(block.right), self.width), block.right.dtype)
                right[:, self.columns] = block.right
                yield OffsetBlock(self._sparse(block.sparse), block.left, right)
                continue
            if isinstance(block, SparseBlock):
                yield self._sparse(block)
                continue
            height = max(1, DENSE_SLAB_BYTES // (self.width * block.values.itemsize))
            for first in range(0, block.shape[0], height):
                rows = block.values[first : first + height]
                wide = np.zeros((len(rows), self.width), rows.dtype)
                wide[:, self.columns] = rows
                yield DenseBlock(block.start + first, wide)

    def _sparse(self, block: SparseBlock) -> SparseBlock:
        return replace(block, indices=self.columns.astype(np.int32)[block.indices], columns=self.width)

    def token(self) -> bytes:
        return self.columns.tobytes()

    def shape(self, inner: tuple[int, int]) -> tuple[int, int]:
        return inner[0], self.width

    def transposed(self, source: Stepped, turned: Source) -> Step:
        places = np.full(self.width, -1)
        places[self.columns] = np.arange(len(self.columns))
        return ChosenRows(source, turned, places, places[:0], places[:0])
