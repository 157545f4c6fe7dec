"""A source made from another, whose blocks it changes as they are read."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._base.errors import EntryError
from ..._storage.location import Location
from ..base import ReadBudget, Source


class Wrapped(Source):
    """`choice` says which rows or columns are taken. A sparse source's `nnz` becomes an upper bound."""

    def __init__(self, inner: Source, shape: tuple[int, int], choice: np.ndarray) -> None:
        super().__init__(inner.name, shape, inner.dtype, inner.sparse, inner.nnz)
        self.inner, self._digest = inner, hashlib.sha256(choice.tobytes() + str(shape).encode()).hexdigest()
        self.shipped, self.graph_backed = inner.shipped, inner.graph_backed
        self.cacheable, self.passes_spent = not inner.graph_backed, inner.passes_spent
        self.origin = inner.origin and inner.origin + self._digest
        # What is sent to the workers, or computed there by Dask, takes its full size first.
        least = 1.0 if inner.shipped or inner.graph_backed else 0.0
        growth = shape[0] * shape[1] / (inner.shape[0] * inner.shape[1])
        self._ratio = 1.0 if inner.sparse else max(least, growth)

    @property
    def nbytes(self) -> int:
        return int(self.inner.nbytes * self._ratio)

    def most_entries(self, rows: int) -> int:
        full = rows * self.shape[1]
        return min(full, self.inner.most_entries(rows)) if self.sparse else full

    def graph(self) -> Mapping[Any, Any]:
        return self.inner.graph()

    def locations(self) -> list[Location]:
        return self.inner.locations()

    def footprint(self, budget: ReadBudget) -> int:
        return 2 * self.inner.footprint(budget)

    def most_tasks(self, budget: ReadBudget) -> int:
        return self.inner.most_tasks(budget)

    def amplification(self, budget: ReadBudget, tasks: int) -> float:
        return self.inner.amplification(budget, tasks) / self._ratio

    def fingerprint(self) -> str:
        return self.inner.fingerprint() + self._digest


def partly_missing(row: int, column: int) -> EntryError:
    return EntryError(
        f"column {column} is missing in row 0 but not in row {row}; "
        "only columns missing throughout are dropped, so fill the gaps first"
    )


def present(values: Any) -> np.ndarray:
    """The positions in a dense or sparse matrix that are not NaN."""
    return np.argwhere(~np.isnan(values if isinstance(values, np.ndarray) else values.toarray()))
