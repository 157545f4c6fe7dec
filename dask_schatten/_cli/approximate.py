"""`dask-schatten approximate`."""

from __future__ import annotations

from typing import Any

import click

import dask_schatten as ds

from .._api.commands import Cluster, Reading
from . import flags
from .printing import json_option, note, result_facts, show


@click.command(short_help="Compute the rank-k factors of a matrix, and store them.")
@click.argument("source", metavar="IN")
@click.argument("out", metavar="OUT")
@flags.problem
@click.option("--overwrite", is_flag=True, help="Replace OUT, if it is an earlier result.")
@click.option("--resume", is_flag=True, help="Go on from the last finished pass, if there is one.")
@flags.cluster
@click.option("--detach", is_flag=True, help="With --scheduler: run in the cluster, and return at once.")
@flags.store_or_file
@flags.progress
@json_option
def approximate(
    source: str, problem: dict[str, Any], cluster: Cluster, reading: Reading, detach: bool, **running: Any
) -> None:
    """Find Y and Z with IN close to Y Z', within a factor 1 + eps of the best, and store them in OUT.

    IN is a Zarr store, local or at a URL, or any file that 'convert' reads. OUT is a new Zarr group.

    \b
    Examples:
      dask-schatten approximate docword.kos.txt.gz kos.zarr -k 10
      dask-schatten approximate cells.zarr pca.zarr -k 50 -p 2 --eps 0.001 --center
      dask-schatten approximate s3://b/A.zarr s3://b/out.zarr -k 20 --scheduler tcp://host:8786 --resume
    """
    from .._api.commands import outputs
    from .._api.options import Options
    from .._api.submit import start

    options: dict[str, Any] = problem | running | {"storage_options": reading.storage_options}
    if detach:  # IN and OUT are left to the cluster, which may be alone in seeing them
        if cluster.scheduler is None:
            raise click.UsageError(
                "--detach needs --scheduler, as a cluster started here ends with the command."
            )
        if reading.converts(source):
            raise click.UsageError("--detach reads only stores; run 'dask-schatten convert' on IN first.")
        with cluster.client() as client:
            start(source, reading.recipe, client, options | {"progress": None}, reading.steps)
        path = str(outputs.Location.of(options["out"]))
        rows = [("output", path), ("job", "submitted; follow it with 'dask-schatten info'")]
        show({"kind": "job", "path": path, "state": "submitted"}, rows)
        return
    # Mistakes are reported before a file is converted or a cluster is started.
    outputs.check_usable(source, options)
    with reading.as_store(source, options["out"], note, cluster) as store:
        A = reading.open(store)
        Options(**problem, storage_options=reading.storage_options).pose(A)
        with cluster.client() as client:
            result = ds.low_rank(A, client=client, **options)
    show(result_facts(result), result._rows())
    if not result.converged:
        click.get_current_context().exit(3)
