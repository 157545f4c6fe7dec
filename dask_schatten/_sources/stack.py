"""[A S]: a matrix with a few dense columns beside it, such as a factor Y, joined row by row on the workers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base.errors import InputError
from .._kernels.blocks import Block, DenseBlock, SparseBlock, checked_squared_norm
from .._kernels.offset import OffsetBlock
from .._storage.location import Location
from .base import Cuts, Mapper, ReadBudget, Reader, Source


class SideBySide(Source):
    """[A, S·diag(weights)] in double precision. With `divide`, S has one more column, which divides A's rows."""

    cacheable = False

    def __init__(self, main: Source, side: Source, weights: np.ndarray, divide: bool = False) -> None:
        m, n = main.shape
        dtype = np.result_type(main.dtype, side.dtype, weights.dtype, np.float64)
        nnz = None if main.nnz is None else main.nnz + m * len(weights)
        super().__init__(main.name, (m, n + len(weights)), dtype, main.sparse, nnz)
        self._main, self._side, self._halves = main, side, (main, side)
        self._weights, self._divide = weights, divide
        self.graph_backed = main.graph_backed or side.graph_backed
        self.offset_rank = main.offset_rank

    def parts(self) -> Sequence[Source]:
        return self._halves

    @property
    def nbytes(self) -> int:
        return self._main.nbytes  # the side is booked as the budget's row overhead

    @property
    def precision(self) -> float:
        return max(half.precision for half in self._halves)

    def most_entries(self, rows: int) -> int:
        return self._main.most_entries(rows) + rows * len(self._weights)

    def cuts(self, budget: ReadBudget, mapper: Mapper) -> Cuts:
        return self._main.cuts(budget, mapper)

    def opener(self, budget: ReadBudget) -> Callable[..., Reader]:
        main, side = (half.opener(budget) for half in self._halves)
        return partial(_reader, main, side, self._weights.astype(self.dtype), self._divide)

    def inputs(self, start: int, stop: int) -> list[Any]:
        main, side = (half.inputs(start, stop) for half in self._halves)
        return [len(main), *main, *side]

    def graph(self) -> Mapping[Any, Any]:
        return {**self._main.graph(), **self._side.graph()}

    def locations(self) -> list[Location]:
        return [location for half in self._halves for location in half.locations()]

    def footprint(self, budget: ReadBudget) -> int:
        return 2 * self._main.footprint(budget) + self._side.footprint(budget)

    def most_tasks(self, budget: ReadBudget) -> int:
        return self._main.most_tasks(budget)

    def fingerprint(self) -> str:
        return "+".join(half.fingerprint() for half in self._halves)


def _reader(
    open_main: Any, open_side: Any, weights: np.ndarray, divide: bool, count: int, *inputs: Any
) -> Reader:
    main, side = open_main(*inputs[:count]), open_side(*inputs[count:])

    def blocks(start: int, stop: int, reuse: bool) -> Iterator[Block]:
        beside = np.vstack([_dense(block) for block in side.blocks(start, stop, reuse=False)])
        for block in main.blocks(start, stop, reuse=True):
            rows = beside[block.start - start :][: block.shape[0]]
            divisors = rows[:, -1].real if divide else None
            yield _joined(block, rows[:, : len(weights)] * weights, divisors)

    return Reader(blocks, main, side)


def _dense(block: Block) -> np.ndarray:
    try:
        checked_squared_norm(block)
    except InputError as error:
        raise InputError(str(error).replace("the matrix", "the left factor", 1)) from None
    return block.dense()


def _joined(block: Block, side: np.ndarray, divisors: np.ndarray | None) -> Block:
    if isinstance(block, DenseBlock):
        values = block.values if divisors is None else block.values / divisors[:, None]
        return DenseBlock(block.start, np.hstack([values, side]))
    if isinstance(block, OffsetBlock):
        left, right = block.left.astype(side.dtype), block.right.astype(side.dtype)
        left = left if divisors is None else left / divisors[:, None]
        right = np.pad(right, [(0, 0), (0, side.shape[1])])
        return OffsetBlock(_joined_sparse(block.sparse, side, divisors), left, right)
    return _joined_sparse(block, side, divisors)


def _joined_sparse(block: SparseBlock, side: np.ndarray, divisors: np.ndarray | None) -> SparseBlock:
    matrix = block.astype(side.dtype).matrix()
    if divisors is not None:
        matrix.data = matrix.data / np.repeat(divisors, np.diff(matrix.indptr))
    return SparseBlock.of(block.start, sp.hstack([matrix, sp.csr_array(side)], format="csr"))
