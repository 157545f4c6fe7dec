"""Transposing a dense store in the workers' memory, so that each of its chunks is decoded only once.

Without this, every thread scans the whole store for its own columns. Here each *reader* takes some of the store's
rows and cuts them into *tiles*, one for each *band* of columns. A band's tiles meet on its worker, and are turned
into rows of the transpose. Dask holds the bands for all the passes, and makes any that are lost again.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from dask.task_spec import Task, TaskRef

from .._kernels.arrays import aligned_empty
from .._kernels.blocks import Block
from .._kernels.turn import turn
from .._sources.base import ReadBudget, Reader, Source
from .._sources.formats.memory import slabs
from .backend import Graph, Worker
from .block_cache import Cancelled
from .tasks import Span, TaskContext, reading

_TILE_BYTES = 2**24  # smaller ones would keep the scheduler busy for too much of the time that they save
_MOST_BANDS = 8  # for each task of a pass; each is made in the memory that the tiles of the last have freed
_WORTHWHILE = 1.5  # times as much decoding without an exchange


@dataclass(frozen=True)
class Exchange:
    upright: Source
    budget: ReadBudget  # for reading it
    readers: int
    bands: int  # for each task of a pass

    @classmethod
    def of(cls, source: Source, budget: ReadBudget, tasks: int) -> Exchange | None:
        """For a transpose that is cut into so many tasks, if it is worth one."""
        if source.sparse or source.shipped_bytes or source.graph_backed or not source.scans(budget):
            return None
        upright, own = source.transposed(), replace(budget, row_overhead=0)
        tiles = source.nbytes // _TILE_BYTES // tasks
        readers = min(budget.threads, upright.most_tasks(own), tiles)
        if upright.sparse or readers < 2:
            return None
        exchange = cls(upright, own, readers, min(_MOST_BANDS, tiles // readers))
        saves = source.nbytes * source.amplification(budget, tasks) >= _WORTHWHILE * exchange.decoded
        return exchange if saves else None

    @property
    def decoded(self) -> float:
        return self.upright.nbytes * self.upright.amplification(self.budget, self.readers)

    def peak(self, worker: Worker, held: int) -> int:
        """The bytes that it takes on a worker that ends up holding `held`, if all its tiles come before any goes."""
        readers = math.ceil(self.readers * worker.threads / self.budget.threads)
        read = readers * (self.upright.nbytes // self.readers + self.upright.footprint(self.budget))
        return read + held + held // self.bands

    def graph(
        self, context: Any, strips: Sequence[Span], spans: Sequence[Span], job: str
    ) -> tuple[Graph, dict[Any, int], list[list[Any]]]:
        """The tasks that read the `strips` of the store; the span beside which each runs; and each span's bands."""
        cuts = [np.unique(np.linspace(s.start, s.stop, self.bands + 1).astype(int)).tolist() for s in spans]
        edges = sorted({edge for own in cuts for edge in own})
        read, tile, band = (f"schatten-{part}-{job}" for part in ("read", "tile", "band"))
        graph: Graph = {}
        places: dict[Any, int] = {}
        for j, strip in enumerate(strips):
            own = [Task((read, j), _cut, context, strip, edges)]
            own += [
                Task((tile, j, first), operator.getitem, TaskRef((read, j)), b)
                for b, first in enumerate(edges[:-1])
            ]
            graph |= {task.key: task for task in own}
            places |= {task.key: j * len(spans) // len(strips) for task in own}
        for i, firsts in enumerate(cuts):
            for first in firsts[:-1]:
                tiles = (TaskRef((tile, j, first)) for j in range(len(strips)))
                graph[band, first], places[band, first] = Task((band, first), _joined, first, *tiles), i
        return graph, places, [[(band, first) for first in firsts[:-1]] for firsts in cuts]


def _cut(context: TaskContext, strip: Span, edges: list[int]) -> list[np.ndarray]:
    tiles = [aligned_empty((strip.stop - strip.start, b - a), context.dtype) for a, b in pairwise(edges)]
    with suppress(Cancelled), reading(context, strip) as blocks:
        for block in blocks:
            values, row = block.dense(), block.start - strip.start
            for tile, (first, last) in zip(tiles, pairwise(edges), strict=True):
                tile[row : row + len(values)] = values[:, first:last]
    return tiles


def _joined(first: int, *tiles: np.ndarray) -> tuple[int, np.ndarray]:
    """Rows of the transpose, and the number of the first."""
    edges = np.cumsum([0, *map(len, tiles)]).tolist()
    rows = aligned_empty((tiles[0].shape[1], edges[-1]), tiles[0].dtype)
    for tile, (left, right) in zip(tiles, pairwise(edges), strict=True):
        turn(tile, rows[:, left:right], compiled=True)
    return first, rows


def exchanged_reader(budget: ReadBudget, *bands: tuple[int, np.ndarray]) -> Reader:
    """The opener of a source that has been exchanged. Its inputs are a span's bands."""

    def blocks(start: int, stop: int, reuse: bool) -> Iterator[Block]:
        for origin, rows in bands:
            yield from slabs(
                rows, origin, max(start, origin), min(stop, origin + len(rows)), rows.dtype, budget
            )

    return Reader(blocks)
