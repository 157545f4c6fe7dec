"""Where tasks run: the interface, and the threads of this process."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import sys
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import dask
import dask.local
import psutil
from dask.system import CPU_COUNT
from dask.task_spec import Alias, Task, TaskRef
from dask.utils import parse_bytes

from .._base.errors import InputError
from .._storage.location import Location
from . import block_cache

Graph = dict[Any, Any]
Graphs = Sequence[tuple[Graph, list[Any]]]  # each with the keys that are wanted of it
Homes = Mapping[Any, str]  # the worker that some tasks should run on
Report = Callable[[int], None]
ANYWHERE: Homes = {}

# The bytes that a process grows by when a job first uses these modules, working buffers included.
LIBRARIES = {"zarr": 20 * 2**20, "scipy.linalg": 30 * 2**20}
COMPILER = {"numba": 75 * 2**20, "dask_schatten._kernels.compiled": 95 * 2**20}
DASK_ARRAY = {"dask.array": 80 * 2**20}  # on the driver, for Y; it imports `sparse`, and that numba
WATCHED_MODULES = (*LIBRARIES, *COMPILER, *DASK_ARRAY)


@dataclass(frozen=True)
class Worker:
    address: str
    threads: int
    memory_limit: int
    memory_used: int
    loaded: frozenset[str] = frozenset()  # those of WATCHED_MODULES that are in its memory already

    def bytes_to_load(self, modules: Mapping[str, int]) -> int:
        return sum(size for name, size in modules.items() if name not in self.loaded)


def ignore(done: int) -> None:
    """The report of work that shows no progress."""


_process = functools.cache(psutil.Process)


def host_worker() -> Any:
    """The Dask worker in one of whose tasks we were called, or None."""
    if "distributed" in sys.modules:
        from distributed import get_worker

        with contextlib.suppress(ValueError):
            return get_worker()
    return None


def this_process() -> Worker:
    """This process as a worker. Its limit is what it has plus what it can still be given."""
    from distributed.system import MEMORY_LIMIT

    process, host = _process(os.getpid()), host_worker()
    used, mapped = process.memory_info()[:2]
    limits = [MEMORY_LIMIT, used + psutil.virtual_memory().available]
    if hasattr(psutil, "RLIMIT_AS") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(used + cap - mapped)
    if host and host.memory_manager.memory_limit:
        limits.append(host.memory_manager.memory_limit)
    limit = dask.config.get("schatten.memory-limit", None)
    limit = min(limits) if limit is None else parse_bytes(limit)
    threads = 1 if host else int(dask.config.get("num_workers", None) or CPU_COUNT)
    return Worker("", threads, limit, used, frozenset(filter(sys.modules.__contains__, WATCHED_MODULES)))


class Backend(ABC):
    """A handle is whatever stands for a task's result in a later graph: a future, or the value itself."""

    remote: bool
    gathers_directly: bool  # whether results reach the driver as cheaply as they reach another worker

    @abstractmethod
    def workers(self) -> list[Worker]: ...

    @abstractmethod
    def begin(self, job: str, room: block_cache.Room, locations: Sequence[Location]) -> None:
        """Check that the workers can see `locations`, and give each a cache with this room."""

    @abstractmethod
    def put(self, value: Any, name: str, home: str | None = None, uses: float = math.inf) -> Any:
        """A handle to `value` that survives the loss of a worker.

        `uses`, the number of tasks that will take it, lets a small value be its own handle. The scheduler
        then unpickles it, so give that only for numbers, never for a store or its credentials.
        """

    def relay(self, value: Any, name: str, homes: Sequence[str]) -> dict[str, Any]:
        """A handle on each of these workers, which hand the value on so that none sends many copies."""
        raise NotImplementedError

    @abstractmethod
    def run(
        self, graphs: Graphs, homes: Homes = ANYWHERE, counted: Collection[Any] = (), report: Report = ignore
    ) -> dict[Any, Any]:
        """Finish each graph's listed keys and return their handles, reporting how many of `counted` are done."""

    @abstractmethod
    def gather(self, handles: list[Any]) -> list[Any]: ...

    @abstractmethod
    def end(self, failed: bool) -> None:
        """Free the caches; after a failure, also stop the job's tasks and wait for them."""

    def refresh(self) -> None:  # noqa: B027
        """Bring `workers` up to date."""


