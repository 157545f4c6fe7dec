"""Steps that learn each column's mean."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._kernels.prepare import AnyBlock, at_entries, map_entries, scale_columns, shift_columns
from ..._kernels.reductions import Partial
from ..._kernels.statistics import ColumnMoments
from .base import DENSE, Arrays, Change, Form, Lesson


def _filled(block: Any, values: np.ndarray) -> Any:
    fills = at_entries(block, values.astype(block.values.dtype))
    return replace(block, values=np.where(np.isnan(block.values), fills, block.values))


def _means(found: Partial) -> Arrays:
    return {"mean": found["mean"]}


class Standardize(Change):
    name = "standardize"

    def lesson(self) -> Lesson | None:
        return (
            Lesson(ColumnMoments(), self._scores) if self.options["center"] or self.options["scale"] else None
        )

    def _scores(self, found: Partial) -> Arrays:
        freedom = found["count"] - self.options["ddof"]
        spread = np.sqrt(found["scatter"].clip(min=0) / np.maximum(freedom, 1))
        constant = (freedom < 1) | (spread <= 4 * np.finfo(float).eps * np.abs(found["mean"]))
        return {"mean": found["mean"], "spread": np.where(constant, 1.0, spread)}

    def form(self, before: Form) -> Form:
        most = self.options["max_value"]
        if not before.sparse or (most is not None and not before.constant):
            return DENSE
        return before.shifted() if self.options["center"] else before

    def change(self, block: AnyBlock) -> AnyBlock:
        center, most = self.options["center"], self.options["max_value"]
        if center:
            block = shift_columns(block, -self.value("mean"))
        if self.options["scale"]:
            block = scale_columns(block, 1 / self.value("spread"))
        if most is not None:
            block = map_entries(block, partial(np.clip, a_min=-most if center else None, a_max=most), 0)
        return block


class FillMissing(Change):
    """A column with no values at all has the mean 0."""

    name, fills = "fill_missing", True

    def lesson(self) -> Lesson | None:
        return Lesson(ColumnMoments(), _means) if self.options["value"] == "mean" else None

    def change(self, block: Any) -> Any:
        if not self.gaps:
            return block
        value = self.options["value"]
        return _filled(block, self.value("mean") if value == "mean" else np.full(block.shape[1], value))


class StandardizeGenotypes(Change):
    name, fills = "standardize_genotypes", True
    remedy = "it needs allele counts from 0 to 2, with NaN for a missing call"

    def lesson(self) -> Lesson:
        return Lesson(ColumnMoments(), lambda found: {"frequency": found["mean"] / 2})

    def form(self, before: Form) -> Form:
        return before.shifted() if before.sparse and not before.rank else DENSE

    def change(self, block: Any) -> AnyBlock:
        p = self.value("frequency")
        if (impossible := (block.values < 0) | (block.values > 2)).any():
            return replace(block, values=np.where(impossible, np.inf, np.nan_to_num(block.values)))  # type: ignore[no-any-return]
        variance = 2 * p * (1 - p)
        centred = shift_columns(_filled(block, 2 * p) if self.gaps else block, -2 * p)
        return scale_columns(centred, np.where(variance > 0, variance, np.inf) ** -0.5)
