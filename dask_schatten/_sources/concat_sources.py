"""The two sources that are made of others: one above the other, and side by side."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from .._storage.location import Location
from .._storage.overlap import in_threads
from .base import DENSE_SLAB_BYTES, Cuts, Mapper, ReadBudget, Reader, Source
from .concat_blocks import Form
from .concat_reading import Opener, blamed, overlaps, span_of, tall_reader, wide_reader

_MOST_OPEN = 32  # files of one task; enough for a file for each chromosome
_LEAST_SHARE = 2**20


@dataclass(frozen=True, eq=False)
class Part:
    name: str
    source: Source
    # Along the axis that the parts share: its own index for each of the stack's, or −1. None if they are the same.
    places: np.ndarray | None

    @property
    def in_order(self) -> bool:
        return self.places is None or bool((np.diff(self.places[self.places >= 0]) > 0).all())


class _Stack(Source):
    axis: int

    def __init__(self, name: str, parts: Sequence[Part], locate: Callable[[int, int], str]) -> None:
        """`locate` is its `whereabouts`, which counts columns as errors do: with those that were left out."""
        self._parts, self._locate = parts, locate
        sources, first = self.parts(), parts[0]
        shared = first.source.shape[1 - self.axis] if first.places is None else len(first.places)
        self._edges = np.cumsum([0, *(source.shape[self.axis] for source in sources)])
        shape = (shared, int(self._edges[-1])) if self.axis else (int(self._edges[-1]), shared)
        dtype = np.result_type(*{source.dtype for source in sources})
        sparse, known = any(s.sparse for s in sources), all(s.nnz is not None for s in sources if s.sparse)
        super().__init__(name, shape, dtype, sparse)
        self.nnz = self.entries if sparse and known else None
        self._form = Form(self.dtype, sparse, self.shape[1])
        self.shipped = all(source.shipped for source in sources)
        self.graph_backed = any(source.graph_backed for source in sources)
        changed = self.axis or any(
            part.places is not None or (part.source.dtype, part.source.sparse) != (dtype, sparse)
            for part in parts
        )
        self.cacheable = not self.graph_backed and bool(changed or any(s.cacheable for s in sources))
        self.worth_staging = any(s.worth_staging for s in sources) or bool(
            self.axis and not all(part.in_order for part in parts)
        )
        self.offset_rank = sum(map(_terms, sources)) if self.axis else max(s.offset_rank for s in sources)
        self.by_columns = max(sources, key=lambda source: source.nbytes).by_columns
        self.passes_spent = max(source.passes_spent for source in sources)

    def parts(self) -> Sequence[Source]:
        return [part.source for part in self._parts]

    def whereabouts(self, row: int, column: int) -> str | None:
        return self._locate(row, column)

    @property
    def entries(self) -> int:
        return sum(source.entries for source in self.parts()) if self.sparse else math.prod(self.shape)

    def _bytes_of(self, source: Source) -> int:
        """What a part takes in the stack's blocks, or before that as it is sent or computed."""
        if self.sparse:
            return max(source.nbytes, source.entries * (self.dtype.itemsize + 4))
        own = source.shape[self.axis] * self.shape[1 - self.axis] * self.dtype.itemsize
        return max(own, source.nbytes * (source.shipped or source.graph_backed))

    @property
    def nbytes(self) -> int:
        return sum(map(self._bytes_of, self.parts()))

    @property
    def precision(self) -> float:
        return max(source.precision for source in self.parts())

    def _rows_of(self, start: int, stop: int) -> list[tuple[int, int, int]]:
        """The number of each part that these rows need, and its own first row and end."""
        raise NotImplementedError

    def inputs(self, start: int, stop: int) -> list[Any]:
        own = {i: self._parts[i].source.inputs(first, last) for i, first, last in self._rows_of(start, stop)}
        counts = tuple((i, len(values)) for i, values in own.items() if values)
        return [counts, *(value for values in own.values() for value in values)] if counts else []

    def _openers(self, budget: ReadBudget) -> list[Opener]:
        return [Opener(p.name, p.source.opener(self._share(budget, p)), p.places) for p in self._parts]

    def _share(self, budget: ReadBudget, part: Part) -> ReadBudget:
        """What a part may use."""
        return budget

    def graph(self) -> Mapping[Any, Any]:
        return {key: task for source in self.parts() for key, task in source.graph().items()}

    def locations(self) -> list[Location]:
        return [location for source in self.parts() for location in source.locations()]

    def fingerprint(self) -> str:
        digest = hashlib.sha256(f"stack {self.axis}".encode())
        marks = in_threads(lambda source: source.origin or source.fingerprint(), self.parts())
        for part, mark in zip(self._parts, marks, strict=True):
            # Files of one size can have one time too, and a file's own fingerprint does not hold its name.
            names = [str(location).rpartition("://")[2] for location in part.source.locations()]
            digest.update(repr((mark, names * (not part.source.origin), part.source.shape)).encode())
            digest.update(b"" if part.places is None else part.places.tobytes())
        return digest.hexdigest()

    def transposed(self) -> Source:
        parts = [replace(part, source=part.source.transposed()) for part in self._parts]
        return (Tall if self.axis else Wide)(self.name, parts, partial(_swapped, self._locate))

    def _cuts_of_parts(self, budget: ReadBudget, mapper: Mapper) -> list[Cuts]:
        """Each part's cuts, weighed as the stack holds its rows, without the row overhead."""

        def weighed(source: Source, cuts: Cuts) -> Cuts:
            data = np.maximum(1, cuts.weights - np.diff(cuts.bounds) * budget.row_overhead)
            return Cuts(
                cuts.bounds, np.ceil(data * (self._bytes_of(source) / source.nbytes)).astype(np.int64)
            )

        return list(map(weighed, self.parts(), _cut_together(self._parts, budget, mapper)))


