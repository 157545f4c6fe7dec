"""The functions that run on workers. Each is idempotent, so Dask may run it again anywhere."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from dask.sizeof import sizeof

from .._base.errors import ClusterError, MissingPathError, StorageError
from .._base.version import __version__
from .._kernels.arrays import Buffer
from .._kernels.blocks import Block, Rows
from .._kernels.reductions import Partial, Reduction
from .._kernels.threads import single_threaded_blas
from .._sources.base import Reader
from .._storage.files import read_bytes, write_bytes
from .._storage.location import Location
from .block_cache import Cancelled, check_wanted, find_cache, running


@dataclass(frozen=True)
class TaskContext:
    """What every task of a job needs to know."""

    job: str
    opener: Callable[..., Reader]
    columns: int
    dtype: np.dtype
    locations: Sequence[Location]
    limit_blas: bool
    compile_dense: bool = False
    version: str = field(default=__version__)


@dataclass(frozen=True)
class Span:
    """One task's rows, as consecutive pieces."""

    bounds: tuple[int, ...]
    sizes: tuple[int, ...]  # bytes of each piece

    @property
    def start(self) -> int:
        return self.bounds[0]

    @property
    def stop(self) -> int:
        return self.bounds[-1]


@dataclass(frozen=True)
class Folded:
    """A partial result, and where the spans in it were read."""

    partial: Partial
    homes: dict[int, str]

    def __sizeof__(self) -> int:
        return int(sizeof(self.partial))


@dataclass(frozen=True)
class ScratchPanel:
    """A panel that waits in the output's work folder instead of in a worker's memory."""

    location: Location
    width: int
    dtype: np.dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        row = self.width * self.dtype.itemsize
        raw = read_bytes(self.location, rows.start * row, rows.stop * row)
        if raw is None or len(raw) != (rows.stop - rows.start) * row:
            raise StorageError(
                f"the work file {self.location} is gone or cut short; run again with resume=True"
            )
        return np.frombuffer(raw, self.dtype).reshape(-1, self.width)


def _worker_address() -> str:
    try:
        return str(sys.modules["distributed"].get_worker().address)
    except (KeyError, ValueError):
        return ""


def check_visible(locations: Sequence[Location]) -> None:
    """Of a stack's many files only some are tried; a task that needs another finds out as it opens it."""
    for location in (*locations[:32], *locations[32:][-1:]):
        if location.local and not os.path.exists(location.url):
            raise MissingPathError(
                f"worker {_worker_address() or 'thread'} cannot see {location}; "
                "use a file system that all workers share, or object storage"
            )


def _blocks(context: TaskContext, span: Span, inputs: Sequence[Any], caching: bool) -> Iterator[Block]:
    reader: Reader | None = None
    cache, buffer = find_cache(context.job) if caching else None, Buffer()

    def read(start: int, stop: int, reuse: bool) -> Iterator[Block]:
        nonlocal reader
        if reader is None:
            check_visible(context.locations)
            reader = context.opener(*inputs)
        return reader.blocks(start, stop, reuse=reuse)

    try:
        for (start, stop), size in zip(pairwise(span.bounds), span.sizes, strict=True):
            check_wanted(context.job)
            for block in cache.blocks(start, stop, size, read, buffer) if cache else read(start, stop, True):
                check_wanted(context.job)
                yield block
    finally:
        cache = None  # a traceback keeps this frame, and must not keep the blocks
        if reader is not None:
            reader.close()


def _compiles_dense(context: TaskContext) -> bool:
    if not context.compile_dense:
        return False
    from .._kernels import compiled

    return compiled.suits_dense()


def _check_version(context: TaskContext) -> None:
    if context.version != __version__:
        raise ClusterError(
            f"worker {_worker_address()} has dask-schatten {__version__} but the driver has {context.version}; "
            "install the same version everywhere"
        )


@contextmanager
def reading(
    context: TaskContext, span: Span, inputs: Sequence[Any] = (), caching: bool = False
) -> Iterator[Iterator[Block]]:
    """A span's blocks, for a task that stops with `Cancelled` once its job is given up."""
    _check_version(context)
    with (
        running(context.job),
        single_threaded_blas() if context.limit_blas else nullcontext(),
        closing(_blocks(context, span, inputs, caching)) as blocks,  # type: ignore[type-var]
    ):
        yield blocks


def visit(
    context: TaskContext,
    reduction: Reduction,
    span: Span,
    caching: bool,
    scratch: Location | None,
    *inputs: Any,
) -> tuple[Folded, Any]:
    """Fold one span. The second result is its panel, if the reduction makes one."""
    try:
        with reading(context, span, inputs, caching) as blocks:
            compiled, alone = _compiles_dense(context), not context.limit_blas
            rows = Rows(span.start, span.stop, context.columns, context.dtype, compiled, alone)
            partial, panel = reduction.fold(blocks, rows)
            folded = Folded(partial, {span.start: _worker_address()})
            if panel is None or scratch is None:
                return folded, panel
            location = scratch / str(span.start)
            write_bytes(location, panel.reshape(-1).view(np.uint8).data)
            return folded, ScratchPanel(location, panel.shape[1], panel.dtype)
    except Cancelled:
        return Folded({}, {}), None


def panel_of(context: TaskContext, reduction: Reduction, span: Span, *inputs: Any) -> np.ndarray:
    return visit(context, reduction, span, False, None, *inputs)[1]


def read_runs(context: TaskContext, runs: Sequence[range], *inputs: Any) -> np.ndarray:
    """These rising runs of one span's rows, stacked. One reader serves them, so it never goes back."""
    _check_version(context)
    check_visible(context.locations)
    stack, filled = np.empty((sum(map(len, runs)), context.columns), context.dtype), 0
    with closing(context.opener(*inputs)) as reader:
        for block in (block for run in runs for block in reader.blocks(run.start, run.stop, reuse=True)):
            stack[filled : filled + block.shape[0]] = block.dense()
            filled += block.shape[0]
    return stack


def merge(reduction: Reduction, *parts: Folded, last: bool = False) -> Folded:
    homes = {start: home for part in parts for start, home in part.homes.items()}
    partial = (reduction.finish if last else reduction.merge)([part.partial for part in parts])
    return Folded(partial, homes)
