"""Running tasks on a distributed cluster."""

from __future__ import annotations

import contextlib
import pickle
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from typing import Any

import dask
from distributed import Client, KilledWorker, wait
from distributed.comm import CommClosedError

from .._errors import ClusterError, InputError
from .._storage.location import Location
from . import preflight, shelf
from .backend import Backend, Graph, Worker

_PART_BYTES = 2**23  # under the size at which Dask warns of a large graph
_POLL_SECONDS = 0.2


def _unpack(*parts: bytes) -> Any:
    return pickle.loads(b"".join(parts))  # what `put` pickled on the driver, as any task argument is


def _same(part: bytes) -> bytes:
    return part


@contextlib.contextmanager
def _cluster_errors() -> Iterator[None]:
    try:
        yield
    except KilledWorker as error:
        raise ClusterError(
            f"workers kept dying while running {error.task!r}; check their logs and memory limits, "
            "then run again (resume=True keeps the finished passes)"
        ) from None
    except (CancelledError, CommClosedError) as error:
        raise ClusterError(
            f"the job was cancelled or its scheduler was lost ({type(error).__name__}); "
            "run again (resume=True keeps the finished passes)"
        ) from None


class Cluster(Backend):
    remote = True

    def __init__(self, client: Client) -> None:
        if client.asynchronous or client.status != "running":
            state = "asynchronous" if client.asynchronous else client.status
            raise InputError(f"the client is {state}; give a running, blocking distributed.Client")
        self._client, self._job = client, ""
        self._shelves: list[Any] = []
        self._pending: list[Any] = []
        with _cluster_errors():
            self._workers = preflight.survey_workers(client)
        # Elsewhere the workers may be behind a firewall, and only the scheduler can be reached.
        self.gathers_directly = (
            bool(client.direct_to_workers) or type(client.cluster).__name__ == "LocalCluster"
        )

    def workers(self) -> list[Worker]:
        return self._workers

    def addresses(self) -> set[str]:
        with _cluster_errors():
            return set(self._client.nthreads())

    def begin(self, job: str, room: int, locations: Sequence[Location]) -> None:
        self._job = job
        with _cluster_errors():
            preflight.check_paths(self._client, locations)
        for worker in self._workers if room else ():
            self._shelves.append(self._submit("shelf", worker.address, shelf.open_shelf, job, room))

    def _submit(self, name: str, home: str | None, function: Callable[..., Any], *arguments: Any) -> Any:
        placement = {"workers": [home], "allow_other_workers": True} if home else {}
        key = f"schatten-{name}-{uuid.uuid4().hex}"
        return self._client.submit(function, *arguments, key=key, priority=1, **placement)

    def put(self, value: Any, name: str, home: str | None = None) -> Any:
        # Made by tasks rather than scattered, because Dask can make it again if its worker is lost.
        raw = pickle.dumps(value, protocol=5)
        if len(raw) <= _PART_BYTES:
            return self._submit(name, home, _unpack, raw)
        starts = range(0, len(raw), _PART_BYTES)
        parts = [self._submit(f"{name}-part", home, _same, raw[i : i + _PART_BYTES]) for i in starts]
        return self._submit(name, home, _unpack, *parts)

    def run(
        self,
        graphs: Sequence[tuple[Graph, list[Any]]],
        homes: Mapping[Any, str],
        counted: set[Any],
        report: Callable[[int], None],
    ) -> dict[Any, Any]:
        futures: dict[Any, Any] = {}
        with _cluster_errors():
            for graph, keys in graphs:
                placed = defaultdict(list, {key: [homes[key]] for key in graph if key in homes})
                hints = {"workers": placed.__getitem__, "allow_other_workers": True} if placed else {}
                with dask.annotate(**hints):
                    self._pending += (batch := self._client.get(graph, keys, sync=False))
                futures.update(zip(keys, batch, strict=True))
            self._wait(list(futures.values()), [futures[key] for key in counted], report)
        self._pending = []
        return futures

    def _wait(self, futures: list[Any], counted: list[Any], report: Callable[[int], None]) -> None:
        done = -1
        while True:
            for future in futures:
                if future.status in ("error", "cancelled"):
                    future.result()
            if (now := sum(future.status == "finished" for future in counted)) != done:
                report(done := now)
            futures = [future for future in futures if future.status != "finished"]
            if not futures:
                return
            with contextlib.suppress(TimeoutError):
                wait(futures[-16:], timeout=_POLL_SECONDS)

    def gather(self, handles: list[Any]) -> list[Any]:
        with _cluster_errors():
            return list(self._client.gather(handles, direct=self.gathers_directly))

    def end(self, failed: bool) -> None:
        if failed and self._job and self._client.status == "running":
            with contextlib.suppress(Exception):  # the cluster may be what failed
                self._stop_tasks()
        for future in self._shelves + self._pending:
            future.release()
        self._shelves, self._pending = [], []

    def _stop_tasks(self) -> None:
        """Dask cannot interrupt a running task, so ours watch a flag; wait, as they may be writing."""
        self._client.cancel(self._pending)
        deadline = time.monotonic() + 30
        while time.monotonic() < deadline:
            answers = self._client.run(shelf.cancel, self._job, on_error="ignore")
            if not any(answers.values()):
                return
            time.sleep(0.05)
