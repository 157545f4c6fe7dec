"""`dask-schatten plan`."""

from __future__ import annotations

from typing import Any

import click

from .._api.commands.cluster import CLUSTER_OPTIONS, cluster_options, connected
from .._api.commands.inputs import open_stored, store_options
from .._base.errors import InputError
from .flags import PROBLEM_OPTIONS, problem_options, take
from .printing import json_option, show_json, show_rows


@click.command(short_help="Say what 'approximate' would cost, reading only metadata.")
@click.argument("source", metavar="IN")
@click.argument("out", metavar="[OUT]", required=False)
@problem_options
@cluster_options
@store_options
@json_option
def plan(source: str, out: str | None, as_json: bool, **options: Any) -> None:
    """Show the method, sizes, passes, bytes and peak memory of a job, or refuse one that cannot fit.

    No cluster is started: describe one with --workers, --threads-per-worker and --memory-limit, or
    name a running one with --scheduler. OUT is not touched.

    \b
    Example:
      dask-schatten plan A.zarr -k 50 --workers 100 --threads-per-worker 4 --memory-limit 16GB
    """
    from .. import _convert
    from .._api import plan

    if _convert.recognises(source):
        raise InputError(f"{source} cannot be planned without reading it; run 'dask-schatten convert' first")
    job: dict[str, Any] = take(options, (*PROBLEM_OPTIONS, "storage_options")) | {"out": out or "OUT"}
    A = open_stored(source, options)
    if options["scheduler"] is None:
        found = plan.plan(A, **job, **_local_cluster(options))
    else:
        with connected(**take(options, CLUSTER_OPTIONS)) as client:
            found = plan.plan(A, client=client, **job)
    if as_json:
        show_json(found._summary())
    else:
        show_rows(found._rows())


def _local_cluster(options: dict[str, Any]) -> dict[str, Any]:
    """The cluster that `approximate` would start with these options."""
    from dask.system import CPU_COUNT
    from distributed.deploy.utils import nprocesses_nthreads

    workers, threads = options["workers"], options["threads_per_worker"]
    if workers is None and threads is None:
        workers, threads = nprocesses_nthreads(CPU_COUNT)
    workers = workers or max(1, CPU_COUNT // threads)
    threads = threads or -(-CPU_COUNT // workers)
    return {"workers": workers, "threads_per_worker": threads, "memory_limit": options["memory_limit"]}
