"""The cluster that a command runs on: the one at --scheduler, or one that it starts."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from .._errors import ClusterError
from .common import stack

cluster_options = stack(
    click.option(
        "--scheduler", metavar="ADDRESS", help="Use this scheduler instead of starting a LocalCluster."
    ),
    click.option("--workers", type=click.IntRange(min=1), help="LocalCluster: worker processes."),
    click.option("--threads-per-worker", type=click.IntRange(min=1), help="LocalCluster: threads in each."),
    click.option("--memory-limit", metavar="SIZE", help="LocalCluster: memory for each worker, such as 4GB."),
)
CLUSTER_OPTIONS = ("scheduler", "workers", "threads_per_worker", "memory_limit")


@contextmanager
def connected(
    scheduler: str | None = None,
    workers: int | None = None,
    threads_per_worker: int | None = None,
    memory_limit: str | None = None,
) -> Iterator[Any]:
    from distributed import Client, LocalCluster

    from .._plan import memory_bytes

    if scheduler is not None:
        if (workers, threads_per_worker, memory_limit) != (None, None, None):
            raise click.UsageError(
                "--workers, --threads-per-worker and --memory-limit do not go with --scheduler."
            )
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        try:
            client = Client(scheduler)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise ClusterError(
                f"cannot reach the scheduler at {scheduler}: {error}; check the address and TLS"
            ) from None
        with client:
            yield client
        return
    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=threads_per_worker,
            memory_limit="auto" if memory_limit is None else memory_bytes(memory_limit),
            # A scheduler runs whatever it is sent, so nothing may listen beyond this machine.
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL + 1,  # a failure is reported once, by the command
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client
