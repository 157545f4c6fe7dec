"""A Dask array with dense or sparse chunks of any size.

Each pass computes the chunks again from the array's graph; persist the array to avoid that.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import scipy.sparse as sp
from dask.array.utils import meta_from_array
from dask.task_spec import List, TaskRef

from ..._base.errors import InputError
from ..._kernels.arrays import working_dtype
from ..._kernels.blocks import Block
from ..base import Cuts, Mapper, ReadBudget, Reader, Source
from .memory import CsrRows, as_csr, is_sparse, slabs

_STRIP_BYTES = 2**28  # a task holds a whole row of chunks, so taller ones are rechunked


class DaskSource(Source):
    cacheable = False
    graph_backed = True
    _unmask = False  # for pickles that lack it

    def __init__(self, array: Any, unmask: bool = False) -> None:
        """With `unmask`, masked values read as NaN. Chunks can be masked though the array's meta is not."""
        super().__init__("the Dask array", array.shape, array.dtype, is_sparse(meta_from_array(array)))
        self._token = array.name
        if (
            not self.sparse
            and array.numblocks[1] > 1
            and max(array.chunks[0]) * self.row_bytes > _STRIP_BYTES
        ):
            array = array.rechunk({0: max(1, _STRIP_BYTES // 4 // self.row_bytes)})
        self.array, self._unmask = array, unmask
        self._edges = np.cumsum([0, *array.chunks[0]])

    @functools.cached_property
    def _optimised(self) -> Any:
        return dask.optimize(self.array)[0]

    def cuts(self, budget: ReadBudget, mapper: Mapper) -> Cuts:
        bounds = np.unique(self._edges)
        return Cuts(bounds, np.diff(bounds) * (self.row_bytes + budget.row_overhead))

    def opener(self, budget: ReadBudget) -> Callable[..., Reader]:
        return functools.partial(_reader, self.dtype, self.shape[1], budget, self._unmask)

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
        strip = max(self.array.chunks[0]) * self.row_bytes
        slab = budget.dense_slab_rows(self.row_bytes) * self.row_bytes
        return min(self.nbytes, 2 * max(strip, budget.piece_bytes)) + min(self.nbytes, 2 * slab)

    def fingerprint(self) -> str:
        return str(self._token)

    def transposed(self) -> Source:
        return DaskSource(self.array.T, self._unmask)


def _reader(dtype: np.dtype, columns: int, budget: ReadBudget, unmask: bool, *strips: list[Any]) -> Reader:
    def blocks(start: int, stop: int, reuse: bool) -> Iterator[Block]:
        for first, last, *chunks in strips:
            if first < stop and start < last:
                rows = _joined(chunks, (last - first, columns), dtype, unmask)
                yield from slabs(rows, first, max(first, start), min(last, stop), dtype, budget)

    return Reader(blocks)


def _joined(chunks: list[Any], shape: tuple[int, int], dtype: np.dtype, unmask: bool) -> Any:
    shapes = [chunk.shape for chunk in chunks]
    if any(own[:-1] != shape[:1] for own in shapes) or sum(own[1] for own in shapes) != shape[1]:
        raise InputError(
            f"the Dask array declares a row of chunks of shape {shape} but computes {shapes}; "
            "correct its chunks= argument"
        )
    if any(working_dtype(chunk.dtype).kind == "c" != dtype.kind for chunk in chunks):
        raise InputError("the Dask array declares a real dtype but is complex; correct its dtype=")
    sparse = any(map(is_sparse, chunks))
    if sparse or unmask:
        chunks = [np.where(c.mask, np.nan, c.data) if np.ma.is_masked(c) else c for c in chunks]
    if sparse:
        parts = [as_csr(chunk) if is_sparse(chunk) else sp.csr_array(chunk) for chunk in chunks]
        return CsrRows.of(parts[0] if len(parts) == 1 else sp.hstack(parts, format="csr"), 0, shape[0])
    return chunks[0] if len(chunks) == 1 else _Strip(chunks, shape)


@dataclass(frozen=True)
class _Strip:
    """Chunks of one row of chunks, joined only a slab at a time."""

    chunks: list[Any]
    shape: tuple[int, int]

    def __getitem__(self, rows: slice) -> np.ndarray:
        parts = [chunk[rows] for chunk in self.chunks]
        return np.ma.hstack(parts) if any(map(np.ma.isMaskedArray, parts)) else np.hstack(parts)
