"""Running a sequence of steps on each block as it is read."""

from __future__ import annotations

import copy
import hashlib
import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._base.errors import EntryError, InputError
from ..._kernels.arrays import Buffer, squared_norm
from ..._kernels.blocks import checked_squared_norm
from ..._kernels.prepare import (
    AnyBlock,
    dense_slabs,
    flaws,
    stored_entries,
    take_columns,
    take_rows,
    without_missing,
)
from ..base import DENSE_SLAB_BYTES, Cuts, ReadBudget
from ..steps.step import Step, Stepped
from .base import DENSE, Change, Form
from .choosing import SelectColumns, SelectRows

_Flaws = tuple[bool, bool]


def input_columns(first: np.ndarray, changes: Sequence[Change]) -> list[np.ndarray]:
    """Which of the input's columns each step is given and, last, which come out."""
    columns = [first]
    for change in changes:
        columns.append(columns[-1][change.chosen] if isinstance(change, SelectColumns) else columns[-1])
    return columns


def needed_columns(first: np.ndarray, changes: Sequence[Change]) -> list[np.ndarray]:
    """Likewise, but only those that bear on the output. Dropping the others early commutes with the steps."""
    *given, last = input_columns(first, changes)
    needed = [last]
    for change, columns in zip(changes[::-1], given[::-1], strict=True):
        needed.insert(0, columns if change.mixes else needed[0])
    return needed


def _places(wanted: np.ndarray, among: np.ndarray) -> np.ndarray:
    order = np.argsort(among, kind="stable")
    return order[np.searchsorted(among, wanted, sorter=order)]


@dataclass(frozen=True)
class _Stage:
    change: Change  # narrowed to the columns that it is given
    text: str
    dense: bool  # whether it needs dense blocks
    rows: np.ndarray | None  # for errors: the input's row for each of its output's, unless they are the same
    columns: np.ndarray  # likewise


