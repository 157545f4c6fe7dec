"""`dask-schatten convert`."""

from __future__ import annotations

import sys
from typing import Any

import click

from .._api import commands
from . import flags
from .printing import json_option, note, show, wants_json


@click.command(short_help="Convert a matrix file to row-chunked Zarr.")
@click.argument("source", metavar="IN")
@click.argument("target", metavar="OUT")
@flags.conversion
@click.option("--overwrite", is_flag=True, help="Replace OUT, if it is a matrix that dask-schatten wrote.")
@flags.storage_options
@json_option
def convert(
    source: str, target: str, conversion: dict[str, Any], overwrite: bool, storage_options: Any
) -> None:
    """Convert the matrix in IN, which may be larger than memory, to a Zarr store at OUT.

    IN is Matrix Market, UCI bag-of-words, svmlight, CSV, TSV or .npy (plain or compressed), .npz,
    Parquet, or a Cell Ranger folder, whose cells become the rows. It may also be a matrix in Zarr or
    .h5ad that is stored by columns. IN is local, and OUT may be a URL. The names of rows and
    columns are kept.

    A table's delimiter, header and label columns are detected. If it can be read in two ways, the
    command stops and names the option that settles it.

    \b
    Examples:
      dask-schatten convert docword.kos.txt.gz kos.zarr
      dask-schatten convert genes_by_cells.csv cells.zarr --transpose
      dask-schatten convert atlas.zarr/layers/counts counts.zarr
    """
    writing = {"overwrite": overwrite, "storage_options": storage_options, "progress": sys.stderr.isatty()}
    done = commands.convert(source, target, **writing, **conversion)
    for text in () if wants_json() else done.notes:
        note(text)
    layout = f"sparse with {done.nnz:,} entries" if done.sparse else "dense"
    summary = f"Wrote {done.path}: {done.shape[0]:,} x {done.shape[1]:,}, {done.dtype}, {layout}"
    show({**vars(done), "dtype": str(done.dtype)}, summary)
