"""The transpose of a matrix with steps, from the transpose of its input, whose blocks hold whole columns."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._kernels.arrays import Buffer
from ..._kernels.blocks import DenseBlock
from ..._kernels.prepare import dense_slabs, take_rows, turned
from ..base import Cuts, ReadBudget, Reader, Source
from ..scanned import Reordered
from ..steps.step import Step, Stepped, stepped_reader
from .chain import Chain, chosen_cuts, working_bytes


class Across(Stepped):
    """The transpose of `upright`, which is the `chain` applied to `inner`. No step may mix the columns.

    The rows of `upright` are in the order that was selected.
    """

    step: _ByColumns

    def __init__(self, upright: Source, inner: Source, chain: Chain, learnt: Callable[[], Chain]) -> None:
        """`learnt` gives the chain once its steps have learnt."""
        self._upright, self._learnt, self._nested = upright, learnt, inner.has_steps()
        columns = inner.transposed()
        wanted = np.arange(inner.shape[1]) if chain.taken is None else chain.taken
        if (np.diff(wanted) < 0).any():
            others = np.delete(np.arange(inner.shape[1]), wanted)
            columns, wanted = Reordered(columns, np.append(wanted, others)), np.arange(len(wanted))
        sparse = chain.form.sparse and columns.sparse
        super().__init__(columns, _ByColumns(chain, wanted, upright.shape[0], sparse))
        self.sparse, self.nnz = sparse, inner.nnz if sparse else None
        self.offset_rank = chain.form.rank * sparse
        if not sparse:
            least = 1.0 if columns.shipped or columns.graph_backed else 0.0
            self.growth = max(least, self.entries * self.dtype.itemsize / columns.nbytes)
        self.cacheable &= columns.cacheable or columns.sparse or not chain.quick
        self.worth_staging |= self.cacheable and 2 * len(wanted) <= columns.shape[0]

    def parts(self) -> Sequence[Source]:
        return (self._upright,)

    def scans(self, budget: ReadBudget) -> bool:
        return self.inner.scans(budget)

    def whereabouts(self, row: int, column: int) -> str | None:
        return None

    def opener(self, budget: ReadBudget) -> Callable[..., Reader]:
        step, chain = copy.copy(self.step), self._learnt()
        step.chain = chain.with_gaps() if budget.gaps else chain
        # A plain input leaves its gaps to the chain, whose errors have their places the right way up.
        gaps = step.chain.expects_gaps or not self._nested
        return partial(stepped_reader, self.inner.opener(replace(budget, gaps=gaps)), step)

    def footprint(self, budget: ReadBudget) -> int:
        return working_bytes(self, self.step.chain, budget)

    def fingerprint(self) -> str:
        return self._upright.fingerprint() + "Turned"

    def transposed(self) -> Source:
        return self._upright


class _ByColumns(Step):
    """Runs a chain on each block, which it is shown the right way up. `wanted` are the inner rows to keep."""

    def __init__(self, chain: Chain, wanted: np.ndarray, width: int, sparse: bool) -> None:
        self.chain, self._wanted, self._width, self._sparse = chain, wanted, width, sparse
        self.copies = chain.copies_dense and not sparse
        self._buffer: Buffer | None = None

    def reusing(self) -> Step:
        step = copy.copy(self)
        step.chain, step._buffer = self.chain.reusing(), Buffer()
        return step

    def token(self) -> bytes:
        return b""  # the fingerprint is that of the upright matrix

    def shape(self, inner: tuple[int, int]) -> tuple[int, int]:
        return len(self._wanted), self._width

    def inner_rows(self, start: int, stop: int) -> tuple[int, int]:
        return int(self._wanted[start]), int(self._wanted[stop - 1]) + 1

    def cuts(self, inner: Cuts, source: Stepped, budget: ReadBudget) -> Cuts:
        return chosen_cuts(inner, self._wanted, source, budget)

    def apply(self, blocks: Iterator[Any], start: int, stop: int) -> Iterator[Any]:
        for block in blocks:
            first, last = np.searchsorted(self._wanted, [block.start, block.start + block.shape[0]]).tolist()
            if first == last:
                continue
            if last - first == block.shape[0]:
                block = replace(block, start=first)
            else:
                block = take_rows(block, self._wanted[first:last] - block.start, first, self._buffer)
            for columns in (block,) if self._sparse else dense_slabs(block):
                if self.chain.leaves(columns):
                    yield columns
                    continue
                own = self.chain.narrowed(np.arange(columns.shape[0]) + columns.start)
                (made,) = own.apply(iter([turned(columns, 0)]), 0, self._width)
                made = turned(made if own.order is None else take_rows(made, own.order, 0), columns.start)
                yield made if self._sparse else DenseBlock(made.start, np.ascontiguousarray(made.dense()))
