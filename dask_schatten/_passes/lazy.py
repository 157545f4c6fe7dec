"""A·X as a lazy Dask array, for results that the user computes when and where they like."""

from __future__ import annotations

import uuid
from dataclasses import replace
from typing import Any

import numpy as np
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task, TaskRef

from .._kernels.frame import Frame
from .._kernels.sweeps import Framed, Multiply
from .._sources.base import Grain, Source
from .layout import group_pieces
from .tasks import Ticket, panel_of

_TASK_BYTES = 2**26


def lazy_product(source: Source, frame: Frame, X: np.ndarray) -> Any:
    import dask.array as da

    dtype, name = np.result_type(source.dtype, X.dtype), f"schatten-transform-{uuid.uuid4().hex}"
    if source.sparse and frame.shift is not None:
        filled = np.count_nonzero(frame.shift) * source.shape[0]
        if source.nnz is not None and filled > 2 * source.nnz:
            frame = replace(frame, shift=None)  # these rows are not full where the fitted ones were
    sweep = Framed(Multiply.framed(frame, X, dtype, fused=False, keep=True), frame.shift, True, False, dtype)
    grain = Grain(_TASK_BYTES // 4, _TASK_BYTES, X.shape[1] * dtype.itemsize, CPU_COUNT)
    cuts = source.cuts(grain, lambda function, arguments: [function(*values) for values in arguments])
    spans = group_pieces(cuts, min(source.most_tasks(grain), -(-int(cuts.weights.sum()) // _TASK_BYTES)))
    ticket = Ticket(
        name, source.opener(grain), source.shape[1], source.dtype, tuple(source.locations()), True
    )
    shared = TaskRef(f"{name}-job"), TaskRef(f"{name}-operand")
    graph: dict[Any, Any] = dict(source.graph())
    graph.update(
        {ref.key: DataNode(ref.key, value) for ref, value in zip(shared, (ticket, sweep), strict=True)}
    )
    for i, span in enumerate(spans):
        graph[name, i, 0] = Task((name, i, 0), panel_of, *shared, span, *source.inputs(span.start, span.stop))
    chunks = tuple(span.stop - span.start for span in spans), (X.shape[1],)
    return da.Array(graph, name, chunks, meta=np.empty((0, 0), dtype))
