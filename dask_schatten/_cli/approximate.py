"""`dask-schatten approximate`."""

from __future__ import annotations

from typing import Any

import click

from .cluster import CLUSTER_OPTIONS, cluster_options, connected
from .common import json_option, result_facts, show_json, show_rows
from .inputs import input_options, opened
from .problem import PROBLEM_OPTIONS, problem_options, take


@click.command(short_help="Compute the rank-k factors of a matrix, and store them.")
@click.argument("source", metavar="IN")
@click.argument("out", metavar="OUT")
@problem_options
@click.option("--overwrite", is_flag=True, help="Replace OUT, if it is an earlier result.")
@click.option("--resume", is_flag=True, help="Go on from the last finished pass, if there is one.")
@cluster_options
@input_options
@click.option("--progress/--no-progress", default=None, help="By default, shown for long work in a terminal.")
@json_option
def approximate(source: str, out: str, as_json: bool, **options: Any) -> None:
    """Find Y and Z with IN close to Y Z', within a factor 1 + eps of the best, and store them in OUT.

    IN is a Zarr store, local or at a URL, or any file that 'convert' reads. OUT is a new Zarr group.

    \b
    Examples:
      dask-schatten approximate docword.kos.txt.gz kos.zarr -k 10
      dask-schatten approximate cells.zarr pca.zarr -k 50 -p 2 --eps 0.001 --center
      dask-schatten approximate s3://b/A.zarr s3://b/out.zarr -k 20 --scheduler tcp://host:8786 --resume
    """
    from .._arguments import pose
    from .._low_rank import low_rank
    from .._output.publish import check_replaceable
    from .._output.workspace import output_location

    problem = take(options, PROBLEM_OPTIONS)
    running = take(options, ("overwrite", "resume", "progress", "storage_options"))
    # Mistakes are reported before a file is converted or a cluster is started.
    if not options["resume"]:
        check_replaceable(output_location(out, options["storage_options"]), options["overwrite"])
    with opened(source, options, beside=out) as A:
        pose(A, problem)
        with connected(**take(options, CLUSTER_OPTIONS)) as client:
            result = low_rank(A, out=out, client=client, **problem, **running)
    if as_json:
        show_json(result_facts(result))
    else:
        show_rows(result._rows())
    if not result.converged:
        click.get_current_context().exit(3)
