"""`plan`: what a job will do and cost, from metadata alone."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from dask.utils import format_bytes, parse_bytes

from .._base.arguments import whole_number
from .._base.errors import InputError
from .._methods.operator import product_needs
from .._passes.backend import Worker, this_process
from .._passes.layout import Layout
from .._passes.session import Session
from .._results.factorization import describe_sizes
from .._results.html import table
from .._sources.base import Source
from .._sources.opening import open_source
from .._sources.preparation.replay import step_texts
from .._sources.preparation.source import lessons, preparation_of
from .job import Job
from .options import Options

_IDLE_WORKER_BYTES = 110 * 2**20


@dataclass(frozen=True, repr=False, kw_only=True)
class Plan:
    """What `low_rank` would do. Memory figures are peaks in bytes, and include what the process holds now.

    Attributes:
        input, shape, dtype, sparse: the matrix.
        k, sizes: the rank, and the sizes of the sketches that are known before the data is read.
        method, transposed, why: what will run, whether the columns are spread over the workers in place of
            the rows, and the reasons.
        passes: the expected number; the spectrum, which is not known yet, decides the real one.
        tasks_per_pass: how many tasks read the matrix in each.
        bytes_read: decoded from the input over those passes. Blocks kept on the workers are read once,
            or twice if a guess at finishing in one pass fails.
        bytes_moved: sent between processes over those passes.
        steps, learning_passes: a `Matrix`'s steps, and how many of `passes` they have yet to learn in.
        made_dense: whether a step makes the blocks of a sparse input dense.
        cached: the share of the input that the workers keep in memory.
        staged: the most bytes of prepared blocks that go to the workers' disks, so that they are made only once.
        workers, threads: the cluster's size.
        worker_memory, worker_limit, driver_memory, driver_limit: the projected peaks, and their limits.
    """

    input: str
    shape: tuple[int, int]
    dtype: str
    sparse: bool
    k: int
    method: str
    sizes: dict[str, Any]
    passes: int
    tasks_per_pass: int
    bytes_read: int
    bytes_moved: int
    cached: float
    staged: int = 0
    workers: int
    threads: int
    worker_memory: int
    worker_limit: int
    driver_memory: int
    driver_limit: int
    steps: tuple[str, ...] = ()
    learning_passes: int = 0
    made_dense: bool = False
    why: str = "as was asked"
    transposed: bool = False

    def _summary(self) -> dict[str, Any]:
        return asdict(self)

    def _rows(self) -> list[tuple[str, str]]:
        (m, n), size = self.shape, format_bytes
        learning = f"; steps learn in {self.learning_passes} of them" * bool(self.learning_passes)
        return [
            ("input", f"{self.input}: {m:,} × {n:,}, {'sparse' if self.sparse else 'dense'} {self.dtype}"),
            *((f"step {i}", text) for i, text in enumerate(self.steps, 1)),
            *[("blocks", "a step makes the sparse input dense, a few megabytes at a time")] * self.made_dense,
            ("method", f"{self.method}, k={self.k}"),
            ("why", self.why),
            ("sizes", describe_sizes(self.sizes)),
            ("expected passes", f"{self.passes}, of {self.tasks_per_pass:,} task(s) each{learning}"),
            ("read", f"{size(self.bytes_read)} ({self.cached:.0%} of the input stays in memory)"),
            *[("staged", f"up to {size(self.staged)} on the workers' disks, if memory is short")]
            * bool(self.staged),
            ("moved", size(self.bytes_moved)),
            ("workers", f"{self.workers}, with {self.threads} thread(s) in all"),
            ("peak on a worker", f"{size(self.worker_memory)} of {size(self.worker_limit)}"),
            ("peak on the driver", f"{size(self.driver_memory)} of {size(self.driver_limit)}"),
        ]

    def _repr_html_(self) -> str:
        return table("Plan", self._rows())

    def __repr__(self) -> str:
        return "\n".join(f"{name:<20}{value}" for name, value in self._rows())


def plan(
    A: Any,
    k: int | None = None,
    *,
    workers: int | None = None,
    threads_per_worker: int | None = None,
    memory_limit: int | str | None = None,
    **options: Any,
) -> Plan:
    """Say what `low_rank(A, k, **options)` would do and cost, reading only metadata.

    A job that cannot fit is refused here as it would be there. Give `workers`, `threads_per_worker`
    or `memory_limit` (for each worker) to plan for a cluster that is not running.
    """
    asked, cluster = Options(k=k, **options), (workers, threads_per_worker, memory_limit)
    session = Session(asked.client, False, () if cluster == (None, None, None) else _imagined(*cluster))
    job = Job(open_source(A, asked.storage_options), asked, session)
    source, needs, layout, pool = job.route.source, job.needs, job.layout, session.workers()
    reads = 1 + (needs.passes - 1) * max(0, 1 - layout.cached - layout.staged)
    senders = min(layout.tasks, len(pool)) if layout.cache_room or layout.exchange else layout.tasks
    moved = senders * needs.moved + len(pool) * needs.operand * (needs.passes - 1) + source.shipped_bytes
    moved += source.nbytes * (len(pool) - 1) // len(pool) if layout.exchange else 0
    learning = [
        (before, session.lay_out(before, product_needs(before.shape[1], before.dtype, lesson.width)))
        for _, lesson, before in lessons(job.source)
    ]
    made_dense = not source.sparse and preparation_of(job.source).raw.sparse
    return Plan(
        input=source.name,
        shape=job.source.shape,
        dtype=str(source.dtype),
        sparse=source.sparse,
        k=job.problem.k,
        method=job.route.method,
        why=job.route.why,
        transposed=job.route.transposed,
        sizes=job.sizes,
        passes=needs.passes + source.passes_spent + len(learning),
        tasks_per_pass=layout.tasks,
        bytes_read=int(_decoded(source, layout) * reads + sum(_decoded(*lesson) for lesson in learning)),
        bytes_moved=moved if session.remote else 0,
        cached=layout.cached,
        staged=int(source.nbytes * layout.staged),
        workers=len(pool),
        threads=layout.budget.threads,
        worker_memory=max([layout.worker_memory, *(own.worker_memory for _, own in learning)]),
        worker_limit=layout.worker_limit,
        driver_memory=layout.driver_memory,
        driver_limit=layout.driver_limit,
        steps=tuple(step_texts(job.source)),
        learning_passes=len(learning),
        made_dense=made_dense,
    )


def _decoded(source: Source, layout: Layout) -> float:
    if layout.exchange:
        return layout.exchange.decoded
    return source.nbytes * source.amplification(layout.budget, layout.tasks)


def memory_bytes(limit: int | str) -> int:
    try:
        return whole_number("memory_limit", parse_bytes(limit), 1)
    except ValueError:
        raise InputError(f"memory_limit is {limit!r}; give bytes, or a size such as '4GB'") from None


def _imagined(workers: int | None, threads: int | None, memory_limit: int | str | None) -> list[Worker]:
    count = whole_number("workers", 1 if workers is None else workers, 1)
    threads = whole_number("threads_per_worker", 1 if threads is None else threads, 1)
    limit = this_process().memory_limit // count if memory_limit is None else memory_bytes(memory_limit)
    return [Worker("", threads, limit, _IDLE_WORKER_BYTES)] * count
