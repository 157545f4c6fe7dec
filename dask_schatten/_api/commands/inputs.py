"""Opening a command's IN: a store is read in place, and any other file is converted first."""

from __future__ import annotations

import json
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from ..._cli.convert import FILE_OPTIONS, file_options
from ..._cli.flags import take
from ..._cli.printing import printable, stack, storage_option


def _columns(ctx: click.Context, parameter: click.Parameter, text: str | None) -> Any:
    if text is None or not re.fullmatch(r"[\d:,\s]+", text):
        return text if text is None or "," not in text else [name for name in text.split(",") if name]
    parts = [re.fullmatch(r"(\d{1,10})(?::(\d{1,10}))?", part.strip()) for part in text.split(",")]
    if not all(parts):
        raise click.BadParameter("give indices and ranges such as 0:100,250.")
    return [range(int(part[1]), int(part[2] or int(part[1]) + 1)) for part in parts if part]


def _sample_dim(ctx: click.Context, parameter: click.Parameter, text: str | None) -> str | int | None:
    return int(text) if text is not None and re.fullmatch(r"-?\d{1,3}", text) else text


# How to read a store. `open_stored` takes their values.
store_options = stack(
    click.option(
        "--layer", metavar="NAME", help="An AnnData's layer, or raw; a variable of an xarray store."
    ),
    click.option(
        "--columns",
        metavar="WHICH",
        callback=_columns,
        help="Use only these: a mask's name (highly_variable), indices (0:100,250) or names (CD4,CD8A).",
    ),
    click.option(
        "--sample-dim", metavar="DIM", callback=_sample_dim, help="The dimension whose points are the rows."
    ),
    click.option("--drop-missing", is_flag=True, help="Leave out the columns that are missing in every row."),
    click.option(
        "--strict", is_flag=True, help="Treat a missing Zarr chunk as an error, not as the fill value."
    ),
    storage_option,
)
input_options = stack(store_options, file_options)


def open_stored(path: str, options: dict[str, Any], origin: tuple[str, str] | None = None) -> Any:
    """`origin` is the name and the fingerprint of the file that `path` was converted from."""
    from ..._base.errors import InputError
    from ..._sources.opening import open_input
    from ..._sources.request import Request
    from ..._sources.steps.selection import select

    recipe = Recipe(**take(options, ("layer", "columns", "sample_dim", "drop_missing", "strict")))
    return open_source(Converted(path, *origin) if origin else path, options["storage_options"], recipe)


@contextmanager
def opened(path: str, options: dict[str, Any], beside: str | None = None) -> Iterator[Any]:
    """A converted copy is put `beside` the output, which the workers can see, and removed afterwards."""
    from ..._storage.location import Location
    from ..._storage.nodes import listing_digest
    from .. import _convert

    reading = take(options, FILE_OPTIONS)
    if not _convert.recognises(path) and all(value is None or value is False for value in reading.values()):
        yield open_stored(path, options)
        return
    if options["layer"] is not None:
        raise click.UsageError(
            "--layer cannot be used when IN is converted; give the matrix as IN/layers/NAME."
        )
    folder = None if beside is None or "://" in beside else os.path.dirname(os.path.abspath(beside))
    while folder is not None and not os.path.isdir(folder):
        folder = os.path.dirname(folder)
    with tempfile.TemporaryDirectory(prefix="dask-schatten-input-", dir=folder) as temporary:
        done = _convert.convert(
            path, os.path.join(temporary, "A.zarr"), progress=sys.stderr.isatty(), **reading
        )
        for note in done.notes:
            click.echo(f"Note: {printable(note)}", err=True)
        yield open_stored(
            os.fspath(done.path), options, (path, listing_digest(Location.of(path)) + json.dumps(reading))
        )
