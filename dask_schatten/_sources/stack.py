"""[A S]: a matrix with a few dense columns beside it, such as a factor Y, joined row by row on the workers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base.errors import InputError
from .._kernels.blocks import Block, DenseBlock, SparseBlock, checked_squared_norm
from .._storage.location import Location
from .base import Cuts, Mapper, ReadBudget, Reader, Source


class SideBySide(Source):
    """[A, S·diag(weights)] in double precision. With `divide`, S has one more column, which divides A's rows.

    One half may be data in the driver's memory and the other a Dask graph, so it ships its own data, with `put`.
    """

    cacheable = False

    def __init__(
        self, main: Source, side: Source, weights: np.ndarray, put: Callable[..., Any], divide: bool = False
    ) -> None:
        m, n = main.shape
        dtype = np.result_type(main.dtype, side.dtype, weights.dtype, np.float64)
        nnz = None if main.nnz is None else main.nnz + m * len(weights)
        super().__init__(main.name, (m, n + len(weights)), dtype, main.sparse, nnz)
        self._halves, self._weights, self._put, self._divide = (main, side), weights, put, divide
        self.graph_backed = main.graph_backed or side.graph_backed
        self.shipped_bytes = sum(half.nbytes for half in self._halves if half.shipped)

    @property
    def nbytes(self) -> int:
        return self._halves[0].nbytes  # the side is booked as the budget's row overhead

    @property
    def precision(self) -> float:
        return max(half.precision for half in self._halves)

    def most_entries(self, rows: int) -> int:
        return self._halves[0].most_entries(rows) + rows * len(self._weights)

    def cuts(self, budget: ReadBudget, mapper: Mapper) -> Cuts:
        return self._halves[0].cuts(budget, mapper)

    def opener(self, budget: ReadBudget) -> Callable[..., Reader]:
        main, side = (half.opener(budget) for half in self._halves)
        return partial(_SideBySideReader, main, side, self._weights.astype(self.dtype), self._divide)

    def inputs(self, start: int, stop: int) -> list[Any]:
        main, side = (
            [self._put(value, "rows") if half.shipped else value for value in half.inputs(start, stop)]
            for half in self._halves
        )
        return [len(main), *main, *side]

    def graph(self) -> Mapping[Any, Any]:
        return {**self._halves[0].graph(), **self._halves[1].graph()}

    def locations(self) -> list[Location]:
        return [location for half in self._halves for location in half.locations()]

    def footprint(self, budget: ReadBudget) -> int:
        main, side = self._halves
        return 2 * main.footprint(budget) + side.footprint(budget)

    def most_tasks(self, budget: ReadBudget) -> int:
        return self._halves[0].most_tasks(budget)

    def fingerprint(self) -> str:
        return "+".join(half.fingerprint() for half in self._halves)

    def transposed(self) -> Source:
        raise TypeError("a pair is made of matrices that are transposed already")


class _SideBySideReader(Reader):
    def __init__(
        self,
        main: Callable[..., Reader],
        side: Callable[..., Reader],
        weights: np.ndarray,
        divide: bool,
        count: int,
        *inputs: Any,
    ) -> None:
        self._main, self._side = main(*inputs[:count]), side(*inputs[count:])
        self._weights, self._divide = weights, divide

    def blocks(self, start: int, stop: int, reuse: bool) -> Iterator[Block]:
        side = np.vstack([_dense(block) for block in self._side.blocks(start, stop, reuse=False)])
        for block in self._main.blocks(start, stop, reuse=True):
            rows = side[block.start - start :][: block.shape[0]]
            divisors = rows[:, -1].real if self._divide else None
            yield _joined(block, rows[:, : len(self._weights)] * self._weights, divisors)

    def close(self) -> None:
        self._main.close()
        self._side.close()


def _dense(block: Block) -> np.ndarray:
    try:
        checked_squared_norm(block)
    except InputError as error:
        raise InputError(str(error).replace("the matrix", "the left factor", 1)) from None
    return block.dense()


def _joined(block: Block, side: np.ndarray, divisors: np.ndarray | None) -> Block:
    if isinstance(block, DenseBlock):
        return DenseBlock(
            block.start,
            np.hstack([block.values if divisors is None else block.values / divisors[:, None], side]),
        )
    matrix = block.astype(side.dtype).matrix()
    if divisors is not None:
        matrix.data = matrix.data / np.repeat(divisors, np.diff(matrix.indptr))
    both = sp.hstack([matrix, sp.csr_array(side)], format="csr")
    indices, indptr = both.indices.astype(np.int32, copy=False), both.indptr.astype(np.int64)
    return SparseBlock(block.start, both.data, indices, indptr, both.shape[1])
