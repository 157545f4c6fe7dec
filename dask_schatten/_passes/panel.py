"""What a pass leaves on the workers: a tall, thin array with a block for each of the pass's spans."""

from __future__ import annotations

import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.task_spec import List, Task

from .tasks import Span


@dataclass(frozen=True)
class Panel:
    spans: Sequence[Span]
    handles: Sequence[Any]

    def of(self, span: Span) -> Any:
        """A task's argument for these rows. The job may have been cut otherwise since the pass."""
        first = bisect.bisect_right(self.spans, span.start, key=lambda own: own.start) - 1
        last = bisect.bisect_left(self.spans, span.stop, key=lambda own: own.start)
        if last == first + 1 and self.spans[first].start == span.start:
            return self.handles[first]
        parts = (
            List(own.start - span.start, own.stop - span.start, handle)
            for own, handle in zip(self.spans[first:last], self.handles[first:last], strict=True)
        )
        return Task(None, _Joined, *parts)


class _Joined:
    """Blocks, each given as [start, stop, block], that are sliced as one."""

    def __init__(self, *parts: list[Any]) -> None:
        self._parts, self.dtype = parts, parts[0][2].dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        return np.vstack(
            [
                block[max(rows.start, start) - start : min(rows.stop, stop) - start]
                for start, stop, block in self._parts
                if start < rows.stop and rows.start < stop
            ]
        )