class Threads(Backend):
    """This process's threads or, inside a Dask task, only the thread that the task was given."""

    remote = False
    gathers_directly = True

    def __init__(self) -> None:
        self._pool: ThreadPoolExecutor | None = None
        self._cache: block_cache.BlockCache | None = None
        self._worker, self._host = this_process(), host_worker()

    def workers(self) -> list[Worker]:
        return [self._worker]

    def begin(self, job: str, room: block_cache.Room, locations: Sequence[Location]) -> None:
        sharing = self._host.state.nthreads if self._host else 1  # each may be running a job of its own
        self._cache = block_cache.open_cache(job, replace(room, memory=room.memory // sharing))

    def put(self, value: Any, name: str, home: str | None = None, uses: float = math.inf) -> Any:
        return value

    def run(
        self, graphs: Graphs, homes: Homes = ANYWHERE, counted: Collection[Any] = (), report: Report = ignore
    ) -> dict[Any, Any]:
        done = 0

        def after_task(key: Any, *_: Any) -> None:
            nonlocal done
            if key in counted:
                done += 1
                report(done)

        report(0)
        results: dict[Any, Any] = {}
        callbacks = [(None, None, None, after_task, None)]
        for graph, keys in graphs:
            if self._host:
                values = dask.local.get_sync(_self_contained(graph), keys, callbacks=callbacks)
            elif len(counted or keys) == 1 and len(graph) <= 3 and _in_order(graph):
                known: dict[Any, Any] = {}
                for key, task in graph.items():
                    known[key] = task(known)
                    after_task(key)
                values = [known[key] for key in keys]
            else:
                self._pool = self._pool or ThreadPoolExecutor(self._worker.threads, "schatten")
                submit, threads = self._pool.submit, self._worker.threads
                values = dask.local.get_async(submit, threads, graph, keys, callbacks=callbacks)
            results.update(zip(keys, values, strict=True))
        return results

    def gather(self, handles: list[Any]) -> list[Any]:
        return handles

    def end(self, failed: bool) -> None:
        if self._cache is not None:
            deadline = time.monotonic() + 30
            while failed and block_cache.cancel(self._cache.job) and time.monotonic() < deadline:
                time.sleep(0.01)
            self._cache.clear()
            self._cache = None
        if self._pool is not None:
            self._pool.shutdown(wait=False, cancel_futures=True)


def _in_order(graph: Graph) -> bool:
    """Whether each entry is a task that needs only earlier ones. Dask's own scheduling costs a small job a tenth."""
    keys = list(graph)
    return all(
        isinstance(task, Task) and task.dependencies <= set(keys[:i]) for i, task in enumerate(graph.values())
    )


def _self_contained(graph: Graph) -> Graph:
    """With a task to fetch each value that the cluster holds, such as a chunk of a persisted array."""
    own = {
        key: node
        for key, node in graph.items()
        if not (isinstance(node, TaskRef) and node.key == key)
        if not (isinstance(node, Alias) and node.target == key)
    }
    needed = set(graph).union(
        *(
            {node.key} if isinstance(node, TaskRef) else getattr(node, "dependencies", ())
            for node in own.values()
        )
    )
    return own | {key: Task(key, functools.partial(_fetch, key)) for key in needed - own.keys()}


def _fetch(key: Any) -> Any:
    from distributed import get_client

    name = f"schatten-fetch-{uuid.uuid4().hex}"
    return get_client().get({name: Alias(name, key)}, name)  # which frees our thread while it waits


def find_client(client: Any) -> Any:
    """The given client, else the current one, else None.

    A Dask task that waited for other tasks could hold the very thread that they need. So in a task the
    default client does not count, and with any other the task leaves its worker's pool of threads.
    """
    if client is None and "distributed" not in sys.modules:
        return None
    from distributed import Client, secede

    in_task = host_worker() is not None
    if client is None:
        try:
            client = Client.current(allow_global=not in_task)
        except ValueError:
            return None
    if not isinstance(client, Client):
        raise InputError(f"client is a {type(client).__name__}; give a distributed.Client, or None")
    if client.asynchronous or client.status != "running":
        state = "asynchronous" if client.asynchronous else client.status
        raise InputError(f"the client is {state}; give a running, blocking distributed.Client")
    if in_task:
        with contextlib.suppress(KeyError, AttributeError):  # it has left already, or is in no such pool
            secede()
    return client
