"""Steps that bring each row to one size."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._kernels.prepare import AnyBlock, row_sums, scale_columns, scale_rows, take_columns, without_missing
from ..._kernels.reductions import Partial
from ..._kernels.statistics import ByRow, ColumnMoments, row_sizes
from .base import Arrays, Change, Lesson

POWERS = {"sum": 0, "l1": 1, "l2": 2}


def _normalized(step: Change, block: Any, total: float) -> AnyBlock:
    """The sizes are those of whole rows, but only the columns that are wanted later are scaled."""
    power, known = POWERS[step.options["norm"]], without_missing(block) if step.gaps else block
    sizes = row_sums(known, power) ** (0.5 if power == 2 else 1)
    if not sizes.all():
        sizes[row_sums(known, 1) == 0] = 1
    sizes[~np.isfinite(sizes)] = np.nan
    return scale_rows(block if step.keep is None else take_columns(block, step.keep), total / sizes)


class NormalizeRows(Change):
    name = "normalize_rows"
    remedy = 'a row whose entries cancel has no sum to scale, so use norm="l1" or "l2"'

    @property
    def mixes(self) -> bool:
        return True

    def lesson(self) -> Lesson | None:
        if self.options["total"] != "median":
            return None
        sizes = partial(row_sizes, power=POWERS[self.options["norm"]])
        return Lesson(ByRow(sizes, ("size",)), self._median)

    def _median(self, found: Partial) -> Arrays:
        sizes = found["size"][found["size"] != 0] ** (0.5 if self.options["norm"] == "l2" else 1)
        return {"total": np.array([np.median(sizes) if len(sizes) else 1.0])}

    def change(self, block: Any) -> AnyBlock:
        total = self.options["total"]
        return _normalized(self, block, self.value("total")[0] if total == "median" else total)


class TfIdf(Change):
    name, remedy = "tfidf", "sublinear_tf needs counts of at least 0"

    @property
    def mixes(self) -> bool:
        return self.options["norm"] is not None

    def lesson(self) -> Lesson:
        return Lesson(ColumnMoments(), self._idf)

    def _idf(self, found: Partial) -> Arrays:
        """Without smoothing, a word that occurs nowhere counts as occurring once."""
        documents, having = (found[name] + self.options["smooth_idf"] for name in ("count", "nonzero"))
        return {"idf": np.log(np.maximum(documents, 1) / np.maximum(having, 1)) + 1}

    def change(self, block: Any) -> AnyBlock:
        if self.options["sublinear_tf"]:
            occurs = block.values != 0
            block = replace(block, values=np.log(np.where(occurs, block.values, 1)) + occurs)
        weighted = scale_columns(block, self.value("idf"))
        return _normalized(self, weighted, 1) if self.mixes else weighted
