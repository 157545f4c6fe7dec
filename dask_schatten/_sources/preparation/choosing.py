"""Steps that keep some rows or columns, or multiply them by given weights."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._kernels.blocks import DenseBlock
from ..._kernels.prepare import AnyBlock, affine, scale_columns, scale_rows, take_rows
from .base import Change, Form, rows_of


class _Linear(Change):
    real, quick = False, True

    def form(self, before: Form) -> Form:
        return before


class SelectRows(_Linear):
    """`rows["index"]` has a value for each row of the output. The chain sorts it for the workers."""

    name, rows_only, copies = "select_rows", True, True

    def __str__(self) -> str:
        return f"select({self.options['count']:,} rows)"

    def change(self, block: AnyBlock) -> AnyBlock:
        index = self.rows["index"]
        first, last = np.searchsorted(index, [block.start, block.start + block.shape[0]])
        return take_rows(block, index[first:last] - block.start, int(first), self.buffer)


class SelectColumns(_Linear):
    """`columns["place"]` says where each column goes, or is −1. The chain drops columns as early as it can."""

    name = "select_columns"

    def __str__(self) -> str:
        return f"select({len(self.chosen):,} columns)"

    @property
    def chosen(self) -> np.ndarray:
        place = self.columns["place"]
        return np.argsort(place, kind="stable")[np.count_nonzero(place < 0) :]

    def change(self, block: AnyBlock) -> AnyBlock:
        return block


class WeightRows(_Linear):
    name, rows_only = "weight_rows", True

    def __str__(self) -> str:
        return "weight(rows)"

    def form(self, before: Form) -> Form:
        return replace(before, constant=not before.rank)

    def change(self, block: AnyBlock) -> AnyBlock:
        return scale_rows(block, rows_of(self.rows["weights"], block))


class WeightColumns(_Linear):
    name, copies = "weight_columns", True

    def __str__(self) -> str:
        return "weight(columns)"

    def change(self, block: AnyBlock) -> AnyBlock:
        if isinstance(block, DenseBlock) and block.values.dtype.kind == "f":
            return affine(block, self.buffer, factors=self.columns["weights"])
        return scale_columns(block, self.columns["weights"])
