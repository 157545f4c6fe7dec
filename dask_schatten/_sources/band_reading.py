"""How a task reads a piece of a transpose: in one band if there is room for it anywhere, and else in several."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any

import scipy.sparse as sp

from .._kernels.arrays import Buffer
from .._kernels.blocks import Block, SparseBlock
from .._kernels.prepare import dense_slabs
from .._storage.scratch import Disk, DiskFailed, Scratch
from .bands import Band, DenseRuns, SparseRuns, TooWide, dense_in_memory
from .base import Reader, Scanner

_lock = threading.Lock()


class Shelf:
    """What a job's tasks in one process share: its disk and, if it `keeps` them, the bands that are there.

    It is a part of the job's opener, so it lives as long as the job, and reaches each worker empty.
    """

    def __init__(self, room: int, keeps: bool) -> None:
        self._asked, self.keeps = (room, keeps), keeps and room > 0
        self.most = room  # bytes of one band
        self.bands: list[DenseRuns | SparseRuns] = []
        self._disk: Disk | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Shelf, self._asked

    @property
    def disk(self) -> Disk:
        with _lock:
            self._disk = self._disk or Disk(self._asked[0])
            return self._disk

    def find(self, row: int) -> DenseRuns | SparseRuns | None:
        return next((runs for runs in self.bands if runs.band.start <= row < runs.band.stop), None)

    def keep(self, runs: Any) -> Any:
        if self.keeps:
            self.bands.append(runs)
        return runs

    def give_up(self) -> bool:
        """A disk that cannot keep every band serves best by holding each in turn. Whether that frees any of it."""
        freed, self.keeps, self.bands = bool(self.bands), False, []
        return freed


def as_sparse(block: Block) -> SparseBlock:
    """The chunks of a sparse Dask array may be dense."""
    return (
        block if isinstance(block, SparseBlock) else SparseBlock.of(block.start, sp.csr_array(block.dense()))
    )


def band_reader(scan: Scanner, whole: Band, sparse: bool, shelf: Shelf, *inputs: Any) -> Reader:
    room, own = whole.budget.band_room, Buffer()

    def strips(band: Band) -> Iterator[Block]:
        with closing(scan(band.start, band.stop, *inputs)) as blocks:  # type: ignore[type-var]
            for block in blocks:
                yield from (as_sparse(block),) if sparse else dense_slabs(block)

    def dense_band(start: int, stop: int, buffer: Buffer | None) -> Iterator[Block]:
        band, nbytes = replace(whole, start=start, stop=stop), (stop - start) * whole.row_bytes
        # Without a buffer the caller keeps every block, so it has the memory for them.
        if buffer is None or (nbytes <= room and not shelf.keeps) or band.rows == 1:
            return dense_in_memory(band, strips(band), buffer)
        if nbytes > (left := min(shelf.most, shelf.disk.left())):
            if shelf.keeps and nbytes > room:
                shelf.give_up()
                return iter(())
            band = replace(band, stop=start + max(1, band.rows // -(-nbytes // max(left, room))))
            if left <= room:
                return dense_in_memory(band, strips(band), buffer)
        file = Scratch(shelf.disk)
        try:
            return shelf.keep(DenseRuns(band, strips(band), file)).blocks(start, band.stop, buffer)
        except DiskFailed:  # others have been writing too
            if not shelf.give_up():
                shelf.most = min(shelf.most, file.size * 3 // 4)
            return iter(())

    def sparse_band(start: int, stop: int, buffer: Buffer | None) -> Iterator[Block]:
        stop = min(stop, start + max(1, room // 32))  # a band has several counts for each row
        while True:
            band, keep = replace(whole, start=start, stop=stop), shelf.keeps and buffer is not None
            try:
                runs = SparseRuns(
                    band, strips(band), Scratch(shelf.disk if shelf.most else Disk(0)), not keep
                )
                return (shelf.keep(runs) if keep else runs).blocks(start, stop, buffer)
            except TooWide as fit:
                if not (shelf.give_up() or keep):
                    stop = start + fit.rows

    def blocks(start: int, stop: int, reuse: bool) -> Iterator[Block]:
        buffer, gather = own if reuse else None, sparse_band if sparse else dense_band
        while start < stop:
            try:
                kept = shelf.find(start)
                for block in (
                    kept.blocks(start, min(stop, kept.band.stop), buffer)
                    if kept
                    else gather(start, stop, buffer)
                ):
                    start += block.shape[0]
                    yield block
            except DiskFailed:  # it cannot be read
                shelf.give_up()
                shelf.most = 0
            except BaseException:  # a traceback keeps the opener, and must not keep the files
                shelf.give_up()
                raise
            finally:
                kept = block = None  # type: ignore[assignment]  # one band goes before the next comes

    return Reader(blocks)
