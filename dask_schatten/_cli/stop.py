"""`dask-schatten stop`."""

from __future__ import annotations

from typing import Any

import click

from . import flags
from .printing import json_option, show


@click.command(short_help="Stop the job that is writing a result.")
@click.argument("out", metavar="OUT")
@flags.storage_options
@json_option
def stop(out: str, storage_options: dict[str, Any] | None) -> None:
    """Stop the job that is writing OUT, wherever it runs, and wait until it has.

    Its finished passes are kept for 'approximate --resume'.
    """
    from .._api.commands import outputs

    location = outputs.output_location(out, storage_options)
    outputs.stop(location)
    show(
        {"kind": "job", "path": str(location), "state": "stopped"}, f"No job is writing {location} any more."
    )
