"""The transpose of any source, or its rows in another order, by reading all of it for each piece."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._kernels.prepare import take_columns, take_rows
from .._storage.location import Location
from .base import Cuts, Mapper, ReadBudget, Reader, Source, block_of, even_cuts


class _Scanning(Source):
    def __init__(self, inner: Source, shape: tuple[int, int]) -> None:
        sparse = inner.sparse and not inner.offset_rank
        super().__init__(inner.name, shape, inner.dtype, sparse, inner.nnz if sparse else None)
        self.inner, self.shipped, self.graph_backed = inner, inner.shipped, inner.graph_backed
        self.cacheable, self.passes_spent = not inner.graph_backed, inner.passes_spent

    def _height(self, budget: ReadBudget) -> int:
        return max(1, budget.slab_limit // (self.row_bytes + budget.row_overhead))

    def cuts(self, budget: ReadBudget, mapper: Mapper) -> Cuts:
        return even_cuts(self.shape[0], self._height(budget), self.row_bytes + budget.row_overhead)

    def inputs(self, start: int, stop: int) -> list[Any]:
        return self.inner.inputs(0, self.inner.shape[0])

    def graph(self) -> Mapping[Any, Any]:
        return self.inner.graph()

    def locations(self) -> list[Location]:
        return self.inner.locations()

    def parts(self) -> Sequence[Source]:
        return (self.inner,)

    def footprint(self, budget: ReadBudget) -> int:
        whole = self.inner.nbytes * self.graph_backed
        return self.inner.footprint(budget) + 3 * min(budget.slab_limit, self.nbytes) + whole

    def most_tasks(self, budget: ReadBudget) -> int:
        """Where the input is an argument, each task would hold all of it."""
        return 1 if self.shipped or self.graph_backed else -(-self.shape[0] // self._height(budget))

    def amplification(self, budget: ReadBudget, tasks: int) -> float:
        read = self.inner.nbytes * self.inner.amplification(budget, 1)
        return -(-self.shape[0] // self._height(budget)) * read / self.nbytes

    def fingerprint(self) -> str:
        return self.inner.fingerprint() + type(self).__name__


class Reordered(_Scanning):
    """Row i is the inner row `order[i]`. The inner fingerprint has to tell the order."""

    def __init__(self, inner: Source, order: np.ndarray) -> None:
        super().__init__(inner, inner.shape)
        self._order = order

    def opener(self, budget: ReadBudget) -> Callable[..., Reader]:
        return partial(_reordered, self.inner.opener(budget), self._order, self.sparse, self._height(budget))

    def transposed(self) -> Source:
        return Turned(self)


class Turned(_Scanning):
    def __init__(self, inner: Source) -> None:
        super().__init__(inner, inner.shape[::-1])

    def opener(self, budget: ReadBudget) -> Callable[..., Reader]:
        return partial(_turned, self.inner.opener(budget), self.shape[1], self.sparse, budget, self.row_bytes)

    def transposed(self) -> Source:
        return self.inner


def _reordered(
    opener: Callable[..., Reader], order: np.ndarray, sparse: bool, height: int, *inputs: Any
) -> Reader:
    def blocks(start: int, stop: int, reuse: bool) -> Iterator[Any]:
        for first in range(start, stop, height):
            wanted, places = np.unique(order[first : min(first + height, stop)], return_inverse=True)
            parts = []
            with closing(opener(*inputs)) as inner:
                for block in inner.blocks(int(wanted[0]), int(wanted[-1]) + 1, True):
                    low, high = np.searchsorted(wanted, [block.start, block.start + block.shape[0]])
                    rows: Any = take_rows(block, wanted[low:high] - block.start, 0)
                    parts.append(rows.matrix() if sparse else rows.dense())
            yield block_of(first, (sp.vstack(parts, format="csr") if sparse else np.vstack(parts))[places])

    return Reader(blocks)


def _turned(
    opener: Callable[..., Reader], rows: int, sparse: bool, budget: ReadBudget, row_bytes: int, *inputs: Any
) -> Reader:
    def blocks(start: int, stop: int, reuse: bool) -> Iterator[Any]:
        height, slab = max(1, budget.slab_limit // row_bytes), budget.dense_slab_rows(row_bytes)
        for first in range(start, stop, height):
            wanted = np.arange(first, min(first + height, stop))
            with closing(opener(*inputs)) as inner:
                taken: Any = (take_columns(block, wanted) for block in inner.blocks(0, rows, True))
                parts = [block.matrix() if sparse else block.dense() for block in taken]
            if sparse:
                yield block_of(first, sp.vstack(parts, format="csr").T.tocsr())
                continue
            for i in range(0, len(wanted), slab):
                columns = np.vstack([part[:, i : i + slab] for part in parts])
                yield block_of(first + i, np.ascontiguousarray(columns.T))

    return Reader(blocks)
