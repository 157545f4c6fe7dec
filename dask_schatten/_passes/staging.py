"""Blocks on a worker's own disk, as raw arrays in one file.

The file has no name, so nothing else can change it, and the system frees it however the process ends.
"""

from __future__ import annotations

import math
import os
import shutil
import sys
import tempfile
import threading
import weakref
from collections.abc import Iterator
from dataclasses import dataclass

import dask.config
import numpy as np
import psutil

from .._kernels.arrays import Buffer
from .._kernels.blocks import Block, DenseBlock, SparseBlock
from .._kernels.offset import OffsetBlock

_LINE = 64  # bytes, to which each array is aligned


@dataclass(frozen=True)
class Staged:
    """Where a block is in the file, and what it is made of."""

    start: int
    shape: tuple[int, int]
    position: int
    nbytes: int
    arrays: tuple[tuple[int, tuple[int, ...], np.dtype], ...]  # each one's offset, shape and dtype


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


def _folder() -> str:
    try:
        return str(sys.modules["distributed"].get_worker().local_directory)
    except (KeyError, ValueError):
        folder = os.fspath(dask.config.get("temporary-directory", None) or tempfile.gettempdir())
        os.makedirs(folder, exist_ok=True)
        return str(folder)


def _in_memory(folder: str) -> bool:
    """Files on such a file system would take the memory that staging is meant to save."""
    inside = os.path.join(os.path.realpath(folder), "")
    kinds = {os.path.join(mount.mountpoint, ""): mount.fstype for mount in psutil.disk_partitions(all=True)}
    nearest = max(filter(inside.startswith, kinds), key=len, default="")
    return kinds.get(nearest) in ("tmpfs", "ramfs")


class Stage:
    """Takes blocks until it has `room` bytes, half of the disk's free space is gone, or anything fails."""

    def __init__(self, room: int) -> None:
        self._room, self._end, self._lock = room, 0, threading.Lock()
        self.open = False
        try:
            self._folder = _folder()
            if hasattr(os, "preadv") and not _in_memory(self._folder):
                self._least_free = shutil.disk_usage(self._folder).free // 2
                file = tempfile.TemporaryFile(buffering=0, prefix="schatten-", dir=self._folder)  # noqa: SIM115
                weakref.finalize(self, file.close)  # not before the last task has let go of it
                self._descriptor, self.open = file.fileno(), True
        except OSError:
            pass

    def write(self, block: Block) -> Staged | None:
        arrays = _arrays_of(block)
        *offsets, nbytes = np.cumsum([0, *(-(-a.nbytes // _LINE) * _LINE for a in arrays)]).tolist()
        with self._lock:
            position, self._end = self._end, self._end + nbytes
        try:
            if (
                position + nbytes > self._room
                or shutil.disk_usage(self._folder).free < self._least_free + nbytes
            ):
                self.open = False
            for offset, array in zip(offsets, arrays, strict=True) if self.open else ():
                raw, done = np.ascontiguousarray(array).reshape(-1).view(np.uint8), 0
                while done < len(raw):
                    done += os.pwrite(self._descriptor, raw[done:].data, position + offset + done)
        except OSError:
            self.open = False
        parts = tuple((offset, a.shape, a.dtype) for offset, a in zip(offsets, arrays, strict=True))
        return Staged(block.start, block.shape, position, nbytes, parts) if self.open else None

    def read(self, blocks: list[Staged], buffer: Buffer) -> Iterator[Block]:
        """Each overwrites the one before. They end early if the disk fails."""
        for staged in blocks:
            whole, arrays = buffer.take((staged.nbytes,), np.uint8), []
            for offset, shape, dtype in staged.arrays:
                raw = whole[offset : offset + math.prod(shape) * dtype.itemsize]
                if not self._fill(raw, staged.position + offset):
                    self.open = False
                    return
                arrays.append(raw.view(dtype).reshape(shape))
            yield _block_of(staged, arrays)

    def _fill(self, raw: np.ndarray, position: int) -> bool:
        done = 0
        try:
            while done < len(raw) and (
                count := os.preadv(self._descriptor, [raw[done:].data], position + done)
            ):
                done += count
        except OSError:
            return False
        return done == len(raw)
