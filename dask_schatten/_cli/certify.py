"""`dask-schatten certify`."""

from __future__ import annotations

from typing import Any

import click

from .._api.commands.cluster import CLUSTER_OPTIONS, cluster_options, connected
from .._api.commands.inputs import input_options, opened
from .flags import take
from .printing import json_option, show_json, show_rows

_OPTIONS = (
    "p",
    "confidence",
    "exact",
    "center",
    "scale",
    "seed",
    "max_passes",
    "progress",
    "storage_options",
)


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
@cluster_options
@input_options
@click.option("--progress/--no-progress", default=None, help="By default, shown for long work in a terminal.")
@json_option
def certify(source: str, factors: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Give a lower and an upper bound on the error of the factors over the least possible at their rank.

    IN is the matrix, as for 'approximate'. RESULT is what that command stored. Another tool's factors
    are .npy files or Zarr arrays: Y (m x k) and Z (n x k), or U (m x k), S (k) and VH (k x n).

    \b
    Examples:
      dask-schatten certify A.zarr result.zarr
      dask-schatten certify A.zarr u.zarr s.npy vh.npy -p inf --json
    """
    if len(factors) > 3:
        raise click.UsageError(f"Got {len(factors)} paths after IN; give RESULT, Y Z, or U S VH.")
    from .._api import certify
    from .._api.factors import Factors
    from .._base.arguments import fraction, norm_order

    # Mistakes are reported before a file is converted or a cluster is started.
    norm_order(1 if options["p"] is None else options["p"])
    fraction("confidence", options["confidence"])
    given = Factors.of(factors[0] if len(factors) == 1 else factors, options["storage_options"])
    beside = None if options["scheduler"] is None else factors[0]
    with opened(source, options, beside) as A, connected(**take(options, CLUSTER_OPTIONS)) as client:
        found = certify.certify(A, given.result or given.parts, client=client, **take(options, _OPTIONS))
    if as_json:
        show_json({"kind": "certificate", **found._summary()})
    else:
        show_rows(found._rows())
