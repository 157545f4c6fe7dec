"""Running tasks on a distributed cluster."""

from __future__ import annotations

import contextlib
import logging
import math
import pickle
import threading
import time
import uuid
import weakref
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from itertools import islice
from typing import Any

import dask
import numpy as np
from distributed import Client, KilledWorker, Security
from distributed.comm import CommClosedError

from .._base.errors import ClusterError, SchattenError
from .._base.settings import setting
from .._storage.location import Location
from . import block_cache, plugins, preflight
from .backend import ANYWHERE, Backend, Graphs, Homes, Report, Worker, ignore

_log = logging.getLogger("dask_schatten")
_PART_BYTES = 2**23  # under the size at which Dask warns of a large graph
_COPIED_BYTES = 2**20  # a smaller array is not worth a part of its own
# Up to here, a copy in each task is quicker than a task that makes the value and a transfer to each worker.
_INLINE_USES, _INLINE_BYTES = 16, 2**20
_RELAYED_COPIES = 3
_POLL_SECONDS = 0.2
_CENSUS_SECONDS = 2
_STOP_SECONDS = 30
_AGAIN = "run again (resume=True keeps the finished passes)"


def _pack(value: Any) -> tuple[list[int], list[Any]]:
    """The pickle and then each large buffer in it, cut into arrays, with how many of them each makes.

    Dask sends an array as it lies, whereas it copies `bytes` several times over.
    """
    buffers: list[Any] = []

    def stays_inside(buffer: pickle.PickleBuffer) -> bool:
        small = buffer.raw().nbytes < _COPIED_BYTES
        buffers.extend([] if small else [buffer.raw()])
        return small

    stream = pickle.dumps(value, protocol=5, buffer_callback=stays_inside)
    arrays = [np.frombuffer(raw, np.uint8) for raw in (stream, *buffers)]
    cut = [np.split(array, range(_PART_BYTES, len(array), _PART_BYTES)) for array in arrays]
    return [len(parts) for parts in cut], [part for parts in cut for part in parts]


def _unpack(counts: list[int], *parts: np.ndarray) -> Any:
    """What `_pack` pickled on the driver, as any task argument is."""
    remaining = iter(parts)
    stream, *buffers = (np.concatenate(list(islice(remaining, count))) for count in counts)
    return pickle.loads(stream.data, buffers=buffers)


def _same(value: Any) -> Any:
    return value


def _when_done(future: Any) -> threading.Event:
    """`distributed.wait` works only with the default client. And each of Dask's timeouts leaves a cycle of frames,
    which would keep the job's results on the workers until this process next collects its garbage."""
    done = threading.Event()
    future.add_done_callback(lambda _: done.set())
    return done


def _scheduler_lost() -> ClusterError:
    return ClusterError(f"the scheduler was lost; when it is back, {_AGAIN}")


@contextlib.contextmanager
def cluster_errors(client: Client, unfit: Collection[str] = ()) -> Iterator[None]:
    try:
        yield
    except SchattenError:
        raise
    except KilledWorker as error:
        remedy = "check their logs and memory limits"
        if unfit:
            remedy = f"install dask-schatten on {min(unfit)} and any other worker that lacks it"
        raise ClusterError(
            f"workers kept dying while running {error.task!r}; {remedy}, then {_AGAIN}"
        ) from None
    except Exception as error:
        # Without its scheduler a client fails in many ways, depending on how far it is with closing.
        if client.status != "running" or isinstance(error, CommClosedError):
            raise _scheduler_lost() from None
        if isinstance(error, CancelledError):
            raise ClusterError(
                f"the job's tasks were cancelled or its scheduler restarted; {_AGAIN}"
            ) from None
        raise


