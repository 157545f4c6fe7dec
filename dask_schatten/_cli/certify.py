"""`dask-schatten certify`."""

from __future__ import annotations

from typing import Any

import click

import dask_schatten as ds

from .._api.commands import Cluster, Reading
from . import flags
from .printing import json_option, note, show


@click.command(short_help="Bound how far a result, or any tool's factors, is from the optimum.")
@click.argument("source", metavar="IN")
@click.argument("factors", metavar="RESULT | Y Z | U S VH", nargs=-1, required=True)
@click.option("-p", type=float, help="The Schatten norm: 1 or more, or inf.  [default: the result's, or 1]")
@click.option(
    "--confidence", type=float, default=0.999, show_default=True, help="For bounds that are not exact."
)
@click.option(
    "--exact/--no-exact", default=None, help="Compute whole spectra. By default, if a side is at most 2,048."
)
@click.option("--center", is_flag=True, help="Another tool's factors are of IN less its column means.")
@click.option("--scale", is_flag=True, help="They are of IN divided by its columns' standard deviations.")
@click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True)
@click.option(
    "--max-passes", type=click.IntRange(min=3), default=20, show_default=True, help="More can be tighter."
)
@flags.cluster
@flags.store_or_file
@flags.progress
@json_option
def certify(
    source: str, factors: tuple[str, ...], cluster: Cluster, reading: Reading, **options: Any
) -> None:
    """Give a lower and an upper bound on the error of the factors over the least possible at their rank.

    IN is the matrix, as for 'approximate'. RESULT is what that command stored; IN is read as it was
    then, unless a flag says otherwise. Another tool's factors are .npy files or Zarr arrays:
    Y (m x k) and Z (n x k), or U (m x k), S (k) and VH (k x n).

    \b
    Examples:
      dask-schatten certify A.zarr result.zarr
      dask-schatten certify A.zarr u.zarr s.npy vh.npy -p inf --json
    """
    if len(factors) > 3:
        raise click.UsageError(f"Got {len(factors)} paths after IN; give RESULT, Y Z, or U S VH.")
    from .._api.factors import Factors
    from .._base.arguments import fraction, norm_order

    # Mistakes are reported before a file is converted or a cluster is started.
    norm_order(1 if options["p"] is None else options["p"])
    fraction("confidence", options["confidence"])
    options["storage_options"] = reading.storage_options
    given = Factors.of(factors[0] if len(factors) == 1 else factors, reading.storage_options)
    beside = None if cluster.scheduler is None else factors[0]
    with reading.as_store(source, beside, note, cluster, given.result) as store:
        A = reading.open(store, like=given.result)
        with cluster.client() as client:
            found = ds.certify(A, given.result or given.parts, client=client, **options)
    show({"kind": "certificate", **found._summary()}, found._rows())
