"""A tall result, Y, as panels on the workers times small matrices; and the ways to deliver it."""

from __future__ import annotations

import bisect
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.task_spec import List, Task

from . import tasks
from .runner import RowBlocks, Runner, batched


@dataclass(frozen=True)
class RowProduct:
    panels: list[RowBlocks]
    mixture: tasks.Mixture
    width: int
    dtype: np.dtype

    @classmethod
    def of(
        cls,
        panels: Sequence[RowBlocks],
        weights: Sequence[np.ndarray],
        dtype: np.dtype,
        offset: np.ndarray | None = None,
    ) -> RowProduct:
        """Σ panel @ weight − offset."""
        mixture = tasks.Mixture(
            [weight.astype(dtype) for weight in weights], None if offset is None else offset.astype(dtype)
        )
        return cls(list(panels), mixture, weights[0].shape[1], dtype)

    def astype(self, dtype: np.dtype) -> RowProduct:
        return replace(self, mixture=replace(self.mixture, dtype=dtype), dtype=dtype)


def persist(runner: Runner, Y: RowProduct) -> Any:
    """Y as a Dask array held by the workers. If one is lost, Dask computes its blocks again from A."""
    from .held import held_array

    name, backend = f"schatten-Y-{uuid.uuid4().hex}", runner.backend
    mixture = runner.share(Y.mixture, "weights")
    graph, homes = {}, {}
    for i, span in enumerate(runner.spans):
        key, rows = (name, i, 0), slice(0, span.stop - span.start)
        graph[key] = Task(key, tasks.combine, mixture, rows, *(panel.parts[i] for panel in Y.panels))
        if span.start in runner.homes:
            homes[key] = runner.homes[span.start]
    blocks = backend.run(batched(graph), homes, set(graph), lambda _: None)
    chunks = tuple(span.stop - span.start for span in runner.spans), (Y.width,)
    return held_array(blocks, name, chunks, Y.dtype, backend.gather)


def write(
    runner: Runner, Y: RowProduct, chunk_rows: int, write_chunk: Callable[[int, np.ndarray], None]
) -> None:
    """Have the workers write Y. Each chunk has one writer: the task of the span in which it starts."""
    name, spans, m = f"schatten-write-Y-{uuid.uuid4().hex}", runner.spans, runner.source.shape[0]
    mixture, writer = runner.share(Y.mixture, "weights"), runner.backend.put(write_chunk, "writer")
    starts = [span.start for span in spans]
    graph, homes = {}, {}
    for i, span in enumerate(spans):
        bounds = list(range(-(-span.start // chunk_rows) * chunk_rows, span.stop, chunk_rows))
        if not bounds:
            continue
        bounds.append(min(bounds[-1] + chunk_rows, m))
        needed = [
            List(spans[j].start, spans[j].stop, *(panel.parts[j] for panel in Y.panels))
            for j in range(i, bisect.bisect_left(starts, bounds[-1]))
        ]
        graph[name, i] = Task((name, i), tasks.write_rows, runner.job, writer, mixture, bounds, *needed)
        if span.start in runner.homes:
            homes[name, i] = runner.homes[span.start]
    with runner.progress.stage("writing Y", len(graph)) as report:
        runner.backend.run(batched(graph), homes, set(graph), report)
