"""How a job is cut into tasks and what that costs in memory, from metadata alone."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from dask.utils import format_bytes

from .._base.errors import TooLargeError
from .._base.settings import size_setting
from .._kernels.arrays import wide_dtype
from .._kernels.plain import TILE_BYTES
from .._methods.operator import MemoryNeeds
from .._sources.base import Cuts, ReadBudget, Source
from .backend import COMPILER, DASK_ARRAY, LIBRARIES, Worker
from .block_cache import Room
from .exchange import Exchange
from .tasks import Span

_MIB = 2**20
_TASK_BYTES = 256 * _MIB
_ROOMY_TASKS = 3  # times larger for thin products with ample memory: still only about a second's work to lose
_SLAB_BYTES = 256 * _MIB
_THREADS_PER_SCHEDULER = 64  # with more, tasks grow in step, or the scheduler could not keep up
_GRAPH_TASK_BYTES = 64 * _MIB  # a Dask array's chunks are all in memory when their task starts
_SMALLEST_TASK_BYTES = 8 * _MIB
_PIECE_BYTES = 32 * _MIB
_PANEL_BYTES = 32 * _MIB  # the most that one task's panel, or one worker's when out= has scratch, may take
_DATA_PER_PARTIAL = 16
_COMPILE_ABOVE = 512 * _MIB  # of dense data a thread; from here the compiled loops repay loading numba
_SLACK_BYTES = 40 * _MIB  # of the allocator, and small buffers
_LISTED_PIECE_BYTES, _LISTED_TASK_BYTES = 128, 4096  # what the driver holds to keep track of each
_SPARSE_COLUMN_BYTES = 24  # a task's sums for each column, or its copies of a CSC matrix's pointers
_CACHE_UP_TO = 0.65  # of a worker's limit; at 0.7 Dask starts to spill
_PANELS_UP_TO = 0.8
_REFUSE_ABOVE = 0.9  # at 0.95 the nanny kills the worker


@dataclass(frozen=True)
class Layout:
    budget: ReadBudget
    tasks: int
    fan_in: int
    cache_room: Room  # for the prepared blocks of each worker
    cached: float  # the share of A that stays in memory; more does if its `nbytes` is only an upper bound
    staged: float  # likewise, the most that goes to the workers' disks instead of being read again
    panel_room: int  # bytes of panels that the workers together may keep
    use_scratch: bool
    compile_dense: bool  # whether dense blocks are worth the compiled loops
    worker_memory: int
    worker_limit: int
    driver_memory: int
    driver_limit: int
    needs: MemoryNeeds  # this and `stored` are what it was made for
    stored: bool
    exchange: Exchange | None = None  # if the workers are to hold a transpose, in place of a cache


def lay_out(
    source: Source, needs: MemoryNeeds, workers: Sequence[Worker], driver: Worker, remote: bool, stored: bool
) -> Layout:
    """Choose task sizes and the cache, or refuse a job that cannot fit. `stored`: the result goes to out=."""
    m, threads = source.shape[0], sum(worker.threads for worker in workers)
    tight = min(workers, key=lambda worker: (worker.memory_limit - worker.memory_used) / worker.threads)
    share = tight.threads / threads
    left_row = source.offset_rank * source.dtype.itemsize
    weight = source.nbytes + m * (needs.panel_row + left_row)
    free = (tight.memory_limit - tight.memory_used) // tight.threads
    slab_limit = min(_SLAB_BYTES, max(4 * _MIB, free // 12))
    piece_bytes = min(_PIECE_BYTES, slab_limit, max(_SMALLEST_TASK_BYTES, weight // (16 * threads)))
    budget = ReadBudget(piece_bytes, slab_limit, needs.panel_row + left_row, threads)
    budget = replace(budget, band_bytes=max(slab_limit, free // 4), disk=size_setting("staging-limit", 2**62))
    # One piece for each thread is one scan for each, and leaves Dask no task to move away from its band.
    if needs.transposed and not (stored or source.sparse) and source.scans(budget):
        budget = replace(budget, long_pieces=True, band_bytes=max(slab_limit, free // 6))
    tasks = _count_tasks(source, needs, budget, weight)
    lists = listing_bytes(source, budget, tasks, driver)
    fan_in = min(8, max(2, 64 * _MIB // max(1, needs.partial)))

    busy, mine = min(tight.threads, tasks), math.ceil(tasks * share)
    panel = math.ceil(m * share) * needs.panel_row
    use_scratch = stored and panel > _PANEL_BYTES
    waiting = min(mine, (fan_in - 1) * math.ceil(math.log(max(2, mine), fan_in)) + 1)
    own_panel = 0 if budget.long_pieces else math.ceil(m / tasks) * needs.panel_row
    working = busy * (needs.workspace + own_panel) + waiting * needs.partial
    compiler = tight.bytes_to_load(COMPILER)
    needed = (
        tight.memory_used
        + _SLACK_BYTES
        + tight.bytes_to_load(LIBRARIES)
        + compiler * (source.needs_compiler() or needs.compiled)
        + busy * (source.footprint(budget) + _SPARSE_COLUMN_BYTES * source.shape[1] * source.sparse)
        + busy * _offset_bytes(source, budget)
        + max(needs.sample, working)
        + 3 * needs.operand
        + math.ceil(2 * source.shipped_bytes * share) * remote
        + (0 if stored else math.ceil(m * share) * needs.result_row)
        + (0 if remote else lists + max(needs.driver, needs.driver_later))
    )
    received = (min(len(workers), fan_in) + 1) * needs.partial
    solving = max(needs.driver + received, needs.driver_later) + 2 * needs.operand + lists
    driver_memory = driver.memory_used + _SLACK_BYTES + driver.bytes_to_load(LIBRARIES | DASK_ARRAY) + solving
    if needed > _REFUSE_ABOVE * tight.memory_limit:
        raise _refusal("each worker" if remote else "this process", needed, tight, needs, stored)
    if remote and driver_memory > driver.memory_limit:
        raise TooLargeError(
            f"the driver needs about {format_bytes(driver_memory)} but has {format_bytes(driver.memory_limit)}; "
            f"{'lower k, use fewer columns, or ' * bool(needs.result_row)}run the driver on a larger machine"
        )

    compiler *= not (source.needs_compiler() or needs.compiled)  # it is counted once
    compile_dense = (
        needs.products
        and not source.sparse
        and source.dtype.kind == "f"
        and source.nbytes >= _COMPILE_ABOVE * threads
        and needed + compiler + panel * (not use_scratch) <= _PANELS_UP_TO * tight.memory_limit
    )
    needed += compiler * compile_dense
    spare = max(0, int(_CACHE_UP_TO * tight.memory_limit) - needed)
    # Panels save a whole pass for few bytes, so they may go higher than blocks.
    panel_spare = max(_SLACK_BYTES // 4, int(_PANELS_UP_TO * tight.memory_limit) - needed)
    panels = 0 if use_scratch else min(panel_spare, needs.panels * panel)
    # An uneven split leaves a worker up to a task more than its share, and pieces are weighed with their panels.
    own = math.ceil(weight * min(1.0, share * 1.1 + 1 / tasks / 4))
    reread = source.cacheable and needs.passes > 1
    room = min(max(0, spare - panels), own) * reread
    cached = min(1.0, room / (weight * share))
    # After a choice of columns the size is only an upper bound, so a little room may go a long way.
    room, cached = (room, cached) if cached >= 0.05 or source.worth_staging else (0, 0.0)
    data = weight - m * needs.panel_row
    blocks = room * data // weight
    disk = budget.disk if reread and source.worth_staging else 0
    restage = reread and cached < 1 and not disk and source.scans(budget)
    staged = min(1.0, budget.disk / (data * share)) if (disk and cached < 1) or restage else 0.0
    peak = needed + panels + blocks + driver.bytes_to_load(DASK_ARRAY) * (not remote)
    layout = Layout(
        budget=replace(budget, restage=restage),
        tasks=tasks,
        fan_in=fan_in,
        cache_room=Room(room if room == own else blocks, disk, math.ceil(weight * share)),
        cached=min(cached, 1 - staged),
        staged=staged,
        panel_room=2**62 if use_scratch else int(max(panels, min(spare - room, 2 * _PANEL_BYTES)) / share),
        use_scratch=use_scratch,
        compile_dense=compile_dense,
        worker_memory=peak,
        worker_limit=tight.memory_limit,
        driver_memory=driver_memory if remote else peak,
        driver_limit=driver.memory_limit,
        needs=needs,
        stored=stored,
    )
    if needs.transposed and (exchange := Exchange.of(source, budget, tasks)):
        peak += exchange.peak(tight, math.ceil(source.nbytes * mine / tasks)) - blocks
        peak -= busy * source.footprint(budget)
        if peak <= _CACHE_UP_TO * tight.memory_limit:
            layout = replace(layout, exchange=exchange, cache_room=Room(), cached=1.0, staged=0.0)
            return replace(layout, worker_memory=peak, driver_memory=driver_memory if remote else peak)
    return layout


def _offset_bytes(source: Source, budget: ReadBudget) -> int:
    """What a task holds for a block's low-rank term: its factors in double precision, and dense tiles."""
    (m, n), q = source.shape, source.offset_rank
    rows = min(m, budget.piece_bytes // (source.row_bytes + budget.row_overhead) + 1)
    return ((3 * rows + 6 * n) * (q + 1) * wide_dtype(source.dtype).itemsize + 3 * TILE_BYTES) if q else 0


def listing_bytes(source: Source, budget: ReadBudget, tasks: int, driver: Worker) -> int:
    """What the driver's lists of pieces and tasks will take. It refuses a matrix too long to be listed."""
    m, n = source.shape
    # A Dask array's pieces are its chunks, which are listed already.
    pieces = (
        0 if source.graph_backed else min(m, (source.nbytes + m * budget.row_overhead) // budget.piece_bytes)
    )
    needed = pieces * _LISTED_PIECE_BYTES + tasks * _LISTED_TASK_BYTES
    if needed > max(_SLACK_BYTES, driver.memory_limit - driver.memory_used):
        raise TooLargeError(
            f"{source.name} declares {m:,} × {n:,} entries, and the driver needs about {format_bytes(needed)} "
            f"just to list their pieces and tasks, but has {format_bytes(driver.memory_limit)}; "
            "check the declared shape, or use more workers and a larger driver"
        )
    return needed


def _count_tasks(source: Source, needs: MemoryNeeds, budget: ReadBudget, weight: int) -> int:
    if source.graph_backed:
        wanted = weight / min(_GRAPH_TASK_BYTES, budget.slab_limit)
    else:
        roomy = _ROOMY_TASKS * budget.slab_limit / _SLAB_BYTES if needs.products else 1
        unhurried = _TASK_BYTES * max(1, roomy, budget.threads / _THREADS_PER_SCHEDULER)
        wanted = weight / max(unhurried, _DATA_PER_PARTIAL * needs.partial)
    # Every task makes a partial result, so where those are large, larger panels are the lesser cost.
    panel_bytes = min(max(_PANEL_BYTES, 4 * needs.partial), budget.slab_limit)
    wanted = max(wanted, source.shape[0] * needs.panel_row / panel_bytes)
    tasks = budget.threads * max(1, round(wanted / budget.threads))
    worthwhile = weight // max(_SMALLEST_TASK_BYTES, needs.partial // 2)
    return max(1, min(tasks, source.most_tasks(budget), max(worthwhile, math.ceil(wanted))))


def _refusal(who: str, needed: int, worker: Worker, needs: MemoryNeeds, stored: bool) -> TooLargeError:
    remedies = ["give it more memory", "fewer threads"]
    if needs.result_row:
        remedies = [" or ".join(remedies), "lower k", "use smaller chunks or fewer columns"]
        remedies += [] if stored else ["write Y with out="]
    return TooLargeError(
        f"{who} needs about {format_bytes(needed)} ({worker.threads} thread(s), {format_bytes(worker.memory_used)} "
        f"already in use), over {_REFUSE_ABOVE:.0%} of its limit of {format_bytes(worker.memory_limit)}; "
        f"{', '.join(remedies[:-1])} or {remedies[-1]}"
    )


def group_pieces(cuts: Cuts, tasks: int) -> list[Span]:
    """Consecutive pieces in at most `tasks` spans of nearly equal weight."""
    middles = np.cumsum(cuts.weights) - cuts.weights / 2
    owner = (middles * (tasks / cuts.weights.sum())).astype(np.int64)
    edges = np.concatenate([[0], np.flatnonzero(np.diff(owner)) + 1, [len(owner)]])
    return [
        Span(tuple(cuts.bounds[first : last + 1].tolist()), tuple(cuts.weights[first:last].tolist()))
        for first, last in pairwise(edges)
    ]