@contextlib.contextmanager
def connect(address: str, credentials: Mapping[str, Any]) -> Iterator[Client]:
    """A client of our own. `credentials` are arguments of `Security`; without them Dask's settings apply."""
    try:
        client = Client(address, security=Security(**credentials) if credentials else None)
    except (OSError, ValueError, TypeError, RuntimeError, AssertionError) as error:
        cause = " ".join(str(error.__cause__ or error).split()) or type(error).__name__
        raise ClusterError(
            f"cannot reach the scheduler at {address}: {cause}; check the address and the TLS settings"
        ) from None
    try:
        yield client
    finally:
        with contextlib.suppress(Exception):  # a scheduler that is gone must not hide how the job ended
            client.close(timeout=10 if client.status == "running" else 1)


def _as_roomy(worker: Worker, other: Worker) -> bool:
    return worker.memory_limit >= 0.95 * other.memory_limit * max(1, worker.threads / other.threads)


class Cluster(Backend):
    remote = True

    def __init__(self, client: Client) -> None:
        self._client, self._job = client, ""
        self._caches: list[Any] = []
        self._futures: weakref.WeakSet[Any] = weakref.WeakSet()
        with cluster_errors(client):
            self._workers = {worker.address: worker for worker in preflight.survey_workers(client)}
        self._room, self._starters = block_cache.Room(), self.workers()
        self._unfit: set[str] = set()
        self._since = math.inf  # by the scheduler's clock
        # Elsewhere the workers may be behind a firewall, and only the scheduler can be reached.
        self._local = type(client.cluster).__name__ == "LocalCluster"
        self.gathers_directly = bool(client.direct_to_workers) or self._local

    def workers(self) -> list[Worker]:
        return list(self._workers.values())

    def refresh(self) -> None:
        self._census()

    def _census(self) -> plugins.Census:
        """Forget the workers that have left, and check and equip those that have come."""
        with self._connected():
            census: plugins.Census = self._client.run_on_scheduler(plugins.census, self._since)
            for address in census.unfit - self._unfit:
                _log.warning("Worker %s does not have dask-schatten; the job goes on without it.", address)
            self._unfit |= census.unfit
            self._workers = {name: worker for name, worker in self._workers.items() if name in census.workers}
            newcomers = preflight.survey(self._client, census.workers - self._workers.keys() - self._unfit)
        for worker in newcomers:
            self._workers[worker.address] = worker
            if any(_as_roomy(worker, starter) for starter in self._starters):
                self._open_cache(worker)
        return census

    def begin(self, job: str, room: block_cache.Room, locations: Sequence[Location]) -> None:
        self.end(failed=False)
        self._job, self._room, self._starters = job, room, self.workers()
        with self._connected():
            preflight.check_paths(self._client, locations)
            self._since = plugins.install(self._client)
            if self._local:
                preflight.shield_from_interrupts(self._client)
        for worker in self._starters:
            self._open_cache(worker)

    def _open_cache(self, worker: Worker) -> None:
        if self._room:
            opening = block_cache.open_cache, self._job, self._room
            self._caches.append(self._submit("cache", worker.address, *opening))

    def _submit(self, name: str, home: str | None, function: Callable[..., Any], *arguments: Any) -> Any:
        placement = {"workers": [home], "allow_other_workers": True} if home else {}
        key: Any = f"schatten-{name}-{uuid.uuid4().hex}"
        if home is None and name != "rows":
            # A group of its own: Dask stops queuing tasks whose dependencies are in a group of five or more.
            key = key, 0
        with self._connected():
            future = self._client.submit(function, *arguments, key=key, priority=1, **placement)
        self._futures.add(future)
        return future

    @contextlib.contextmanager
    def _connected(self) -> Iterator[None]:
        self._check_connection()
        with cluster_errors(self._client, self._unfit):
            yield

    def _check_connection(self) -> None:
        """A client that is trying to reconnect accepts work, and then never finishes it."""
        if self._client.status != "running":
            raise _scheduler_lost()

    def put(self, value: Any, name: str, home: str | None = None, uses: float = math.inf) -> Any:
        # Made by tasks rather than scattered, because Dask can make it again if its worker is lost.
        counts, parts = _pack(value)
        size = sum(map(len, parts))
        if uses <= _INLINE_USES and size * uses <= _INLINE_BYTES:
            return value
        if size > _PART_BYTES:
            parts = [self._submit(f"{name}-part", home, _same, part) for part in parts]
        return self._submit(name, home, _unpack, counts, *parts)

    def relay(self, value: Any, name: str, homes: Sequence[str]) -> dict[str, Any]:
        handles = [self.put(value, name, homes[0])]
        for i, home in enumerate(homes[1:]):
            handles.append(self._submit(name, home, _same, handles[i // _RELAYED_COPIES]))
        return dict(zip(homes, handles, strict=True))

    def run(
        self, graphs: Graphs, homes: Homes = ANYWHERE, counted: Collection[Any] = (), report: Report = ignore
    ) -> dict[Any, Any]:
        futures: dict[Any, Any] = {}
        with self._connected():
            for graph, keys in graphs:
                placed = defaultdict(list, {key: [homes[key]] for key in graph if key in homes})
                hints = {"workers": placed.__getitem__, "allow_other_workers": True} if placed else {}
                with dask.annotate(**hints):
                    batch = self._client.get(graph, keys, sync=False)
                self._futures.update(batch)
                futures.update(zip(keys, batch, strict=True))
            self._wait(list(futures.values()), [futures[key] for key in counted], report)
        return futures

    def _wait(self, futures: list[Any], counted: list[Any], report: Callable[[int], None]) -> None:
        counted_at = staffed_at = active_at = time.monotonic()
        changes, awaited, done = -1, None, threading.Event()
        while True:
            self._check_connection()
            for future in futures:
                if future.status in ("error", "cancelled"):
                    with contextlib.suppress(SchattenError):
                        self._census()  # it may find the cause
                    future.result()
            report(sum(future.status == "finished" for future in counted))
            if (now := time.monotonic()) - counted_at > _CENSUS_SECONDS:
                census, counted_at = self._census(), now
                staffed_at = now if census.workers else staffed_at
                active_at = (
                    now if census.busy or census.changes != changes or not census.workers else active_at
                )
                changes = census.changes
                if now - staffed_at > setting("worker-timeout"):
                    raise preflight.no_workers(now - staffed_at)
                if now - active_at > setting("stall-timeout"):
                    raise ClusterError(
                        f"no worker has run a task for {now - active_at:.0f} s; check that the workers can reach "
                        f"each other and are not paused for lack of memory, then {_AGAIN}"
                    )
            futures = [future for future in futures if future.status != "finished"]
            if not futures:
                return
            if awaited is not futures[-1]:
                awaited, done = futures[-1], _when_done(futures[-1])
            done.wait(_POLL_SECONDS)
            done.clear()  # a result that is lost has to be polled

    def gather(self, handles: list[Any]) -> list[Any]:
        with self._connected():
            return list(self._client.gather(handles, direct=self.gathers_directly))

    def end(self, failed: bool) -> None:
        # After a failure the traceback, which a notebook keeps, still refers to the job's futures.
        futures = list(self._futures) if failed else self._caches
        self._caches = []
        # Not `Client.cancel`: on keys with dependents it can make the scheduler drop the whole client.
        for future in futures:
            future.release()
        if failed and self._job and self._client.status == "running":
            with contextlib.suppress(Exception):  # the cluster may be what failed
                self._stop_tasks()

    def _stop_tasks(self) -> None:
        """Dask cannot interrupt a running task, so ours watch a flag; wait, as they may be writing."""
        deadline = time.monotonic() + _STOP_SECONDS
        while (left := deadline - time.monotonic()) > 0:
            answers = self._client.run(
                block_cache.cancel, self._job, on_error="ignore", callback_timeout=left
            )
            if not any(answers.values()):
                return
            time.sleep(0.05)
