"""What a step is, and the source that applies one."""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..._kernels.blocks import Block
from ..._storage.location import Location
from ..base import Cuts, Mapper, ReadBudget, Reader, Source


class Step(ABC):
    """A small value, sent with every task, that changes blocks. By default it keeps the shape and the rows."""

    # Whether its blocks share no memory with those it is given, whose buffers can then be reused.
    copies = False

    @abstractmethod
    def apply(self, blocks: Iterator[Block], start: int, stop: int) -> Iterator[Block]:
        """Its rows start to stop, out of the blocks of `inner_rows(start, stop)`."""

    @abstractmethod
    def token(self) -> bytes:
        """Tells it from any other step in a fingerprint. Work folders depend on it."""

    def transposed(self, source: Stepped, turned: Source) -> Step:
        """The step that does the same to `turned`, the transpose of `source.inner`."""
        raise TypeError(f"{type(self).__name__} cannot be transposed")

    def with_gaps(self) -> Step:
        """The same step, letting missing values through."""
        return self

    def reusing(self) -> Step:
        """The same step for one reader, where each block may overwrite the one before."""
        return self

    def shape(self, inner: tuple[int, int]) -> tuple[int, int]:
        return inner

    def inner_rows(self, start: int, stop: int) -> tuple[int, int]:
        return start, stop

    def cuts(self, inner: Cuts, source: Stepped, budget: ReadBudget) -> Cuts:
        overhead = np.diff(inner.bounds) * budget.row_overhead
        return Cuts(
            inner.bounds, np.ceil((inner.weights - overhead) * source.growth).astype(np.int64) + overhead
        )


class Stepped(Source):
    """Another source with a step applied. A sparse source's `nnz` becomes an upper bound."""

    def __init__(self, inner: Source, step: Step) -> None:
        m, n = step.shape(inner.shape)
        super().__init__(inner.name, (m, n), inner.dtype, inner.sparse, inner.nnz)
        self.inner, self.step = inner, step
        self._digest = hashlib.sha256(step.token() + str(self.shape).encode()).hexdigest()
        self.shipped, self.graph_backed = inner.shipped, inner.graph_backed
        self.cacheable, self.passes_spent = not inner.graph_backed, inner.passes_spent
        self.by_columns = inner.by_columns
        self.offset_rank, self.worth_staging = inner.offset_rank, inner.worth_staging
        self.origin = inner.origin and inner.origin + self._digest
        # What is sent to the workers, or computed there by Dask, takes its full size first.
        least = 1.0 if inner.shipped or inner.graph_backed else 0.0
        self.growth = 1.0 if inner.sparse else max(least, m * n / inner.entries)

    @property
    def nbytes(self) -> int:
        return int(self.inner.nbytes * self.growth)

    def most_entries(self, rows: int) -> int:
        full = rows * self.shape[1]
        return min(full, self.inner.most_entries(rows)) if self.sparse else full

    def narrowed(self) -> Source:
        return self if self.kept is None else self.inner

    def parts(self) -> Sequence[Source]:
        return (self.inner,)

    def whereabouts(self, row: int, column: int) -> str | None:
        first, last = self.step.inner_rows(row, row + 1)
        return self.inner.whereabouts(first, column) if last == first + 1 else None

    def cuts(self, budget: ReadBudget, mapper: Mapper) -> Cuts:
        return self.step.cuts(self.inner.cuts(budget, mapper), self, budget)

    def opener(self, budget: ReadBudget) -> Callable[..., Reader]:
        step = self.step.with_gaps() if budget.gaps else self.step
        return partial(stepped_reader, self.inner.opener(budget), step)

    def inputs(self, start: int, stop: int) -> list[Any]:
        return self.inner.inputs(*self.step.inner_rows(start, stop))

    def graph(self) -> Mapping[Any, Any]:
        return self.inner.graph()

    def locations(self) -> list[Location]:
        return self.inner.locations()

    def footprint(self, budget: ReadBudget) -> int:
        return 2 * self.inner.footprint(budget)

    def most_tasks(self, budget: ReadBudget) -> int:
        return self.inner.most_tasks(budget)

    def amplification(self, budget: ReadBudget, tasks: int) -> float:
        return self.inner.amplification(budget, tasks) / self.growth

    def fingerprint(self) -> str:
        return self.inner.fingerprint() + self._digest

    def transposed(self) -> Source:
        turned = self.inner.transposed()
        return Stepped(turned, self.step.transposed(self, turned))


def stepped_reader(opener: Callable[..., Reader], step: Step, *inputs: Any) -> Reader:
    inner, reusing = opener(*inputs), step.reusing()

    def blocks(start: int, stop: int, reuse: bool) -> Iterator[Block]:
        first, last = step.inner_rows(start, stop)
        return (reusing if reuse else step).apply(
            inner.blocks(first, last, reuse or step.copies) if first < last else iter(()), start, stop
        )

    return Reader(blocks, inner)