class Chain(Step):
    """`first` lists the input's columns that the first step is given, and `have` those that the blocks hold."""

    def __init__(
        self, changes: Sequence[Change], first: np.ndarray, have: np.ndarray, form: Form, dense: bool
    ) -> None:
        """With `dense`, a sparse block with an offset is made dense at the end."""
        given, needed = input_columns(first, changes), needed_columns(first, changes)
        self._columns, self._stages, first_form = needed[0], [], form
        self._rows: np.ndarray | None = None
        self.order: np.ndarray | None = (
            None  # where each row that was asked for comes out, unless in its place
        )
        self.taken = None if np.array_equal(needed[0], have) else _places(needed[0], have)
        for i, change in enumerate(changes):
            own = change.narrowed(_places(needed[i], given[i]))
            if not np.array_equal(needed[i], needed[i + 1]):
                own.keep = _places(needed[i + 1], needed[i])  # type: ignore[assignment]
            if isinstance(change, SelectRows):
                own.rows = {"index": self._selected(change.rows["index"])}
            elif self.order is not None:
                own.rows = {name: values[np.argsort(self.order)] for name, values in change.rows.items()}
            form = change.form(form)
            self._stages.append(
                _Stage(own, f"step {i + 1}, {change},", not form.sparse, self._rows, needed[i + 1])
            )
        self.form, self.width = DENSE if dense and form.rank else form, len(needed[-1])
        self.copies = self.taken is not None or any(stage.change.keep is not None for stage in self._stages)
        self.copies_dense, self.quick = any(c.copies for c in changes), all(c.quick for c in changes)
        self.copies |= self.copies_dense and not first_form.sparse
        self.changes, self._last, self._gaps = changes, needed[-1], False
        self._buffers: list[Buffer | None] = [None] * len(changes)

    def _selected(self, index: np.ndarray) -> np.ndarray:
        """Keep these rows. The answer is their rising places among the rows that the steps see."""
        rising, order = np.unique(index if self.order is None else self.order[index], return_inverse=True)
        self.order = order if (np.diff(order) < 0).any() else None
        self._rows = rising if self._rows is None else self._rows[rising]
        return rising

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"changes": ()}  # workers need only the narrowed copies

    def token(self) -> bytes:
        digest = hashlib.sha256(self._columns.tobytes())
        for change in self.changes:
            digest.update(json.dumps([change.name, change.options]).encode())
            for values in (*change.columns.values(), *change.rows.values()):
                digest.update(values.tobytes())
        return digest.digest()

    def with_gaps(self) -> Chain:
        chain = copy.copy(self)
        chain._gaps = True
        return chain

    @property
    def expects_gaps(self) -> bool:
        return self._gaps or any(stage.change.fills for stage in self._stages)

    def reusing(self) -> Chain:
        chain = copy.copy(self)
        chain._buffers = [Buffer() for _ in self._stages]
        return chain

    def narrowed(self, columns: np.ndarray) -> Chain:
        """For blocks that hold just these columns of its output. No step may mix them."""
        chain = copy.copy(self)
        chain.taken, chain._columns = None, self._columns[columns]
        chain._last, chain.width = chain._columns, len(columns)
        chain._stages = [
            replace(stage, change=stage.change.narrowed(columns), columns=chain._last)
            for stage in self._stages
        ]
        return chain

    def shape(self, inner: tuple[int, int]) -> tuple[int, int]:
        return inner[0] if self._rows is None else len(self._rows), self.width

    def inner_rows(self, start: int, stop: int) -> tuple[int, int]:
        return (
            (start, stop) if self._rows is None else (int(self._rows[start]), int(self._rows[stop - 1]) + 1)
        )

    def cuts(self, inner: Cuts, source: Stepped, budget: ReadBudget) -> Cuts:
        return chosen_cuts(inner, self._rows, source, budget)

    def leaves(self, block: AnyBlock) -> bool:
        """Whether it would neither change nor refuse the entries of this block, whichever way up that is."""
        if any(not isinstance(stage.change, SelectColumns) for stage in self._stages):
            return False
        missing, large = flaws(block)
        return not large and (self._gaps or not missing)

    def apply(self, blocks: Iterator[Any], start: int, stop: int) -> Iterator[Any]:
        blanked = self.expects_gaps and any(stage.change.blanks for stage in self._stages)
        for block in blocks:
            block = block if self.taken is None else take_columns(block, self.taken)
            missing, large = found = flaws(block)
            gaps = missing and self.expects_gaps
            if large or missing != gaps:
                _check(block, gaps, None, self._columns)
            for made, (missing, large) in self._through(block, found, 0, gaps or blanked, gaps or blanked):
                if large or (missing and not (self._gaps and (gaps or blanked))):
                    if not (gaps or blanked):  # again, to find the step at fault, but not over `made`
                        for _ in self.reusing()._through(block, found, 0, False, True):
                            pass
                    if not np.isfinite(squared_norm(stored_entries(made).values)):
                        _check(made, self._gaps, self._rows, self._last)
                yield from (made,) if self.form.sparse else dense_slabs(made)

    def _through(
        self, block: AnyBlock, found: _Flaws | None, first: int, gaps: bool, careful: bool
    ) -> Iterator[tuple[AnyBlock, _Flaws]]:
        """The steps from number `first` on. If `careful`, each is watched for making what is not a number.

        `found` is the block's `flaws`, if they are known.
        """
        if first == len(self._stages):
            yield block, found or flaws(block)
            return
        stage = self._stages[first]
        change = copy.copy(stage.change)
        change.gaps = gaps and (self._gaps or any(later.change.fills for later in self._stages[first:]))
        change.buffer = self._buffers[first]  # type: ignore[assignment]
        for part in dense_slabs(block) if stage.dense else (block,):
            with np.errstate(all="ignore"):
                made = change.change(part)
            own = found if made is block else None
            if (
                careful
                and made is not part
                and not isinstance(change, SelectRows)
                and any(own := flaws(made))
            ):
                _blame(stage, part, made, change.blanks and change.gaps)
            if made.shape[0]:
                yield from self._through(made, own, first + 1, gaps, careful)


