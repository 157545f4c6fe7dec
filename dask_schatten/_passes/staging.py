"""Blocks on a worker's own disk, as raw arrays in one scratch file."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._kernels.arrays import Buffer
from .._kernels.blocks import Block, DenseBlock, SparseBlock
from .._kernels.offset import OffsetBlock
from .._storage.scratch import Disk, DiskFailed, Scratch

_LINE = 64  # bytes, to which each array is aligned in memory


@dataclass(frozen=True)
class Staged:
    """Where a block is in the file, and what it is made of."""

    start: int
    shape: tuple[int, int]
    arrays: tuple[tuple[int, tuple[int, ...], np.dtype], ...]  # each one's position, shape and dtype


def _arrays_of(block: Block) -> tuple[np.ndarray, ...]:
    if isinstance(block, OffsetBlock):
        return (*_arrays_of(block.sparse), block.left, block.right)
    return (block.values,) if isinstance(block, DenseBlock) else (block.values, block.indices, block.indptr)


def _block_of(staged: Staged, arrays: list[np.ndarray]) -> Block:
    if len(arrays) == 1:
        return DenseBlock(staged.start, arrays[0])
    values, indices, indptr, *factors = arrays
    sparse = SparseBlock(staged.start, values, indices, indptr, staged.shape[1])
    return OffsetBlock(sparse, *factors) if factors else sparse


class Stage:
    """Takes blocks until it has `room` bytes, half of the disk's free space is gone, or anything fails."""

    def __init__(self, room: int) -> None:
        disk = Disk(room)
        self._file, self.open = Scratch(disk), disk.left() > 0

    def write(self, block: Block) -> Staged | None:
        try:
            if self.open:
                arrays = tuple((self._file.append(a), a.shape, a.dtype) for a in _arrays_of(block))
                return Staged(block.start, block.shape, arrays)
        except DiskFailed:
            self.open = False
        return None

    def read(self, blocks: list[Staged], buffer: Buffer) -> Iterator[Block]:
        """Each overwrites the one before. They end early if the disk fails."""
        for staged in blocks:
            sizes = [math.prod(shape) * dtype.itemsize for _, shape, dtype in staged.arrays]
            *offsets, nbytes = np.cumsum([0, *(size + -size % _LINE for size in sizes)]).tolist()
            whole = buffer.take((nbytes,), np.uint8)
            try:
                arrays = [
                    self._file.fill(whole[offset : offset + size], position).view(dtype).reshape(shape)
                    for offset, size, (position, shape, dtype) in zip(
                        offsets, sizes, staged.arrays, strict=True
                    )
                ]
            except DiskFailed:
                self.open = False
                return
            yield _block_of(staged, arrays)
