"""`dask-schatten approximate`."""

from __future__ import annotations

from typing import Any

import click

from .._api.commands.cluster import CLUSTER_OPTIONS, cluster_options, connected
from .._api.commands.inputs import input_options, opened
from .convert import FILE_OPTIONS
from .flags import PROBLEM_OPTIONS, problem_options, take
from .printing import json_option, result_facts, show_json, show_rows


@click.command(short_help="Compute the rank-k factors of a matrix, and store them.")
@click.argument("source", metavar="IN")
@click.argument("out", metavar="OUT")
@problem_options
@click.option("--overwrite", is_flag=True, help="Replace OUT, if it is an earlier result.")
@click.option("--resume", is_flag=True, help="Go on from the last finished pass, if there is one.")
@cluster_options
@click.option("--detach", is_flag=True, help="With --scheduler: run in the cluster, and return at once.")
@input_options
@click.option("--progress/--no-progress", default=None, help="By default, shown for long work in a terminal.")
@json_option
def approximate(source: str, out: str, as_json: bool, detach: bool, **options: Any) -> None:
    """Find Y and Z with IN close to Y Z', within a factor 1 + eps of the best, and store them in OUT.

    IN is a Zarr store, local or at a URL, or any file that 'convert' reads. OUT is a new Zarr group.

    \b
    Examples:
      dask-schatten approximate docword.kos.txt.gz kos.zarr -k 10
      dask-schatten approximate cells.zarr pca.zarr -k 50 -p 2 --eps 0.001 --center
      dask-schatten approximate s3://b/A.zarr s3://b/out.zarr -k 20 --scheduler tcp://host:8786 --resume
    """
    if detach:
        _detach(source, out, as_json, options)
        return
    from .._api.low_rank import low_rank
    from .._api.options import Options
    from .._results.work.guards import check_apart
    from .._results.work.workspace import check_free, output_location
    from .._storage.location import Location

    problem = take(options, PROBLEM_OPTIONS)
    running = take(options, ("overwrite", "resume", "progress", "storage_options"))
    # Mistakes are reported before a file is converted or a cluster is started.
    target = output_location(out, options["storage_options"])
    check_apart(Location.of(source), target)
    check_free(target, options["overwrite"], options["resume"])
    with opened(source, options, beside=out) as A:
        Options(**problem).pose(A)
        with connected(**take(options, CLUSTER_OPTIONS)) as client:
            result = low_rank(A, out=out, client=client, **problem, **running)
    if as_json:
        show_json(result_facts(result))
    else:
        show_rows(result._rows())
    if not result.converged:
        click.get_current_context().exit(3)


def _detach(source: str, out: str, as_json: bool, options: dict[str, Any]) -> None:
    """IN and OUT are left to the cluster, which may be alone in seeing them."""
    from .. import _convert
    from .._api.submit import start
    from .._storage.location import Location

    if options["scheduler"] is None:
        raise click.UsageError("--detach needs --scheduler, as a cluster started here ends with the command.")
    reading = take(options, FILE_OPTIONS).values()
    if _convert.recognises(source) or any(value is not None and value is not False for value in reading):
        raise click.UsageError("--detach reads only stores; run 'dask-schatten convert' on IN first.")
    job = take(options, (*PROBLEM_OPTIONS, "overwrite", "resume", "storage_options"))
    with connected(**take(options, CLUSTER_OPTIONS)) as client:
        start(source, client, job | {"out": out}, options["strict"])
    path = str(Location.of(out))
    if as_json:
        show_json({"kind": "job", "path": path, "state": "submitted"})
    else:
        show_rows([("output", path), ("job", "submitted; follow it with 'dask-schatten info'")])
