"""`dask-schatten export`."""

from __future__ import annotations

import os
from typing import Any

import click

from .printing import json_option, show_json, show_rows, storage_option


@click.command(short_help="Write a stored result as .npy or CSV files.")
@click.argument("result")
@click.argument("folder")
@click.option("--format", type=click.Choice(["npy", "csv"]), default="npy", show_default=True)
@click.option("--overwrite", is_flag=True, help="Replace an earlier export. Nothing else is ever replaced.")
@storage_option
@json_option
def export(
    result: str,
    folder: str,
    format: str,
    overwrite: bool,
    storage_options: dict[str, Any] | None,
    as_json: bool,
) -> None:
    """Write Y, Z, the singular values and any mean, scale and labels of RESULT to a new local FOLDER."""
    from .._results.opening import open_result

    open_result(result, storage_options=storage_options).export(folder, format=format, overwrite=overwrite)
    path = os.path.abspath(os.path.expanduser(folder))
    files = sorted(os.listdir(path))
    if as_json:
        show_json({"kind": "export", "path": path, "files": files})
    else:
        show_rows([("exported to", path), ("files", ", ".join(files))])
