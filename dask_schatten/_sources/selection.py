"""Deciding which columns of an input are used: those the user chose, or those an earlier result used."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
from dask.task_spec import Task

from .._base.errors import EntryError, InputError
from .alleles import CountOther, has_alleles, swapped_alleles, variant_positions
from .base import DENSE_SLAB_BYTES, ReadBudget, Reader, Source, check_room
from .choices import Axis
from .labels import Labels, positions
from .recipe import Recipe
from .request import Earlier, Opened
from .steps.pick import Pick
from .steps.spread import Spread
from .steps.step import Stepped

_COLUMN_BYTES = 32  # of the masks and indices that choosing takes


def select(opened: Opened, recipe: Recipe) -> Source:
    """The input at its full width, with zeros in the columns that are left out."""
    if not recipe.chooses_columns:
        return _described(opened.whole(), opened, recipe)
    _check_width(opened)
    chosen = None if recipe.columns is None else _mask(recipe.columns, opened)
    kept = np.ones(opened.width, bool) if chosen is None else chosen.copy()
    if not kept.any():
        raise InputError("columns selects nothing; keep at least one column")
    source, names = opened.holding(np.flatnonzero(kept))
    missing = np.flatnonzero(np.isnan(_first_row(source)) & kept[names]) if recipe.drop_missing else names[:0]
    kept[names[missing]] = False
    if not kept.any():
        raise InputError(f"row 0 of {source.name} is missing throughout; drop that row first")
    if not kept.all():
        narrow = Stepped(source, Pick(np.flatnonzero(kept[names]), missing, names))
        source = Stepped(narrow, Spread(np.flatnonzero(kept), len(kept)))
        source.kept = kept
    return _described(source, opened, replace(recipe, columns=chosen))


def _check_width(opened: Opened) -> None:
    check_room(opened.width * _COLUMN_BYTES, f"a choice among {opened.width:,} columns")


def _first_row(source: Source) -> np.ndarray:
    budget, key = ReadBudget(DENSE_SLAB_BYTES, 2**28, 0, 1), "schatten-first-row"
    task = Task(key, _read_first_row, source.opener(budget), *source.inputs(0, 1))
    if not source.graph_backed:
        return np.asarray(task())
    from dask.delayed import Delayed

    return np.asarray(Delayed(key, {**source.graph(), key: task}).compute())


def _read_first_row(opener: Callable[..., Reader], *inputs: Any) -> np.ndarray:
    with closing(opener(*inputs)) as reader:
        return next(next(reader.blocks(0, 1, False)).tiles())[0]


def _described(source: Source, opened: Opened, recipe: Recipe) -> Source:
    source = copy.copy(source)  # it may be the caller's, from `open_matrix`
    source.labels, source.zero_is_missing = opened.labels, opened.zero_is_missing
    source.annotation, source.row_annotation = opened.annotation, opened.row_annotation
    source.recipe = replace(recipe, layer=opened.layer, sample_dim=opened.sample_dim)
    return source


@contextmanager
def named_entries(given: Source) -> Iterator[None]:
    """Adds what only the driver knows of the input, such as its labels, to an error about one entry."""
    try:
        yield
    except EntryError as error:
        (cause, _, remedy), given = str(error).partition("; "), given.as_read or given
        if given.has_steps():  # the place may be one in their input
            raise
        if given.zero_is_missing and ("NaN" in cause or "missing" in cause):
            remedy = (
                "the array's fill value is 0, so its zeros are taken as missing: if they are data, write it "
                f"without one (fill_value=None in Zarr v2, and no _FillValue); otherwise {remedy}"
            )
        row, column = error.place
        if given.labels is not None:
            with suppress(Exception):  # labels that cannot be read must not hide the cause
                cause += f" ({given.labels.describe(column, row)})"
        with suppress(IndexError):
            cause += f", in {file}" if (file := given.whereabouts(row, column)) else ""
        raise InputError(f"{cause}; {remedy}") from None


def aligned(given: Source | Opened, recipe: Recipe, earlier: Earlier) -> tuple[Source, np.ndarray]:
    """The columns that the earlier matrix kept, and which of its columns each of them is."""
    opened = reopened(given) if isinstance(given, Source) else given
    used = np.arange(earlier.width) if earlier.kept is None else np.flatnonzero(earlier.kept)
    where, same_matrix = _matched(opened, earlier, used), earlier.rows is not None
    if same_matrix and isinstance(given, Source) and recipe.columns is not None:
        # The caller's own choice of columns is the matrix, with zeros in the others.
        opened, used = (
            replace(opened, matrix=given),
            np.union1d(used, np.flatnonzero(where >= 0)),
        )
    if earlier.labels is not None and (lacking := used[where[used] < 0]).size:
        raise InputError(
            f"the new data lacks {len(lacking)} of A's columns, such as "
            f"{earlier.labels.describe(lacking[0])}; give the same columns"
        )
    if same_matrix:  # it may be transposed, and rows can only be read in their order
        used = used[np.argsort(where[used])]
    where = where[used]
    whole = np.array_equal(where, np.arange(opened.width))
    if not whole or (source := opened.whole()).kept is not None:
        source, names = opened.holding(np.sort(where))
        source = Stepped(source, Pick(np.searchsorted(names, where), where[:0], names))
    if earlier.labels and opened.labels and has_alleles(earlier.labels) and has_alleles(opened.labels):
        # The zeros of a column that the caller left out are no counts.
        real = given.kept[where] if isinstance(given, Source) and given.kept is not None else slice(None)
        swapped = np.zeros(len(used), bool)
        swapped[real] = swapped_alleles(earlier.labels, opened.labels, used[real], where[real])
        source = Stepped(source, CountOther(swapped)) if swapped.any() else source
    return _described(source, opened, recipe), used


def _matched(opened: Opened, earlier: Earlier, needed: np.ndarray) -> np.ndarray:
    """For each column of the earlier matrix, where it is in the input, or −1."""
    _check_width(opened)
    same_matrix, same_width = earlier.rows is not None, opened.width == earlier.width
    if earlier.labels is not None and opened.labels is not None:
        if has_alleles(earlier.labels) and has_alleles(opened.labels):
            return variant_positions(earlier.labels, opened.labels, needed)
        if same_matrix and same_width:
            return _perhaps_renamed(earlier.labels, opened.labels, opened.width)
        return positions(earlier.labels, opened.labels, "the new data")
    if not same_width:
        remedy = "the matrix that the result was made from" if same_matrix else "the same columns"
        raise InputError(f"the rows have {opened.width} columns but A had {earlier.width}; give {remedy}")
    return np.arange(opened.width)


def _perhaps_renamed(before: Labels, now: Labels, width: int) -> np.ndarray:
    """The same matrix may have other labels by now. It is matched by position unless they show a column moved."""
    in_place = np.arange(width)
    with suppress(InputError):
        where = positions(before, now, "the matrix")
        if where.min() >= 0 or ((where >= 0) & (where != in_place)).any():
            return where
    warnings.warn(
        "the matrix's columns are not labelled as the result's are, so matching is by position",
        UserWarning,
        stacklevel=2,
    )
    return in_place


def reopened(source: Source) -> Opened:
    """What `select` made, ready to be chosen from again."""

    def holding(columns: np.ndarray | None) -> tuple[Source, np.ndarray | None]:
        if columns is None or source.kept is None:
            return source, None
        if not source.kept[columns].all():
            raise InputError(
                f"column {columns[source.kept[columns].argmin()]} is needed, but open_matrix left it out; "
                "open the matrix with that column"
            )
        return source.narrowed(), np.flatnonzero(source.kept)

    used = source.recipe
    return Opened(
        source.shape[1], holding, source.labels, None, source.zero_is_missing, used.layer, used.sample_dim
    )


def _mask(columns: Any, opened: Opened) -> np.ndarray:
    mask = np.zeros(opened.width, bool)
    mask[Axis(opened.width, opened.labels, opened.annotation).chosen(columns)] = True
    return mask