def _terms(source: Source) -> int:
    """The rank of the low-rank terms in a run of rows, which may cross from one of its parts to the next."""
    return source.offset_rank and max(source.offset_rank, sum(map(_terms, source.parts())))


def _swapped(locate: Callable[[int, int], str], row: int, column: int) -> str:
    return locate(column, row)


class _Postponed(Exception):
    """Holds the work that a part has asked of the workers."""


def _cut_together(parts: Sequence[Part], budget: ReadBudget, mapper: Mapper) -> list[Cuts]:
    """The parts are cut in threads. What they ask of the workers is gathered, and asked for all at once."""
    answers: list[list[Any]] = [[] for _ in parts]

    def attempt(i: int) -> Any:
        source, known = parts[i].source, iter(answers[i])
        weight = source.nbytes + source.shape[0] * budget.row_overhead
        if weight <= budget.piece_bytes // budget.threads:
            return Cuts(np.array([0, source.shape[0]]), np.array([weight]))

        def ask(function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> Any:
            if (answer := next(known, None)) is None:
                raise _Postponed(*((parts[i].name, function, *values) for values in arguments))
            return answer

        try:
            with blamed(parts[i].name):
                return source.cuts(budget, ask)
        except _Postponed as work:
            return work.args

    found = in_threads(attempt, range(len(parts)))
    while waiting := [i for i, cuts in enumerate(found) if not isinstance(cuts, Cuts)]:
        results = iter(mapper(_call, [call for i in waiting for call in found[i]]))
        for i in waiting:
            answers[i].append([next(results) for _ in found[i]])
            found[i] = attempt(i)
    return found


def _call(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    with blamed(name):
        return function(*arguments)


class Tall(_Stack):
    """Parts one above the other."""

    axis = 0

    def _rows_of(self, start: int, stop: int) -> list[tuple[int, int, int]]:
        return overlaps(self._edges, start, stop)

    def most_entries(self, rows: int) -> int:
        if not self.sparse:
            return rows * self.shape[1]
        each = in_threads(lambda source: (source.most_entries(rows), source.most_entries(1)), self.parts())
        return min(sum(most for most, _ in each), rows * max(longest for _, longest in each))

    def cuts(self, budget: ReadBudget, mapper: Mapper) -> Cuts:
        each = self._cuts_of_parts(budget, mapper)
        bounds = np.concatenate([[0], *(c.bounds[1:] + at for c, at in zip(each, self._edges, strict=False))])
        return Cuts(bounds, np.concatenate([c.weights for c in each]) + np.diff(bounds) * budget.row_overhead)

    def opener(self, budget: ReadBudget) -> Callable[..., Reader]:
        return partial(tall_reader, self._openers(budget), self._edges, self._form)

    def footprint(self, budget: ReadBudget) -> int:
        def of(part: Part) -> int:
            source, own = part.source, part.source.footprint(budget)
            if part.places is None and (source.dtype, source.sparse) == (self.dtype, self.sparse):
                return own
            slab = min(own, budget.sparse_slab_bytes) if source.sparse else own
            if self.sparse or part.places is None:
                slab = slab * self._bytes_of(source) // source.nbytes
            return own + (2 + self.sparse) * min(
                max(slab, DENSE_SLAB_BYTES, self.row_bytes), self._bytes_of(source)
            )

        # A part's last block keeps its buffers while the next part's first is read.
        last = max(min(source.footprint(budget), source.nbytes) for source in self.parts())
        return max(map(of, self._parts)) + last * (len(self._parts) > 1)

    def most_tasks(self, budget: ReadBudget) -> int:
        return sum(source.most_tasks(budget) for source in self.parts())

    def amplification(self, budget: ReadBudget, tasks: int) -> float:
        m = self.shape[0]
        read = sum(s.nbytes * s.amplification(budget, -(-tasks * s.shape[0] // m)) for s in self.parts())
        return read / self.nbytes


class Wide(_Stack):
    """Parts side by side. Each piece is read from all of them in turn, so pieces are as tall as memory allows."""

    axis = 1

    def _rows_of(self, start: int, stop: int) -> list[tuple[int, int, int]]:
        spans = ((i, *span_of(part.places, start, stop)) for i, part in enumerate(self._parts))
        return [(i, first, last) for i, first, last in spans if first < last]

    def most_entries(self, rows: int) -> int:
        return sum(in_threads(lambda source: source.most_entries(rows), self.parts()))

    def _piece_bytes(self, budget: ReadBudget) -> int:
        whole = self.nbytes + self.shape[0] * budget.row_overhead
        return min(budget.slab_limit // (1 + self.sparse), whole // budget.threads + 1)

    def _height(self, budget: ReadBudget) -> int:
        return max(1, self._piece_bytes(budget) // (self.row_bytes + budget.row_overhead))

    def cuts(self, budget: ReadBudget, mapper: Mapper) -> Cuts:
        m = self.shape[0]
        bounds = np.append(np.arange(0, m, -(-m // -(-m // self._height(budget)))), m)
        if not self.sparse:
            return Cuts(bounds, np.diff(bounds) * (self.row_bytes + budget.row_overhead))
        # Rows may be far from equally full, so a piece that proves too heavy is cut again.
        each = self._cuts_of_parts(budget, mapper)

        def weights(bounds: np.ndarray) -> np.ndarray:
            total = bounds * float(budget.row_overhead)
            for part, cuts in zip(self._parts, each, strict=True):
                if part.places is None:
                    total += np.interp(bounds, cuts.bounds, np.append(0, cuts.weights.cumsum()))
                else:
                    total += bounds * (cuts.weights.sum() / m)
            return np.ceil(np.diff(total)).astype(np.int64)

        shares = np.maximum(1, np.round(weights(bounds) / self._piece_bytes(budget))).astype(int)
        finer = (np.linspace(a, b, k + 1) for (a, b), k in zip(pairwise(bounds), shares, strict=True))
        bounds = np.unique(np.concatenate(list(finer)).round().astype(np.int64))
        return Cuts(bounds, weights(bounds))

    def opener(self, budget: ReadBudget) -> Callable[..., Reader]:
        how = self._height(budget), self._together(budget)
        return partial(wide_reader, self._openers(budget), self._edges, self._form, *how)

    def _share(self, budget: ReadBudget, part: Part) -> ReadBudget:
        share = budget.slab_limit * part.source.shape[1] // self.shape[1]
        return replace(budget, slab_limit=max(share, min(budget.slab_limit, _LEAST_SHARE)))

    def _footprints(self, budget: ReadBudget) -> list[int]:
        return [part.source.footprint(self._share(budget, part)) for part in self._parts]

    def _together(self, budget: ReadBudget) -> bool:
        """Whether a task keeps all the parts open, which spares them decoding the same chunks for each piece."""
        return len(self._parts) <= _MOST_OPEN and sum(self._footprints(budget)) <= 3 * budget.slab_limit

    def most_tasks(self, budget: ReadBudget) -> int:
        # Every task is sent all of a part in memory whose rows are in another order.
        if any(part.source.shipped_bytes and not part.in_order for part in self._parts):
            return budget.threads
        return max(budget.threads, min(p.source.most_tasks(self._share(budget, p)) for p in self._parts))

    def footprint(self, budget: ReadBudget) -> int:
        piece = max(self._piece_bytes(budget), self.row_bytes)
        held = (sum if self.graph_backed or self._together(budget) else max)(self._footprints(budget))
        return held + (2 + 2 * self.sparse) * piece

    def amplification(self, budget: ReadBudget, tasks: int) -> float:
        pieces = -(-self.shape[0] // self._height(budget))
        openings = tasks if self._together(budget) else pieces

        def of(part: Part) -> float:
            own = part.source.amplification(self._share(budget, part), openings if part.in_order else 1)
            return part.source.nbytes * own * (1 if part.in_order else pieces)

        return sum(map(of, self._parts)) / self.nbytes
