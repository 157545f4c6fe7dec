"""`dask-schatten plan`."""

from __future__ import annotations

from typing import Any

import click

import dask_schatten as ds

from .._api.commands import Cluster, Reading
from .._base.errors import InputError
from . import flags
from .printing import json_option, show


@click.command(short_help="Say what 'approximate' would cost, reading only metadata.")
@click.argument("source", metavar="IN")
@click.argument("out", metavar="[OUT]", required=False)
@flags.problem
@flags.cluster
@flags.store
@json_option
def plan(source: str, out: str | None, problem: dict[str, Any], cluster: Cluster, reading: Reading) -> None:
    """Show the method, sizes, passes, bytes and peak memory of a job, or refuse one that cannot fit.

    No cluster is started: describe one with --workers, --threads-per-worker and --memory-limit, or
    name a running one with --scheduler. OUT is not touched.

    \b
    Example:
      dask-schatten plan A.zarr -k 50 --workers 100 --threads-per-worker 4 --memory-limit 16GB
    """
    if reading.converts(source):
        raise InputError(f"{source} cannot be planned without reading it; run 'dask-schatten convert' first")
    A, problem["storage_options"] = reading.open(source), reading.storage_options
    if cluster.scheduler is None:
        found = ds.plan(A, out=out or "OUT", **problem, **cluster.size())
    else:
        with cluster.client() as client:
            found = ds.plan(A, out=out or "OUT", **problem, client=client)
    show(found._summary(), found._rows())
