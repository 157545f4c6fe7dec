"""The cluster that a command runs on: the one at a scheduler's address, or one that it starts."""

from __future__ import annotations

import logging
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Cluster:
    """Without a scheduler, a LocalCluster that lasts as long as its client."""

    scheduler: str | None = None
    workers: int | None = None
    threads_per_worker: int | None = None
    memory_limit: str | None = None
    tls_files: dict[str, str] | None = None  # arguments of `distributed.Security`

    @contextmanager
    def client(self) -> Iterator[Any]:
        from distributed import Client, LocalCluster

        from ..._passes.cluster import connect
        from ..plan import memory_bytes

        if (address := self.scheduler) is not None:
            credentials = {**self.tls_files, "require_encryption": True} if self.tls_files else {}
            scheme = "tls://" if credentials and "://" not in address else ""
            with _quiet(), connect(scheme + address, credentials) as client:
                yield client
            return
        with _quiet(), ExitStack() as started:
            with _deaf_children():
                cluster = LocalCluster(
                    n_workers=self.workers,
                    threads_per_worker=self.threads_per_worker,
                    memory_limit="auto" if self.memory_limit is None else memory_bytes(self.memory_limit),
                    # A scheduler runs whatever it is sent, so nothing may listen beyond this machine.
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    worker_dashboard_address="127.0.0.1:0",
                    silence_logs=logging.CRITICAL + 1,
                )
                started.enter_context(cluster)
            yield started.enter_context(Client(cluster))

    def size(self) -> dict[str, Any]:
        """What `client` would start, as arguments of `plan`."""
        from dask.system import CPU_COUNT
        from distributed.deploy.utils import nprocesses_nthreads

        workers, threads = self.workers, self.threads_per_worker
        if workers is None:
            workers = max(1, CPU_COUNT // threads) if threads else nprocesses_nthreads(CPU_COUNT)[0]
        threads = threads or -(-CPU_COUNT // workers)
        return {"workers": workers, "threads_per_worker": threads, "memory_limit": self.memory_limit}


@contextmanager
def _quiet() -> Iterator[None]:
    """A failure is reported once, by the command. Some of Dask's loggers have levels of their own."""
    libraries = "distributed", "tornado", "asyncio"
    names = [*libraries, *logging.root.manager.loggerDict]
    levels = {name: logging.getLogger(name).level for name in names if name.startswith(libraries)}
    for name in levels:
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)


@contextmanager
def _deaf_children() -> Iterator[None]:
    """A terminal sends Ctrl-C to the workers too. They inherit this mask, and leave it to the driver."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # its start would lift the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
