"""`dask-schatten stop`."""

from __future__ import annotations

from typing import Any

import click

from .._base.errors import InputError
from .printing import json_option, printable, show_json, storage_option


@click.command(short_help="Stop the job that is writing a result.")
@click.argument("out", metavar="OUT")
@storage_option
@json_option
def stop(out: str, storage_options: dict[str, Any] | None, as_json: bool) -> None:
    """Stop the job that is writing OUT, wherever it runs, and wait until it has.

    Its finished passes are kept for 'approximate --resume'.
    """
    from .._results.work.status import stop_job
    from .._results.work.workspace import output_location

    location = output_location(out, storage_options)
    if not stop_job(location):
        raise InputError(f"no job is writing {location}; check the path with 'dask-schatten info'")
    if as_json:
        show_json({"kind": "job", "path": str(location), "state": "stopped"})
    else:
        click.echo(printable(f"No job is writing {location} any more."))
