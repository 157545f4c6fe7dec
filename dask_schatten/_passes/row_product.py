"""A tall result, such as Y, as panels on the workers times small matrices; and the ways to deliver it."""

from __future__ import annotations

import bisect
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.task_spec import List, Task

from .._kernels.threads import single_threaded_blas
from .block_cache import Cancelled, check_wanted, running
from .panel import Panel
from .runner import Runner
from .tasks import Span

_FETCHED_BYTES, _FETCHED_AT_ONCE = 2**23, 4


@dataclass(frozen=True)
class OnDriver:
    """A Y that the driver holds, delivered as a `RowProduct` is."""

    values: np.ndarray

    @property
    def width(self) -> int:
        return self.values.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def persist(self, runner: Runner) -> Any:
        from .held import held_array

        name, parts = f"schatten-Y-{uuid.uuid4().hex}", 1 + self.values.nbytes // (4 * _FETCHED_BYTES)
        blocks = np.array_split(self.values, min(parts, len(self.values)))
        chunks = tuple(map(len, blocks)), (self.width,)
        return held_array({(name, i, 0): b for i, b in enumerate(blocks)}, name, chunks, self.dtype, list)

    def write(self, runner: Runner, chunk_rows: int, write_chunk: Callable[[int, np.ndarray], None]) -> None:
        for start in range(0, len(self.values), chunk_rows):
            write_chunk(start, self.values[start : start + chunk_rows])


@dataclass(frozen=True)
class RowProduct:
    """Stands for Σ panel @ weight − offset, where `offset` is one row. A weight of None is the identity."""

    panels: list[Panel]
    weights: list[np.ndarray | None]
    offset: np.ndarray | None
    width: int
    dtype: np.dtype

    @classmethod
    def of(cls, panel: Any, width: int, dtype: np.dtype, offset: np.ndarray | None = None) -> RowProduct:
        return cls([panel], [None], offset, width, dtype)

    @property
    def shape(self) -> tuple[None, int]:
        return None, self.width

    def __matmul__(self, X: np.ndarray) -> RowProduct:
        weights: Any = [X if weight is None else weight @ X for weight in self.weights]
        return RowProduct(
            self.panels, weights, None if self.offset is None else self.offset @ X, X.shape[1], self.dtype
        )

    def __add__(self, other: RowProduct) -> RowProduct:
        assert other.offset is None
        return replace(self, panels=self.panels + other.panels, weights=self.weights + other.weights)

    def astype(self, dtype: np.dtype) -> RowProduct:
        return replace(self, dtype=dtype)

    def rows(self, rows: slice, *panels: Any) -> np.ndarray:
        """On a worker: some rows of one span, from that span's block of each panel."""
        total: Any = None
        with single_threaded_blas():
            for panel, weight in zip(panels, self.weights, strict=True):
                part = panel[rows] if weight is None else panel[rows] @ weight.astype(panel.dtype)
                total = part if total is None else total + part
        total = total if self.offset is None else total - self.offset.astype(total.dtype)
        return np.asarray(total, self.dtype)

    def persist(self, runner: Runner) -> Any:
        """As a Dask array held by the workers. If one is lost, Dask computes its blocks again from A."""
        from .held import held_array

        name, weights = f"schatten-Y-{uuid.uuid4().hex}", runner.share(replace(self, panels=[]), "weights")
        tasks = {
            i: Task((name, i, 0), RowProduct.rows, weights, slice(0, span.stop - span.start), *self._of(span))
            for i, span in enumerate(runner.spans)
        }
        chunks = tuple(span.stop - span.start for span in runner.spans), (self.width,)
        return held_array(runner.at_home(tasks), name, chunks, self.dtype, runner.backend.gather)

    def fetch(self, runner: Runner) -> np.ndarray:
        """All of it on the driver. It comes a few megabytes from each task at a time, so nobody holds it twice."""
        spans, result = runner.spans, np.empty((runner.source.shape[0], self.width), self.dtype)
        name, weights = f"schatten-Z-{uuid.uuid4().hex}", runner.share(replace(self, panels=[]), "weights")
        step, waiting = max(1, _FETCHED_BYTES // result[:1].nbytes), {i: s.start for i, s in enumerate(spans)}
        while waiting:
            parts = {
                i: slice(first, min(first + step, spans[i].stop))
                for i, first in list(waiting.items())[:: max(1, len(waiting) // _FETCHED_AT_ONCE)]
            }
            tasks = {}
            for i, part in parts.items():
                own = slice(part.start - spans[i].start, part.stop - spans[i].start)
                tasks[i] = Task((name, part.start), RowProduct.rows, weights, own, *self._of(spans[i]))
            handles = runner.at_home(tasks)
            blocks = runner.backend.gather([handles[task.key] for task in tasks.values()])
            for (i, part), block in zip(parts.items(), blocks, strict=True):
                result[part], waiting[i] = block, part.stop
                if part.stop == spans[i].stop:
                    del waiting[i]
        return result

    def write(self, runner: Runner, chunk_rows: int, write_chunk: Callable[[int, np.ndarray], None]) -> None:
        """Have the workers write it. Each chunk has one writer: the task of the span in which it starts."""
        job, spans, m = uuid.uuid4().hex, runner.spans, runner.source.shape[0]
        name = f"schatten-write-Y-{job}"
        weights, writer = (
            runner.share(replace(self, panels=[]), "weights"),
            runner.backend.put(write_chunk, "writer"),
        )
        # The rows that a span gives to an earlier one's chunk are made where its panels are, which are far larger.
        firsts = [min(span.stop, -(-span.start // chunk_rows) * chunk_rows) for span in spans]
        heads = {
            i: Task(
                (f"schatten-head-Y-{job}", i),
                RowProduct.rows,
                weights,
                slice(0, first - span.start),
                *self._of(span),
            )
            for i, (span, first) in enumerate(zip(spans, firsts, strict=True))
            if first > span.start
        }
        made, starts, tasks = runner.at_home(heads), [span.start for span in spans], {}
        for i, span in enumerate(spans):
            if chunks := range(firsts[i], span.stop, chunk_rows):
                after = range(i + 1, bisect.bisect_left(starts, min(chunks[-1] + chunk_rows, m)))
                given = List(*self._of(span)), List(*(made[heads[j].key] for j in after))
                tasks[i] = Task(
                    (name, i), _write_rows, runner.job, writer, weights, span.start, chunks, *given
                )
        with runner.progress.stage("writing Y", len(tasks)) as report:
            runner.at_home(tasks, report)

    def _of(self, span: Span) -> list[Any]:
        return [panel.of(span) for panel in self.panels]


def _write_rows(
    job: str,
    write: Callable[[int, np.ndarray], None],
    Y: RowProduct,
    first: int,
    chunks: range,
    panels: list[Any],
    heads: list[np.ndarray],
) -> None:
    """Write the chunks that start in the span from row `first`. The later spans' `heads` fill the last."""
    with suppress(Cancelled), running(job):
        for start in chunks:
            check_wanted(job)
            rows = Y.rows(slice(start - first, min(start + chunks.step, chunks.stop) - first), *panels)
            write(start, np.vstack([rows, *heads]) if heads and start == chunks[-1] else rows)
