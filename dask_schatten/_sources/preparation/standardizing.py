"""Steps that learn each column's mean."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._kernels.blocks import DenseBlock
from ..._kernels.prepare import AnyBlock, affine, at_entries, map_entries, scale_columns, shift_columns
from ..._kernels.reductions import Partial
from ..._kernels.statistics import ColumnMoments
from .base import DENSE, Arrays, Change, Form, Lesson


def _filled(block: Any, values: np.ndarray) -> Any:
    fills = at_entries(block, values.astype(block.values.dtype))
    return replace(block, values=np.where(np.isnan(block.values), fills, block.values))


def _means(found: Partial) -> Arrays:
    return {"mean": found["mean"]}


class Standardize(Change):
    name, quick, copies = "standardize", True, True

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
        center, scale, most = (self.options[name] for name in ("center", "scale", "max_value"))
        shifts, factors = -self.value("mean") if center else 0, 1 / self.value("spread") if scale else 1
        if isinstance(block, DenseBlock):
            block = affine(block, self.buffer, shifts, factors)
        else:
            block = shift_columns(block, np.asarray(shifts)) if center else block
            block = scale_columns(block, np.asarray(factors)) if scale else block
        if most is not None:
            block = map_entries(block, partial(np.clip, a_min=-most if center else None, a_max=most), 0)
        return block


class FillMissing(Change):
    """A column with no values at all has the mean 0."""

    name, fills, quick = "fill_missing", True, True

    def lesson(self) -> Lesson | None:
        return Lesson(ColumnMoments(), _means) if self.options["value"] == "mean" else None

    def change(self, block: Any) -> Any:
        if not self.gaps:
            return block
        value = self.options["value"]
        fills = self.value("mean") if value == "mean" else np.full(block.shape[1], value)
        return (
            affine(block, self.buffer, fills=fills)
            if isinstance(block, DenseBlock)
            else _filled(block, fills)
        )


class StandardizeGenotypes(Change):
    name, fills, quick, copies = "standardize_genotypes", True, True, True
    remedy = "it needs allele counts from 0 to 2, with NaN for a missing call"

    def lesson(self) -> Lesson:
        return Lesson(ColumnMoments(), lambda found: {"frequency": found["mean"] / 2})

    def form(self, before: Form) -> Form:
        return before.shifted() if before.sparse and not before.rank else DENSE

    def change(self, block: Any) -> AnyBlock:
        p = self.value("frequency")
        variance = 2 * p * (1 - p)
        factors = np.where(variance > 0, variance, np.inf) ** -0.5
        if isinstance(block, DenseBlock):
            return affine(block, self.buffer, -2 * p, factors, 0 if self.gaps else np.nan, (0, 2))
        if (impossible := (block.values < 0) | (block.values > 2)).any():
            return replace(block, values=np.where(impossible, np.inf, np.nan_to_num(block.values)))  # type: ignore[no-any-return]
        centred = shift_columns(_filled(block, 2 * p) if self.gaps else block, -2 * p)
        return scale_columns(centred, factors)
