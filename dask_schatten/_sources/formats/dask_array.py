"""A Dask array with dense or sparse chunks of any size.

Each pass computes the chunks again from the array's graph; persist the array to avoid that.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import dask
import numpy as np
import scipy.sparse as sp
from dask.array.utils import meta_from_array
from dask.task_spec import List, TaskRef

from ..._base.errors import InputError
from ..._kernels.arrays import working_dtype
from ..._kernels.blocks import Block
from ..base import Cuts, Mapper, ReadBudget, Reader, Source, dense_slab_rows
from .memory import CsrRows, as_csr, is_sparse, slabs

_STRIP_BYTES = 2**28  # a task holds a whole row of chunks, so taller ones are rechunked


class DaskSource(Source):
    cacheable = False
    graph_backed = True

    def __init__(self, array: Any, unmask: bool = False) -> None:
        """With `unmask`, masked values read as NaN. Chunks can be masked though the array's meta is not."""
        super().__init__("the Dask array", array.shape, array.dtype, is_sparse(meta_from_array(array)), None)
        self._token, self._row_bytes = array.name, max(1, self.nbytes // self.shape[0])
        if (
            not self.sparse
            and array.numblocks[1] > 1
            and max(array.chunks[0]) * self._row_bytes > _STRIP_BYTES
        ):
            array = array.rechunk({0: max(1, _STRIP_BYTES // 4 // self._row_bytes)})
        self.array, self._unmask = array, unmask
        self._edges = np.cumsum([0, *array.chunks[0]])

    @functools.cached_property
    def _optimised(self) -> Any:
        return dask.optimize(self.array)[0]

    def cuts(self, budget: ReadBudget, mapper: Mapper) -> Cuts:
        bounds = np.unique(self._edges)
        return Cuts(bounds, np.diff(bounds) * (self._row_bytes + budget.row_overhead))

    def opener(self, budget: ReadBudget) -> Callable[..., Reader]:
        return functools.partial(_ChunkReader, self.dtype, self.shape[1], budget, self._unmask)

    def inputs(self, start: int, stop: int) -> list[Any]:
        edges, name = self._edges, self._optimised.name
        across = [j for j, width in enumerate(self.array.chunks[1]) if width]
        strips = range(int(np.searchsorted(edges, start, "right")) - 1, int(np.searchsorted(edges, stop)))
        return [
            List(int(edges[i]), int(edges[i + 1]), *(TaskRef((name, i, j)) for j in across))
            for i in strips
            if edges[i + 1] > edges[i]
        ]

    def graph(self) -> Mapping[Any, Any]:
        return dict(self._optimised.__dask_graph__())

    def footprint(self, budget: ReadBudget) -> int:
        strip = max(self.array.chunks[0]) * self._row_bytes
        slab = dense_slab_rows(self._row_bytes, budget) * self._row_bytes
        return min(self.nbytes, 2 * max(strip, budget.piece_bytes)) + min(self.nbytes, 2 * slab)

    def fingerprint(self) -> str:
        return str(self._token)

    def transposed(self) -> Source:
        return DaskSource(self.array.T, self._unmask)


class _ChunkReader(Reader):
    def __init__(
        self, dtype: np.dtype, columns: int, budget: ReadBudget, unmask: bool, *strips: list[Any]
    ) -> None:
        self._unmask = unmask
        self._dtype, self._columns, self._grain, self._strips = dtype, columns, budget, strips

    def blocks(self, start: int, stop: int, reuse: bool) -> Iterator[Block]:
        for first, last, *chunks in self._strips:
            if first < stop and start < last:
                rows = self._join(chunks, last - first)
                yield from slabs(rows, first, max(first, start), min(last, stop), self._dtype, self._grain)

    def _join(self, chunks: list[Any], height: int) -> Any:
        shapes = [chunk.shape for chunk in chunks]
        if any(shape[:-1] != (height,) for shape in shapes) or sum(s[1] for s in shapes) != self._columns:
            raise InputError(
                f"the Dask array declares a row of chunks of shape {(height, self._columns)} but computes "
                f"{shapes}; correct its chunks= argument"
            )
        for chunk in chunks:
            if working_dtype(chunk.dtype).kind == "c" and self._dtype.kind != "c":
                raise InputError("the Dask array declares a real dtype but is complex; correct its dtype=")
        sparse = any(map(is_sparse, chunks))
        if sparse or self._unmask:
            chunks = [np.where(c.mask, np.nan, c.data) if np.ma.is_masked(c) else c for c in chunks]
        if sparse:
            parts = [as_csr(chunk) if is_sparse(chunk) else sp.csr_array(chunk) for chunk in chunks]
            return CsrRows.of(parts[0] if len(parts) == 1 else sp.hstack(parts, format="csr"), 0, height)
        return chunks[0] if len(chunks) == 1 else _SideBySide(chunks, (height, self._columns))


class _SideBySide:
    """Chunks of one row of chunks, joined only a slab at a time."""

    def __init__(self, chunks: list[Any], shape: tuple[int, int]) -> None:
        self._chunks, self.shape = chunks, shape

    def __getitem__(self, rows: slice) -> np.ndarray:
        parts = [chunk[rows] for chunk in self._chunks]
        return np.ma.hstack(parts) if any(map(np.ma.isMaskedArray, parts)) else np.hstack(parts)
