"""Passes that measure a matrix which may have missing values, and the one that hands over its rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from .blocks import DenseBlock, Rows, SparseBlock
from .offset import OffsetBlock
from .prepare import AnyBlock, PlainBlock, as_stored, dense_slabs, row_sums, without_missing
from .reductions import Partial, Reduction, summed

MOMENTS = "count", "nonzero", "sum", "mean", "scatter"


def _plain(blocks: Iterator[AnyBlock]) -> Iterator[PlainBlock]:
    for block in blocks:
        yield from dense_slabs(block) if isinstance(block, OffsetBlock) else (block,)


def _moments(block: PlainBlock) -> Partial:
    """Of each column's values that are not missing: how many, how many are not zero, their sum, mean and scatter.

    The sums are taken about one of the column's own values, which keeps their digits, and whole numbers whole.
    """
    m, n = block.shape
    if isinstance(block, DenseBlock):
        from .compiled_dense import column_deviations, row_deviations

        values, flipped = as_stored(block.values)
        origin, count, nonzero, total, squares = (row_deviations if flipped else column_deviations)(values)
        count, nonzero = count.astype(np.int64), nonzero.astype(np.int64)
    else:
        from .compiled_rows import add_deviations

        missing = np.isnan(block.values)
        data, indices, count = (
            block.values,
            block.indices,
            m - np.bincount(block.indices[missing], minlength=n),
        )
        if missing.any():
            data, indices = data[~missing], indices[~missing]
        sums, origin = np.zeros((n, 4)), np.zeros(n)
        add_deviations(data, indices, origin, sums)
        # Squares about zero lose no digits unless a column is nearly full.
        if (full := sums[:, 0] > 0.9 * count).any():
            origin[indices] = data
            origin[~full] = 0
            add_deviations(data, indices, origin, sums := np.zeros((n, 4)))
        absent, nonzero = count - sums[:, 0], sums[:, 1].astype(np.int64)
        total, squares = sums[:, 2] - absent * origin, sums[:, 3] + absent * origin**2
    rest = total / np.maximum(count, 1)
    return {
        "count": count,
        "nonzero": nonzero,
        "sum": origin * count + total,
        "mean": origin + rest,
        "scatter": squares - total * rest,
    }


def _pooled(a: Partial, b: Partial) -> Partial:
    count, gap = a["count"] + b["count"], b["mean"] - a["mean"]
    share = b["count"] / np.maximum(count, 1)
    return {
        "count": count,
        "nonzero": a["nonzero"] + b["nonzero"],
        "sum": a["sum"] + b["sum"],
        "mean": a["mean"] + gap * share,
        "scatter": a["scatter"] + b["scatter"] + gap * share * gap * a["count"],
    }


class ColumnMoments(Reduction):
    name = "column-statistics"

    def fold(self, blocks: Iterator[AnyBlock], rows: Rows) -> tuple[Partial, None]:
        return reduce(_pooled, map(_moments, _plain(blocks))), None

    def merge(self, parts: Sequence[Partial]) -> Partial:
        return reduce(_pooled, parts)


def row_moments(block: PlainBlock) -> Partial:
    if isinstance(block, DenseBlock):
        return _moments(DenseBlock(0, block.values.T))
    m, n = block.shape
    owners = np.repeat(np.arange(m, dtype=np.int32), np.diff(block.indptr))
    return _moments(SparseBlock(0, block.values, owners, np.zeros(n + 1, np.int64), m))


def row_sizes(block: PlainBlock, power: int) -> Partial:
    return {"size": row_sums(without_missing(block), power)}


@dataclass(frozen=True)
class ByRow(Reduction):
    """Arrays with a value for each row, gathered in order."""

    measure: Callable[[PlainBlock], Partial]
    names: tuple[str, ...]  # of the arrays that it gives
    name = "row-statistics"

    def fold(self, blocks: Iterator[AnyBlock], rows: Rows) -> tuple[Partial, None]:
        found = [self.measure(block) for block in _plain(blocks)]
        joined = {name: np.concatenate([part[name] for part in found]) for name in self.names}
        return joined | {"row": np.arange(rows.start, rows.stop)}, None

    def merge(self, parts: Sequence[Partial]) -> Partial:
        return {name: np.concatenate([part[name] for part in parts]) for name in (*self.names, "row")}

    def finish(self, parts: Sequence[Partial]) -> Partial:
        merged = self.merge(parts)
        order = np.argsort(merged.pop("row"), kind="stable")
        return {name: values[order] for name, values in merged.items()}


@dataclass(frozen=True)
class Project(Reduction):
    """UᵀA, for a tall U of which `basis(start, stop)` gives rows."""

    basis: Callable[[int, int], np.ndarray]
    name = "regression"

    def fold(self, blocks: Iterator[AnyBlock], rows: Rows) -> tuple[Partial, None]:
        total: Any = 0
        for block in _plain(blocks):
            U = self.basis(block.start, block.start + block.shape[0])
            total = total + (block.astype(np.float64).matrix().T @ U).T
        return {"product": total}, None

    def merge(self, parts: Sequence[Partial]) -> Partial:
        return summed(parts, "product")


@dataclass(frozen=True)
class Collect(Reduction):
    """The rows themselves, as the panel: in SciPy's CSR if `sparse`, and otherwise dense."""

    sparse: bool
    name = "rows"

    def fold(self, blocks: Iterator[AnyBlock], rows: Rows) -> tuple[Partial, Any]:
        if not self.sparse:
            return {}, np.vstack([np.array(block.dense()) for block in blocks])
        copies = [sp.csr_array(block.matrix(), copy=True) for block in _plain(blocks)]
        stacked = sp.vstack(copies, format="csr")
        stacked.sort_indices()
        return {}, stacked
