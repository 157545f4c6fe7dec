"""Adding steps to a source. Each function checks its arguments against the metadata, and reads no values."""

from __future__ import annotations

import copy
import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.arguments import flag, whole_number
from ..._base.errors import InputError
from ..alleles import no_longer_counts
from ..base import Source
from ..choices import Axis
from ..formats.array_like import as_array
from . import relabel
from .base import Change
from .choosing import SelectColumns, SelectRows, WeightColumns, WeightRows
from .covariates import covariates_of
from .entries import Clip, MapBlocks
from .normalizing import POWERS, NormalizeRows, TfIdf
from .regression import RegressOut
from .source import preparation_of
from .standardizing import FillMissing, Standardize


def extended(source: Source, change: Change, kept: np.ndarray | None = None) -> Source:
    """`source` and then this step, with the same labels."""
    if change.real and source.dtype.kind == "c":
        raise InputError(f"{change} needs real numbers, but the matrix is complex; use map_blocks")
    before = preparation_of(source)
    made = replace(before, changes=(*before.changes, change)).source(source.kept if kept is None else kept)
    made.labels, made.annotation, made.row_annotation = (
        source.labels,
        source.annotation,
        source.row_annotation,
    )
    if not (isinstance(change, SelectRows | SelectColumns) or change.options.get("value") == "mean"):
        made.labels = no_longer_counts(made.labels, change.name)
    return made


def _number(name: str, value: Any, words: Sequence[str] = (), positive: bool = False) -> Any:
    if isinstance(value, str) and value in words:
        return value
    real = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if not real or (positive and value <= 0):
        others = "".join(f", or {word!r}" for word in words)
        raise InputError(f"{name} is {value!r}; give a finite number{' above 0' * positive}{others}")
    return float(value)


def _norm(norm: Any, allowed: Sequence[str | None]) -> Any:
    if not isinstance(norm, str | None) or norm not in allowed:
        raise InputError(f"norm is {norm!r}; give one of {', '.join(map(repr, allowed))}")
    return norm


def select(source: Source, rows: Any, columns: Any) -> Source:
    if rows is None and columns is None:
        raise InputError("select was given nothing to keep; give rows or columns")
    if rows is not None:
        index = _chosen(relabel.row_axis(source), rows)
        source = extended(source, SelectRows({"count": len(index)}, rows={"index": index}))
        source.labels = source.labels and relabel.some_rows(source.labels, index)
        source.row_annotation = relabel.some_values(source.row_annotation, index)
    if columns is not None:
        index = _chosen(relabel.column_axis(source), columns)
        kept = np.ones(source.shape[1], bool) if source.kept is None else source.kept
        if not kept[index].any():
            raise InputError("columns selects only what open_matrix left out; keep at least one other column")
        place = np.full(len(kept), -1)
        place[index[kept[index]]] = np.arange(np.count_nonzero(kept[index]))
        source = extended(source, SelectColumns(columns={"place": place[kept]}), kept[index])
        source.labels = source.labels and relabel.some_columns(source.labels, index)
        source.annotation = relabel.some_values(source.annotation, index)
    return source


def _chosen(axis: Axis, choice: Any) -> np.ndarray:
    if not len(index := axis.chosen(choice)):
        raise InputError(f"{axis.noun}s selects nothing; keep at least one {axis.noun}")
    return index


def weight(source: Source, rows: Any, columns: Any) -> Source:
    if rows is None and columns is None:
        raise InputError("weight was given no weights; give rows or columns")
    if rows is not None:
        source = extended(
            source, WeightRows(rows={"weights": _weights(relabel.row_axis(source), rows, None)})
        )
    if columns is not None:
        weights = _weights(relabel.column_axis(source), columns, source.kept)
        source = extended(source, WeightColumns(columns={"weights": weights}))
    return source


def _weights(axis: Axis, given: Any, kept: np.ndarray | None) -> np.ndarray:
    array = np.asanyarray(as_array(axis.named_values(given) if isinstance(given, str) else given))
    if array.dtype.kind not in "biuf":
        raise InputError(f"the weights of the {axis.noun}s are {array.dtype}; give real numbers")
    weights = axis.values(np.ma.filled(array.astype(np.float64), np.nan), given, "the weight")
    if (bad := ~np.isfinite(weights) & (True if kept is None else kept)).any():
        raise InputError(
            f"the weight of {axis.noun} {bad.argmax()} is {weights[bad.argmax()]}; give a finite one"
        )
    return weights if kept is None else weights[kept]


def normalize_rows(total: Any, norm: Any) -> Change:
    return NormalizeRows(
        {"total": _number("total", total, ["median"], True), "norm": _norm(norm, list(POWERS))}
    )


def clip(least: Any, most: Any) -> Change:
    given = {"min": least, "max": most}
    bounds = {name: _number(name, value) for name, value in given.items() if value is not None}
    if not bounds or bounds.get("min", -math.inf) > bounds.get("max", math.inf):
        raise InputError(f"clip has min={least!r} and max={most!r}; give one, or both with min at most max")
    return Clip(bounds)


def tfidf(norm: Any, **flags: Any) -> Change:
    return TfIdf(
        {"norm": _norm(norm, ["l2", "l1", None]), **{name: flag(name, on) for name, on in flags.items()}}
    )


def standardize(center: Any, scale: Any, ddof: Any, max_value: Any) -> Change:
    most = None if max_value is None else _number("max_value", max_value, positive=True)
    options = {"center": flag("center", center), "scale": flag("scale", scale)}
    return Standardize(options | {"ddof": whole_number("ddof", ddof, 0), "max_value": most})


def regress_out(source: Source, covariates: Any) -> Change:
    return RegressOut.of(covariates_of(covariates, relabel.row_axis(source)))


def fill_missing(value: Any) -> Change:
    return FillMissing({"value": _number("value", value, ["mean"])})


def map_blocks(function: Callable[[Any], Any]) -> Change:
    if not callable(function):
        raise InputError(f"function is a {type(function).__name__}; give a function of a block of rows")
    return MapBlocks(
        {"function": str(getattr(function, "__name__", type(function).__name__))}, function=function
    )


def transposed(source: Source) -> Source:
    """It begins a new chain: the earlier steps are inside it."""
    if source.turned_from is not None:
        return source.turned_from
    turned = copy.copy(source.transposed())
    turned.labels = source.labels and relabel.transposed(source.labels, source.shape[0])
    turned.annotation, turned.row_annotation = source.row_annotation, source.annotation
    turned.recipe = replace(source.recipe, columns=None, drop_missing=False)
    turned.preparation = turned.as_read = turned.kept = None
    turned.turned_from = source
    return turned
