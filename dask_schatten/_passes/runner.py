"""Runs one job's passes: a task for each span of rows, then a tree of merges with bounded fan-in."""

from __future__ import annotations

import functools
import operator
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from dask.task_spec import List, Task, TaskRef

from .._base.errors import InputError, TooLargeError
from .._kernels.reductions import Partial, Reduction, Shifted, Survey
from .._sources.base import Source
from .._storage.location import Location
from . import tasks
from .backend import Backend, Graph, ignore, this_process
from .checksum import Checksum, agree, condensed
from .exchange import Exchange, exchanged_reader
from .layout import Layout, group_pieces, lay_out
from .panel import Panel
from .progress import Progress
from .tasks import Span, TaskContext

SPANS_PER_GRAPH = 2048  # keeps each graph far below the size at which Dask warns
_RELAYED_BYTES = 2**25


class Journal(Protocol):
    """Keeps finished passes, so that a job can be resumed."""

    checksum: np.ndarray | None  # of the matrix that the job has read so far

    @property
    def scratch(self) -> Location: ...

    def recall(
        self, number: int, name: str, reduction: Reduction
    ) -> tuple[Partial, np.ndarray | None] | None: ...

    def record(self, number: int, name: str, reduction: Reduction, partial: Partial) -> None: ...


class Runner:
    def __init__(
        self,
        source: Source,
        backend: Backend,
        layout: Layout,
        progress: Progress,
        journal: Journal | None,
        passes: int,
    ) -> None:
        """`passes` is how many the job has made before."""
        self.source, self.backend, self.layout, self.progress = source, backend, layout, progress
        self.passes, self._journal = passes, journal
        self._checksum = journal.checksum if journal else None
        self.unconfirmed = False  # whether the input has not been read since a pass was recalled

    def start(self) -> None:
        self._grow()
        source, backend, layout = self.source, self.backend, self.layout
        self.job = uuid.uuid4().hex  # names the caches too, whose blocks belong to these pieces
        locations = source.locations() + ([self._journal.scratch] if self._journal else [])
        backend.begin(self.job, layout.cache_room, locations)
        self.spans = group_pieces(source.cuts(layout.budget, self._map), layout.tasks)
        self.homes = self._first_homes()
        limit_blas = backend.remote or len(self.spans) > 1
        if layout.exchange:
            self._inputs = self._exchanged(layout.exchange, locations)
            opener: Any = functools.partial(exchanged_reader, layout.budget)
        else:
            self._inputs, opener = self._placed_inputs(), source.opener(layout.budget)
        n = source.shape[1]
        context = TaskContext(self.job, opener, n, source.dtype, locations, limit_blas, layout.compile_dense)
        self._context = backend.put(context, "job")

    def _placed_inputs(self) -> list[list[Any]]:
        """What each span's reader is opened with. Data of the driver's is sent to the span's worker."""

        def placed(value: Any, span: Span) -> Any:
            if not self.source.shipped_bytes or isinstance(value, List | TaskRef):
                return value
            return self.backend.put(value, "rows", self.homes.get(span.start))

        return [[placed(v, span) for v in self.source.inputs(span.start, span.stop)] for span in self.spans]

    def _exchanged(self, exchange: Exchange, locations: list[Location]) -> list[list[Any]]:
        """Read the store once, and leave each span's bands on its worker."""
        upright, budget = exchange.upright, exchange.budget
        strips = group_pieces(upright.cuts(budget, self._map), exchange.readers)
        context = TaskContext(
            self.job, upright.opener(budget), upright.shape[1], upright.dtype, locations, True
        )
        graph, places, bands = exchange.graph(self.backend.put(context, "job"), strips, self.spans, self.job)
        homes = {key: self.homes[self.spans[i].start] for key, i in places.items()} if self.homes else {}
        keys = [key for own in bands for key in own]
        with self.progress.stage("transposing", len(keys)) as report:
            handles = self.backend.run([(graph, keys)], homes, set(keys), report)
        return [[handles[key] for key in own] for own in bands]

    def _grow(self) -> bool:
        """Take a new layout if the cluster has doubled. Fewer newcomers just take the tasks that wait.

        Kept blocks are given up, which costs one more reading, by at least twice the threads.
        """
        workers, old = self.backend.workers(), self.layout
        if not self.source.shipped_bytes and sum(w.threads for w in workers) >= 2 * old.budget.threads:
            with suppress(TooLargeError):
                new = lay_out(self.source, old.needs, workers, this_process(), True, old.stored)
                self.layout = replace(new, budget=replace(new.budget, gaps=old.budget.gaps))
        return self.layout is not old

    def share(self, value: Any, name: str) -> Any:
        """A handle to numbers that the task of every span will take."""
        return self.backend.put(value, name, uses=len(self.spans))

    def release(self) -> None:
        """Drop every handle, so that the workers' memory is freed even if a traceback holds this object."""
        self._context, self._inputs = None, []

    def _first_homes(self) -> dict[int, str]:
        """A preferred worker for each span, or none when the scheduler's own queue does better."""
        slots = [worker.address for worker in self.backend.workers() for _ in range(worker.threads)]
        held = self.layout.cache_room or self.layout.exchange or self.source.shipped
        many = len(self.spans) > 4 * len(slots) and not held
        if not self.backend.remote or self.source.graph_backed or (many and not self._relays()):
            return {}
        return {span.start: slots[i * len(slots) // len(self.spans)] for i, span in enumerate(self.spans)}

    def _relays(self) -> bool:
        """Whether one worker would take too long to send a pass's operand to all the others."""
        workers = len(self.backend.workers())
        return workers > 4 and workers * self.layout.needs.operand > _RELAYED_BYTES

    def _operands(self, reduction: Reduction) -> list[Any]:
        """A handle to the reduction for each span."""
        if not (self.homes and self._relays()):
            return [self.share(reduction, "operand")] * len(self.spans)
        homes = list(dict.fromkeys(self.homes.values()))
        copies = self.backend.relay(reduction, "operand", homes)
        return [
            copies[self.homes.get(span.start, homes[i % len(homes)])] for i, span in enumerate(self.spans)
        ]

    def _map(self, function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        name = f"schatten-cut-{uuid.uuid4().hex}"
        work = [Task((name, i), function, *values) for i, values in enumerate(arguments)]
        return self.backend.gather(list(self.backend.run(_batched(work)).values()))

    def at_home(
        self, work: dict[int, Task], report: Callable[[int], None] = ignore, reads: bool = False
    ) -> dict[Any, Any]:
        """Run a task for each of some spans, by their numbers, on the span's worker. `reads`: they read A."""
        starts = {task.key: self.spans[i].start for i, task in work.items()}
        homes = {key: self.homes[start] for key, start in starts.items() if start in self.homes}
        graphs = _batched(list(work.values()))
        if reads:
            graphs = [({**self.source.graph(), **graph}, keys) for graph, keys in graphs]
        return self.backend.run(graphs, homes, set(starts), report)

    def rows(self, runs: Sequence[range]) -> np.ndarray:
        """These rising runs of rows, as one new dense array. It does not count as a pass."""
        name, work = f"schatten-sample-{uuid.uuid4().hex}", {}
        for i, span in enumerate(self.spans):
            own = [range(max(run.start, span.start), min(run.stop, span.stop)) for run in runs]
            if own := [run for run in own if run]:
                work[i] = Task((name, i), tasks.read_runs, self._context, own, *self._inputs[i])
        return np.concatenate(self.backend.gather(list(self.at_home(work, reads=True).values())))

    def head(self, reduction: Reduction, rows: int) -> tuple[Partial, int]:
        """The reduction of at most `rows` first rows, and how many those are. It does not count as a pass."""
        span, key = Span((0, min(rows, self.spans[0].stop)), (0,)), f"schatten-head-{uuid.uuid4().hex}"
        visit = Task(key, tasks.visit, self._context, reduction, span, False, None, *self._inputs[0])
        ((folded, _),) = self.backend.gather([self.at_home({0: visit}, reads=True)[key]])
        return folded.partial, span.stop

    def run(self, reduction: Shifted, replayable: bool, likely_last: bool) -> tuple[Partial, Panel | None]:
        """One pass: its result, and its panel unless it was recalled from the journal.

        A pass that is `likely_last` keeps its blocks only if reading them again would be dear.
        """
        self.passes += 1
        journal, name = self._journal if replayable else None, reduction.inner.name
        if journal and (recalled := journal.recall(self.passes, name, reduction)) is not None:
            self._hold(recalled[1])
            self.unconfirmed = True
            return recalled[0], None
        if self.source.graph_backed or self._journal:  # neither names nor times show that these stay the same
            reduction = replace(reduction, tallies=(*reduction.tallies, Checksum()))
        cache = not likely_last or not all(location.local for location in self.source.locations())
        label = f"pass{self.passes}-{name}"
        partial, panel = self._read(reduction, label, f"pass {self.passes}: {name}", cache)
        if journal:
            journal.record(self.passes, name, reduction, partial)
        return partial, panel

    def read_checksum(self) -> np.ndarray:
        """Read the input for its checksum alone. It does not count as a pass."""
        only = Shifted(Survey(), None, self.source.dtype, survey=False, tallies=(Checksum(),))
        self._read(only, "check-input", "checking the input", cache=False)
        assert self._checksum is not None
        return self._checksum

    def _hold(self, checksum: np.ndarray | None) -> None:
        """Every pass must have read the matrix that the first one did."""
        if self._checksum is None:
            self._checksum = checksum
            if self._journal:
                self._journal.checksum = checksum
        elif checksum is not None and not agree(self._checksum, checksum, self.source):
            if self.unconfirmed:
                raise InputError(
                    "cannot resume the job: the input has changed; restore it, or start afresh without resume"
                )
            remedy = ", or call .persist() on it if it is random" * self.source.graph_backed
            raise InputError(
                f"{self.source.name} changed between two passes; run again while nothing writes to it{remedy}"
            )

    def _read(self, reduction: Reduction, label: str, stage: str, cache: bool) -> tuple[Partial, Panel]:
        if self._grow():
            self.start()
        operands = self._operands(reduction)
        graphs, homes, panels, roots = self._graphs(label, operands, cache)
        with self.progress.stage(stage, len(panels)) as report:
            handles = self.backend.run(graphs, homes, set(panels), report)
        folded = self._finish(label, reduction, operands[0], [handles.pop(key) for key in roots])
        self.backend.refresh()
        if self.homes:
            alive = {worker.address for worker in self.backend.workers()}
            self.homes = {start: home for start, home in folded.homes.items() if home in alive}
        if Checksum.name in folded.partial:
            self._hold(condensed(folded.partial.pop(Checksum.name)))
        self.unconfirmed = False
        blocks = [handles[key] for key in panels]
        if self._journal and self.layout.use_scratch:
            # They only name files. On a worker that is lost, each would be made again by reading its span.
            blocks = self.backend.gather(blocks)
        return folded.partial, Panel(self.spans, blocks)

    def _name(self, label: str, part: str) -> str:
        """The dashboard shows 15 characters, up to the first word after the very first that has a digit."""
        shown = f"{label.partition('-')[0]}-{part}" if part else label
        return f"{shown}-{self.job}-schatten"

    def _graphs(
        self, label: str, operands: list[Any], cache: bool
    ) -> tuple[list[tuple[Graph, list[Any]]], Any, list[Any], list[Any]]:
        names = {part: self._name(label, part) for part in ("", "partial", "panel", "merge")}
        journal = self._journal if self.layout.use_scratch else None
        scratch = journal.scratch / f"schatten_{label}" if journal else None
        size = len(self.spans) if self.source.graph_backed else SPANS_PER_GRAPH
        graphs, homes, panels, roots = [], {}, [], []
        for first in range(0, len(self.spans), size):
            graph, by_home = dict(self.source.graph()), {}  # type: ignore[var-annotated]
            for i, span in enumerate(self.spans[first : first + size], first):
                visit, partial, panel = ((names[part], i) for part in ("", "partial", "panel"))
                graph[visit] = Task(
                    visit, tasks.visit, self._context, operands[i], span, cache, scratch, *self._inputs[i]
                )
                graph[partial] = Task(partial, operator.getitem, TaskRef(visit), 0)
                graph[panel] = Task(panel, operator.getitem, TaskRef(visit), 1)
                home = self.homes.get(span.start)
                homes.update(dict.fromkeys((visit, partial, panel), home) if home else {})
                by_home.setdefault(home, []).append(partial)
                panels.append(panel)
            tops = []
            for home, keys in by_home.items():  # fold each worker's partial results before any of them moves
                (top,) = self._tree(graph, names["merge"], operands, keys, 1, homes, home)
                tops.append(top)
            most = self.layout.fan_in if self.backend.gathers_directly and size >= len(self.spans) else 1
            tops = self._tree(graph, names["merge"], operands, tops, most, homes, None)
            graphs.append((graph, panels[first:] + tops))
            roots += tops
        return graphs, homes, panels, roots

    def _tree(
        self,
        graph: Graph,
        name: str,
        operands: list[Any],
        keys: list[Any],
        most: int,
        homes: Any,
        home: str | None,
    ) -> list[Any]:
        """Add merges to `graph` until at most `most` results remain."""
        fan_in = self.layout.fan_in
        while len(keys) > most:
            groups, keys = [keys[i : i + fan_in] for i in range(0, len(keys), fan_in)], []
            for group in groups:
                key = group[0] if len(group) == 1 else (name, group[0][1], len(graph))
                if len(group) > 1:
                    parts = map(TaskRef, group)
                    graph[key] = Task(key, tasks.merge, operands[key[1]], *parts)
                    homes.update({key: home} if home else {})
                keys.append(key)
        return keys

    def _finish(self, label: str, reduction: Reduction, operand: Any, roots: list[Any]) -> tasks.Folded:
        """Merge what the graphs left: on the workers while there is much, then on the driver."""
        fan_in, level = self.layout.fan_in, 0
        while len(roots) > (fan_in if self.backend.gathers_directly else 1):
            level += 1
            keys = [(self._name(label, "join"), level, i) for i in range(0, len(roots), fan_in)]
            graph = {key: Task(key, tasks.merge, operand, *roots[key[2] : key[2] + fan_in]) for key in keys}
            roots = list(self.backend.run([(graph, keys)]).values())
        return tasks.merge(reduction, *self.backend.gather(roots), last=True)


def _batched(work: list[Task]) -> list[tuple[Graph, list[Any]]]:
    """Independent tasks as graphs of bounded size."""
    batches = (work[i : i + SPANS_PER_GRAPH] for i in range(0, len(work), SPANS_PER_GRAPH))
    return [({task.key: task for task in batch}, [task.key for task in batch]) for batch in batches]
