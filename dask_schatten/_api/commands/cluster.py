"""The cluster that a command runs on: the one at --scheduler, or one that it starts."""

from __future__ import annotations

import logging
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import click

from ..._cli.printing import stack

_pem = click.Path(exists=True, dir_okay=False)
cluster_options = stack(
    click.option(
        "--scheduler", metavar="ADDRESS", help="Use this scheduler instead of starting a LocalCluster."
    ),
    click.option("--tls-ca-file", type=_pem, help="With --scheduler: the authority's certificate (PEM)."),
    click.option("--tls-cert", type=_pem, help="With --scheduler: this client's certificate."),
    click.option("--tls-key", type=_pem, help="With --scheduler: its key, unless --tls-cert holds it."),
    click.option("--workers", type=click.IntRange(min=1), help="LocalCluster: worker processes."),
    click.option("--threads-per-worker", type=click.IntRange(min=1), help="LocalCluster: threads in each."),
    click.option("--memory-limit", metavar="SIZE", help="LocalCluster: memory for each worker, such as 4GB."),
)
CLUSTER_OPTIONS = (
    *("scheduler", "tls_ca_file", "tls_cert", "tls_key"),
    *("workers", "threads_per_worker", "memory_limit"),
)


@contextmanager
def connected(
    scheduler: str | None = None,
    workers: int | None = None,
    threads_per_worker: int | None = None,
    memory_limit: str | None = None,
    tls_ca_file: str | None = None,
    tls_cert: str | None = None,
    tls_key: str | None = None,
) -> Iterator[Any]:
    from distributed import Client, LocalCluster

    from ..._api.plan import memory_bytes
    from ..._passes.cluster import connect

    files = {"tls_ca_file": tls_ca_file, "tls_client_cert": tls_cert, "tls_client_key": tls_key}
    credentials: dict[str, Any] = {name: path for name, path in files.items() if path is not None}
    if scheduler is not None:
        if (workers, threads_per_worker, memory_limit) != (None, None, None):
            raise click.UsageError(
                "--workers, --threads-per-worker and --memory-limit do not go with --scheduler."
            )
        if credentials:
            credentials["require_encryption"] = True
            scheduler = scheduler if "://" in scheduler else f"tls://{scheduler}"
        with _quiet(), connect(scheduler, credentials) as client:
            yield client
        return
    if credentials:
        raise click.UsageError("--tls-ca-file, --tls-cert and --tls-key go with --scheduler.")
    with _quiet(), ExitStack() as started:
        with _deaf_children():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=threads_per_worker,
                memory_limit="auto" if memory_limit is None else memory_bytes(memory_limit),
                # A scheduler runs whatever it is sent, so nothing may listen beyond this machine.
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                silence_logs=logging.CRITICAL + 1,
            )
            started.enter_context(cluster)
        yield started.enter_context(Client(cluster))


@contextmanager
def _quiet() -> Iterator[None]:
    """A failure is reported once, by the command. Some of Dask's loggers have levels of their own."""
    libraries = "distributed", "tornado", "asyncio"
    names = {
        *libraries,
        *(name for name in list(logging.root.manager.loggerDict) if name.startswith(libraries)),
    }
    levels = {name: logging.getLogger(name).level for name in names}
    for name in names:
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
