"""What a result keeps of its matrix's steps, and how it gives them to other input."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..base import Source, unwrapped
from ..labels import Labels, positions
from ..opening import open_like, open_source
from ..recipe import Recipe
from ..request import Earlier
from .base import Change
from .building import transposed
from .chain import input_columns, needed_columns
from .choosing import SelectColumns, SelectRows
from .covariates import covariates_of
from .entries import MapBlocks
from .regression import RegressOut
from .relabel import row_axis, some_rows, some_values
from .source import Prepared, preparation_of

_OR_PREPARED = "or prepare the rows yourself and pass prepared=True"


def buried(source: Source) -> list[tuple[str, bool]]:
    """The steps inside a transpose or a stack, which no chain holds: the text of each, and whether it learns."""
    if source.turned_from is not None:
        plain = source.turned_from.kept is None and not source.turned_from.has_steps()
        return [*buried(source.turned_from), ("T" if plain else "T of that", False)]
    parts = dict.fromkeys(tuple(buried(part)) for part in source.parts())
    own = source.changes if isinstance(source, Prepared) else ()
    steps = [(str(change), bool(change.lesson())) for change in own if not isinstance(change, SelectRows)]
    return [*(step for part in parts for step in part), *steps]


def step_texts(source: Source) -> list[str]:
    made = preparation_of(source)
    return [*(text for text, _ in buried(made.raw)), *map(str, made.changes)]


@dataclass(frozen=True, eq=False)
class Steps:
    """The steps with what they learnt, and the input that the first was given."""

    changes: tuple[Change, ...]
    shape: tuple[int, int]
    labels: Labels | None  # of the columns alone
    kept: np.ndarray | None
    buried: list[tuple[str, bool]]

    @classmethod
    def of(cls, source: Source) -> Steps | None:
        made = preparation_of(source)
        inside, labels = buried(made.raw), made.raw.labels
        if not (made.changes or inside):
            return None
        if labels is not None:
            labels = labels.of_columns().settled()
        return cls(made.changes, made.raw.shape, labels, made.raw.kept, inside)

    def texts(self) -> list[str]:
        return [*(text for text, _ in self.buried), *map(str, self.changes)]

    def without_rows(self) -> Steps:
        """Enough for new rows, and nothing as long as the data."""
        return replace(self, changes=tuple(replace(change, rows={}) for change in self.changes))

    @property
    def _first(self) -> np.ndarray:
        return np.arange(self.shape[1]) if self.kept is None else np.flatnonzero(self.kept)

    def applied(
        self,
        B: Any,
        reading: Recipe,
        storage_options: Mapping[str, Any] | None,
        asked: Recipe | None,
        same_rows: bool,
    ) -> Source:
        """The columns in use of the prepared B, in the result's order. `reading` is how the input was read."""
        own: Sequence[Change] = ()
        if isinstance(B := unwrapped(B), Source) and not self._is_a_part(B):
            B, own = preparation_of(B).raw, preparation_of(B).changes
        plain = reading.layer in (None, "X") and not reading.sample_dim
        if self.buried == [("T", False)] and plain and not isinstance(B, Source):
            # Raw input is transposed as ours was, unless its shape shows that it is the right way up already.
            B, asked = open_source(B, storage_options, asked), None
            B = B if B.shape[1] == self.shape[1] != B.shape[0] else transposed(B)
        else:
            self._check_buried(B, same_rows)
        needed = np.zeros(self.shape[1], bool)
        needed[needed_columns(self._first, self.changes)[0]] = True
        earlier = Earlier(reading, self.labels, self.shape[1], needed, self.shape[0] if same_rows else None)
        raw, have = open_like(B, earlier, storage_options, asked)
        if same_rows and raw.shape[0] != self.shape[0]:
            raise InputError(
                f"the input has {raw.shape[0]} rows but had {self.shape[0]} before the result's steps; "
                "give the matrix that the result was made from"
            )
        changes = list(self._with_rows(self._merged(B, own, same_rows), raw))
        source = Prepared(raw, changes, self._first, have).in_order()
        source.recipe, source.as_read = raw.recipe, copy.copy(raw)
        source.as_read.labels = self.labels  # errors give a column's place in the result's input
        return source

    def _is_a_part(self, B: Source) -> bool:
        """Whether B has just the steps that the parts of our stack had. It needs no stack around it."""
        return buried(B) == self.buried != buried(preparation_of(B).raw)

    def _check_buried(self, B: Any, same_rows: bool) -> None:
        given, learnt = buried(B) if isinstance(B, Source) else [], any(learns for _, learns in self.buried)
        if given == self.buried and (same_rows or not learnt):
            return
        ours, theirs = (", ".join(text for text, _ in steps) or "none" for steps in (self.buried, given))
        if learnt and not same_rows:
            raise InputError(
                f"the steps {ours} came before a transpose or a stack, so what they learnt does not apply to new "
                "rows; prepare the rows yourself and pass prepared=True"
            )
        raise InputError(
            f"before its last transpose or stack the result's matrix had the steps {ours}, and this one has "
            f"{theirs}; give a Matrix with just those steps, {_OR_PREPARED}"
        )

    def _merged(self, B: Any, own: Sequence[Change], same_rows: bool) -> Iterator[Change]:
        """Our steps, each once. B's own have to be the first of them, but for those that are about its rows."""
        ours = [
            (change, columns)
            for change, columns in zip(self.changes, input_columns(self._first, self.changes), strict=False)
            if same_rows or not change.rows_only
        ]
        theirs = input_columns(self._as_ours(B), own) if own else []
        for given, given_columns in zip(own, theirs, strict=False):
            if given.rows_only and not same_rows:
                yield given
                continue
            change, columns = ours.pop(0) if ours else (None, self._first)
            if change is None or not _same(change, columns, given, given_columns, same_rows):
                raise InputError(
                    f"the matrix has the step {given} where the result has {change or 'none'}"
                    f"{', with other values' * (str(change) == str(given))}; give the raw input, {_OR_PREPARED}"
                )
            if isinstance(change, RegressOut) and isinstance(given, RegressOut):
                change = change.for_rows(given.covariates())
            elif isinstance(change, MapBlocks) and isinstance(given, MapBlocks):
                change = replace(change, function=given.function)
            yield change
        for change, _ in ours:
            yield change if same_rows else replace(change, rows={})

    def _as_ours(self, B: Source) -> np.ndarray:
        """The place in our input of each column that B uses, or −1."""
        places = np.where(np.arange(B.shape[1]) < self.shape[1], np.arange(B.shape[1]), -1)
        if self.labels is not None and B.labels is not None:
            with suppress(InputError):  # `open_like` has accepted them, so it matched them by position
                places = positions(B.labels, self.labels, "the result")
        return places if B.kept is None else places[B.kept]

    def _with_rows(self, changes: Iterator[Change], raw: Source) -> Iterator[Change]:
        """With the covariates of the new rows, or an error for a step that cannot be repeated."""
        rows = copy.copy(raw)
        for change in changes:
            if isinstance(change, MapBlocks) and change.function is None:
                raise InputError(
                    f"a stored result does not hold the function of {change}; give a Matrix with the steps up to "
                    f"that one, {_OR_PREPARED}"
                )
            if isinstance(change, SelectRows):
                index = change.rows["index"]
                rows.shape, rows.labels = (
                    (len(index), rows.shape[1]),
                    rows.labels and some_rows(rows.labels, index),
                )
                rows.row_annotation = some_values(rows.row_annotation, index)
            if isinstance(change, RegressOut) and not change.rows:
                try:
                    if None in change.names:
                        raise InputError("they were given as values")
                    covariates = [one for name in change.names for one in covariates_of(name, row_axis(rows))]
                except InputError as error:
                    raise InputError(
                        f"the new rows lack the covariates of {change}, as {str(error).partition('; ')[0]}; give "
                        f"a Matrix with the steps up to that one and its own covariates, {_OR_PREPARED}"
                    ) from None
                change = change.for_rows(covariates)
            yield change


def _same(
    ours: Change, columns: np.ndarray, theirs: Change, their_columns: np.ndarray, same_rows: bool
) -> bool:
    """Whether two steps do the same to the columns that both are given."""
    if type(ours) is not type(theirs):
        return False
    if same_rows and not all(np.array_equal(values, theirs.rows[name]) for name, values in ours.rows.items()):
        return False
    if isinstance(ours, RegressOut):
        assert isinstance(theirs, RegressOut)
        return all(None in pair or pair[0] == pair[1] for pair in zip(ours.names, theirs.names, strict=False))
    _, here, there = np.intersect1d(columns, their_columns, return_indices=True)
    if isinstance(ours, SelectColumns):
        return bool(np.array_equal(ours.columns["place"][here] < 0, theirs.columns["place"][there] < 0))
    alike = (
        np.allclose(values[here], theirs.columns[name][there], 1e-6, 0)
        for name, values in ours.columns.items()
    )
    return ours.options == theirs.options and all(alike)
