"""A matrix with steps, as a source."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..base import ReadBudget, Reader, Source
from ..scanned import Reordered, Turned
from ..steps.spread import Spread
from ..steps.step import Stepped, stepped_reader
from .across import Across
from .base import Change, Form, Lesson
from .chain import Chain, require_learnt, working_bytes


class Prepared(Stepped):
    """The steps applied to `inner`. `first` and `have` are as for `Chain`. Its `nnz` is about an upper bound."""

    step: Chain
    compiles = True

    def __init__(
        self,
        inner: Source,
        changes: Sequence[Change],
        first: np.ndarray,
        have: np.ndarray,
        dense: bool = False,
    ) -> None:
        self.changes, self._first, self._have, self._dense = tuple(changes), first, have, dense
        self._form = Form(inner.sparse, inner.offset_rank, not inner.offset_rank)
        super().__init__(inner, self._chain())
        (m, n), form = self.shape, self.step.form
        self.sparse, self.offset_rank, self.nnz = form.sparse, form.rank, inner.nnz if form.sparse else None
        if not form.sparse:
            least = 1.0 if inner.shipped or inner.graph_backed else 0.0
            self.growth = max(least, m * n * self.dtype.itemsize / inner.nbytes)
        self.worth_staging = inner.worth_staging or 2 * n <= inner.shape[1]
        # Whether each column can be prepared by itself.
        self._apart = not (inner.offset_rank or any(change.mixes for change in self.changes))
        self.by_columns = inner.by_columns if self._apart else False

    def _chain(self) -> Chain:
        return Chain(self.changes, self._first, self._have, self._form, self._dense)

    def lessons(self) -> Iterator[tuple[Change, Lesson, Source]]:
        """Each step that has yet to learn, in order, with its input."""
        for i, change in enumerate(self.changes):
            if change.learnt is None and (lesson := change.lesson()):
                yield (
                    change,
                    lesson,
                    Prepared(self.inner, self.changes[:i], self._first, self._have).in_order(),
                )

    def _learnt_chain(self) -> Chain:
        require_learnt(self.changes)
        return self._chain()  # anew, with what has been learnt since

    def opener(self, budget: ReadBudget) -> Callable[..., Reader]:
        chain = self._learnt_chain().with_gaps() if budget.gaps else self._learnt_chain()
        return partial(stepped_reader, self.inner.opener(replace(budget, gaps=chain.expects_gaps)), chain)

    def footprint(self, budget: ReadBudget) -> int:
        return working_bytes(self, self.step, budget)

    def transposed(self) -> Source:
        return self.turned(self) if self.step.order is None else Turned(self)

    def turned(self, upright: Source) -> Source:
        """The transpose of `upright`, which is this matrix `in_order`."""
        return Across(upright, self.inner, self.step, self._learnt_chain) if self._apart else Turned(upright)

    def in_order(self) -> Source:
        """The steps run in the stored order of the rows, which may not be the one that was selected."""
        return self if self.step.order is None else _InOrder(self, self.step.order)


class _InOrder(Reordered):
    inner: Prepared

    def __init__(self, inner: Prepared, order: np.ndarray) -> None:
        super().__init__(inner, order)
        self.by_columns = inner.by_columns

    def fingerprint(self) -> str:
        return self.inner.fingerprint() + "Reordered"

    def transposed(self) -> Source:
        return self.inner.turned(self)


@dataclass(frozen=True)
class Preparation:
    """How a source was made: `raw` is what `open_source` gave."""

    raw: Source
    changes: tuple[Change, ...]

    @property
    def first(self) -> np.ndarray:
        return np.arange(self.raw.shape[1]) if self.raw.kept is None else np.flatnonzero(self.raw.kept)

    def source(self, kept: np.ndarray | None) -> Source:
        """The steps see only the columns in use. Those of the output go where `kept` is true, among zeros."""
        source = Prepared(self.raw.narrowed(), self.changes, self.first, self.first).in_order()
        source.as_read = self.raw
        if kept is not None and not kept.all():
            source = Stepped(source, Spread(np.flatnonzero(kept), len(kept)))
            source.kept = kept
        source.preparation, source.recipe, source.as_read = self, self.raw.recipe, self.raw
        return source


def preparation_of(source: Source) -> Preparation:
    return source.preparation or Preparation(source, ())


def _all_prepared(source: Source) -> Iterator[Prepared]:
    """Wherever they are inside a source, the innermost first."""
    for part in source.parts():
        yield from _all_prepared(part)
    if isinstance(source, Prepared):
        yield source


def lessons(source: Source) -> Iterator[tuple[Change, Lesson, Source]]:
    """Every step inside a source that has yet to learn, after those that it depends on, and with its input."""
    seen: set[Change] = set()
    for prepared in _all_prepared(source):
        for change, lesson, before in prepared.lessons():
            if change not in seen:
                seen.add(change)
                yield change, lesson, before


def checked(source: Source, dense: bool = False) -> Source:
    """The same matrix, whose reading refuses what is no datum. With `dense`, none of its blocks has an offset."""
    if isinstance(source, Prepared) and not (dense and source.offset_rank):
        return source
    every = np.arange(source.shape[1])
    return Prepared(source, (), every, every, dense)
