"""Products with A as lazy Dask arrays, for results that the user computes when and where they like."""

from __future__ import annotations

import uuid
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task, TaskRef
from dask.utils import format_bytes

from .._base.errors import TooLargeError
from .._kernels.reductions import Multiply, Shifted
from .._kernels.standardization import Standardization
from .._kernels.statistics import Collect
from .._sources.base import ReadBudget, Source
from .._sources.preparation.source import checked, lessons
from .backend import this_process
from .layout import group_pieces, listing_bytes
from .session import Session, choose_backend
from .tasks import TaskContext, panel_of

_TASK_BYTES = 2**26


def _check_size(source: Source, budget: ReadBudget) -> None:
    """Refuses what the driver could not list, or no process at hand could read."""
    driver, weight = this_process(), source.nbytes + source.shape[0] * budget.row_overhead
    listing_bytes(source, budget, min(source.most_tasks(budget), weight // _TASK_BYTES), driver)
    needed = source.footprint(budget) if source.locations() else 0
    if needed > driver.memory_limit and all(needed > w.memory_limit for w in choose_backend(None).workers()):
        raise TooLargeError(
            f"reading rows of {source.name} needs about {format_bytes(needed)}, more than this process or a "
            "worker has; check its shape, or store it in smaller chunks"
        )


def lazy_panel(source: Source, reduction: Shifted, width: int, meta: Any = None) -> Any:
    """Any steps learn now. `meta` is an empty block, if the blocks are not NumPy arrays.

    A reduction that does not survey the blocks is given missing values as NaN.
    """
    import dask.array as da

    if next(lessons(source), None):
        Session(None, None).learn(source)
    name = f"schatten-{reduction.inner.name}-{uuid.uuid4().hex}"
    row_bytes = width * reduction.dtype.itemsize * (meta is None)
    budget = ReadBudget(_TASK_BYTES // 4, _TASK_BYTES, row_bytes, CPU_COUNT, gaps=not reduction.survey)
    _check_size(source, budget)
    cuts = source.cuts(budget, lambda function, arguments: [function(*values) for values in arguments])
    spans = group_pieces(cuts, min(source.most_tasks(budget), -(-int(cuts.weights.sum()) // _TASK_BYTES)))
    context = TaskContext(
        name, source.opener(budget), source.shape[1], source.dtype, source.locations(), True
    )
    job, operand = f"{name}-job", f"{name}-operand"
    graph: dict[Any, Any] = {
        **source.graph(),
        job: DataNode(job, context),
        operand: DataNode(operand, reduction),
    }
    for i, span in enumerate(spans):
        inputs = source.inputs(span.start, span.stop)
        graph[name, i, 0] = Task((name, i, 0), panel_of, TaskRef(job), TaskRef(operand), span, *inputs)
    chunks = tuple(span.stop - span.start for span in spans), (width,)
    return da.Array(graph, name, chunks, meta=np.empty((0, 0), reduction.dtype) if meta is None else meta)


def lazy_product(source: Source, standard: Standardization, X: np.ndarray) -> Any:
    dtype = np.result_type(source.dtype, X.dtype)
    if source.sparse and standard.shift is not None:
        filled = np.count_nonzero(standard.shift) * source.shape[0]
        if source.nnz is not None and filled > 2 * source.nnz:
            standard = replace(standard, shift=None)  # these rows are not full where the fitted ones were
    return lazy_panel(
        source, Shifted(Multiply(*standard.operand(X, dtype)), standard.shift, dtype), X.shape[1]
    )


def lazy_matrix(source: Source) -> Any:
    source = checked(source, dense=True)
    meta = sp.csr_array((0, 0), dtype=source.dtype) if source.sparse else None
    return lazy_panel(
        source, Shifted(Collect(source.sparse), None, source.dtype, False), source.shape[1], meta
    )