def chosen_cuts(inner: Cuts, rows: np.ndarray | None, source: Stepped, budget: ReadBudget) -> Cuts:
    """The cuts of a source that is made of these rising rows of its inner one, or of all."""
    edges = inner.bounds if rows is None else np.searchsorted(rows, inner.bounds)
    bounds, heights = np.unique(edges), np.diff(edges)
    if source.sparse:
        shares = heights / np.diff(inner.bounds)
        weights = np.ceil(inner.weights * shares)
        return Cuts(bounds, weights[heights > 0].astype(np.int64))
    weight = source.row_bytes + budget.row_overhead
    if source.inner.sparse:  # its pieces would be many times larger once they are dense
        bounds = np.union1d(bounds, np.arange(0, bounds[-1], max(1, budget.piece_bytes // weight)))
    return Cuts(bounds, np.diff(bounds) * weight)


def working_bytes(source: Stepped, chain: Chain, budget: ReadBudget) -> int:
    """A step holds its input, its output, and perhaps both in double precision. Some keep a buffer each."""
    inner, changes = source.inner, chain.changes
    slab = (
        budget.sparse_slab_bytes
        if inner.sparse
        else budget.dense_slab_rows(inner.row_bytes) * inner.row_bytes
    )
    slab = min(slab, inner.nbytes) + (inner.sparse and not source.sparse) * DENSE_SLAB_BYTES
    buffers = sum(change.copies or change.fills for change in changes) * (not source.sparse)
    rows = sum(values.nbytes for change in changes for values in change.rows.values())
    return inner.footprint(budget) + max(4, buffers + 3) * slab + rows


def _in_input(error: EntryError, rows: np.ndarray | None, columns: np.ndarray) -> EntryError:
    row, column = error.place
    place = f"at row {row if rows is None else rows[row]}, column {columns[column]}"
    return EntryError(re.sub(r"at row \d+, column \d+", place, str(error)))


def _check(block: AnyBlock, gaps: bool, rows: np.ndarray | None, columns: np.ndarray) -> None:
    """Steps can hide what is no datum, so their input is checked and not only their output."""
    entries = stored_entries(block)
    try:
        checked_squared_norm(without_missing(entries) if gaps else entries)
    except EntryError as error:
        raise _in_input(error, rows, columns) from None


def _blame(stage: _Stage, before: AnyBlock, after: AnyBlock, may_blank: bool) -> None:
    """An error if the step has made a NaN or an infinity."""
    values = stored_entries(after).values
    before = before if stage.change.keep is None else take_columns(before, stage.change.keep)
    more = np.count_nonzero(np.isnan(values)) > np.count_nonzero(np.isnan(stored_entries(before).values))
    if not (np.isinf(values).any() or (more and not may_blank)):
        return
    for slab in dense_slabs(after):
        first = slab.start - after.start
        old = take_rows(before, slice(first, first + slab.shape[0]), slab.start).dense()
        bad = np.isinf(slab.values) | (np.isnan(slab.values) & ~np.isnan(old) & (not may_blank))
        if bad.any():
            row, column = np.argwhere(bad)[0]
            error = EntryError(
                f"{stage.text} turns {old[row, column]:g} into {slab.values[row, column]:g} "
                f"at row {slab.start + row}, column {column}; {stage.change.remedy}".replace(" nan ", " NaN ")
            )
            raise _in_input(error, stage.rows, stage.columns)


def require_learnt(changes: Sequence[Change]) -> None:
    for change in changes:
        if change.learnt is None and change.lesson():
            raise InputError(f"{change} has not read the data yet; choose the columns before that step")
