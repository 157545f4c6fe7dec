"""`dask-schatten export`."""

from __future__ import annotations

import os
from typing import Any

import click

import dask_schatten as ds

from . import flags
from .printing import json_option, show


@click.command(short_help="Write a stored result as .npy or CSV files.")
@click.argument("result")
@click.argument("folder")
@click.option("--format", type=click.Choice(["npy", "csv"]), default="npy", show_default=True)
@click.option("--overwrite", is_flag=True, help="Replace an earlier export. Nothing else is ever replaced.")
@flags.storage_options
@json_option
def export(result: str, folder: str, storage_options: Any, **options: Any) -> None:
    """Write Y, Z, the singular values and any mean, scale and labels of RESULT to a new local FOLDER."""
    ds.open_result(result, storage_options=storage_options).export(folder, **options)
    path = os.path.abspath(os.path.expanduser(folder))
    files = sorted(os.listdir(path))
    rows = [("exported to", path), ("files", ", ".join(files))]
    show({"kind": "export", "path": path, "files": files}, rows)
