"""``dask-schatten convert``, and the reading options that it shares with other commands."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import click

from .._convert import FORMATS

Command = TypeVar("Command", bound=Callable[..., Any])

# The keywords that `file_options` passes to a command. `_convert.convert` takes the same ones.
FILE_OPTIONS = (
    "format",
    "transpose",
    "delimiter",
    "decimal",
    "encoding",
    "skip_rows",
    "skip_columns",
    "dtype",
)


def file_options(command: Command) -> Command:
    """Add the options that say how to read a matrix file. All are None, or False, unless given."""
    options = [
        click.option(
            "--format",
            type=click.Choice(FORMATS),
            metavar="NAME",
            help=f"The input's format, if it is not detected: {', '.join(FORMATS)}.",
        ),
        click.option("--transpose", is_flag=True, help="Swap rows and columns."),
        click.option(
            "--dtype",
            type=click.Choice(["float32", "float64"]),
            help="Round the values to this precision. By default none is lost.",
        ),
        click.option("--delimiter", metavar="CHAR", help="Tables: one character, or 'tab' or 'space'."),
        click.option("--decimal", type=click.Choice([".", ","]), help="Tables: the decimal mark."),
        click.option(
            "--skip-rows",
            type=click.IntRange(min=0),
            metavar="N",
            help="Tables: the number of lines above the data, header included.",
        ),
        click.option(
            "--skip-columns",
            type=click.IntRange(min=0),
            metavar="N",
            help="Tables and Parquet: the number of label columns on the left.",
        ),
        click.option("--encoding", metavar="NAME", help="Text: the encoding, such as cp1252."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


@click.command(short_help="Convert a matrix file to row-chunked Zarr.")
@click.argument("source", metavar="IN")
@click.argument("target", metavar="OUT")
@file_options
@click.option("--overwrite", is_flag=True, help="Replace OUT, if it is a matrix that dask-schatten wrote.")
@click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON.")
def convert(source: str, target: str, overwrite: bool, as_json: bool, **reading: Any) -> None:
    """Convert the matrix in IN, which may be larger than memory, to a Zarr store at OUT.

    IN is Matrix Market, UCI bag-of-words, svmlight, CSV, TSV or .npy (plain or compressed), .npz,
    Parquet, or a Cell Ranger folder, whose cells become the rows. It may also be a matrix in Zarr or
    .h5ad that is stored by columns. Both paths are local.

    A table's delimiter, header and label columns are detected. If it can be read in two ways, the
    command stops and names the option that settles it.

    \b
    Examples:
      dask-schatten convert docword.kos.txt.gz kos.zarr
      dask-schatten convert genes_by_cells.csv cells.zarr --transpose
      dask-schatten convert atlas.zarr/layers/counts counts.zarr
    """
    from .. import _convert

    done = _convert.convert(source, target, overwrite=overwrite, progress=sys.stderr.isatty(), **reading)
    if as_json:
        click.echo(json.dumps({**vars(done), "dtype": str(done.dtype)}))
        return
    for note in done.notes:
        click.echo(f"Note: {note}", err=True)
    layout = f"sparse with {done.nnz:,} entries" if done.sparse else "dense"
    click.echo(f"Wrote {done.path}: {done.shape[0]:,} x {done.shape[1]:,}, {done.dtype}, {layout}")
