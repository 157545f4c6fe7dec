"""Opening a command's IN: a store is read in place, and any other file is converted first."""

from __future__ import annotations

import json
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from .common import printable, stack, storage_option
from .convert import FILE_OPTIONS, file_options
from .problem import take

input_options = stack(
    click.option(
        "--strict", is_flag=True, help="Treat a missing Zarr chunk as an error, not as the fill value."
    ),
    storage_option,
    file_options,
)


@contextmanager
def opened(path: str, options: dict[str, Any], beside: str | None = None) -> Iterator[Any]:
    """A converted copy is put `beside` the output, which the workers can see, and removed afterwards."""
    from .. import _convert
    from .._sources import open_source
    from .._storage.location import Location
    from .._storage.nodes import listing_digest

    reading = take(options, FILE_OPTIONS)
    if not _convert.recognises(path) and all(value is None or value is False for value in reading.values()):
        yield open_source(path, options["storage_options"], options["strict"])
        return
    folder = None if beside is None or "://" in beside else os.path.dirname(os.path.abspath(beside))
    while folder is not None and not os.path.isdir(folder):
        folder = os.path.dirname(folder)
    with tempfile.TemporaryDirectory(prefix="dask-schatten-input-", dir=folder) as temporary:
        done = _convert.convert(
            path, os.path.join(temporary, "A.zarr"), progress=sys.stderr.isatty(), **reading
        )
        for note in done.notes:
            click.echo(f"Note: {printable(note)}", err=True)
        source = open_source(done.path)
        source.name, source.origin = path, listing_digest(Location.of(path)) + json.dumps(reading)
        yield source
