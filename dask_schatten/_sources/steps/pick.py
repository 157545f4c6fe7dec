"""Some of a matrix's columns."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._kernels.blocks import Block, checked_squared_norm
from ..._kernels.prepare import stored_entries, take_columns
from ..base import Source
from .rows import ChosenRows, check_missing
from .step import Step, Stepped


@dataclass(frozen=True)
class Pick(Step):
    columns: np.ndarray  # in the order wanted; only a rising one can be transposed
    missing: np.ndarray  # columns that must be NaN in every row
    names: np.ndarray  # for errors: what the user calls each column of the inner source
    gaps: bool = False

    copies = True

    def apply(self, blocks: Iterator[Block], start: int, stop: int) -> Iterator[Block]:
        for block in blocks:
            if len(self.missing):
                check_missing(block.matrix()[:, self.missing], block.start, self.names[self.missing])
            picked: Any = take_columns(block, self.columns)
            if not self.gaps:  # found later, a NaN would be reported by its place in the selection
                checked_squared_norm(stored_entries(picked), self.names[self.columns])
            yield picked

    def with_gaps(self) -> Step:
        return replace(self, gaps=True)

    def token(self) -> bytes:
        return self.columns.tobytes()

    def shape(self, inner: tuple[int, int]) -> tuple[int, int]:
        return inner[0], len(self.columns)

    def transposed(self, source: Stepped, turned: Source) -> Step:
        return ChosenRows(source, turned, self.columns, self.missing, self.names[self.missing])
