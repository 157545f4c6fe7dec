"""Options and printing that the commands share."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])


def stack(*options: Callable[[Any], Any]) -> Callable[[Command], Command]:
    """One decorator that applies several, in the order in which --help should list them."""

    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _json_object(ctx: click.Context, parameter: click.Parameter, text: str | None) -> dict[str, Any] | None:
    if text is None:
        return None
    try:
        value = json.loads(text)
    except ValueError:
        value = None
    if not isinstance(value, dict):
        raise click.BadParameter('give a JSON object, such as {"anon": true}.')  # the text may hold secrets
    return value


json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON instead of text.")
storage_option = click.option(
    "--storage-options",
    metavar="JSON",
    callback=_json_object,
    envvar="DASK_SCHATTEN_STORAGE_OPTIONS",
    show_envvar=True,
    help="fsspec options for URLs. Keep secrets in the environment, not on the command line.",
)


def printable(text: object) -> str:
    """One line in which nothing from a path or a store can act as a terminal control sequence."""
    return "".join(c if c.isprintable() else " " if c.isspace() else ascii(c)[1:-1] for c in str(text))


def show_json(value: dict[str, Any]) -> None:
    from .._base.jsonable import jsonable

    click.echo(json.dumps(jsonable(value), allow_nan=False))


def show_rows(rows: Iterable[tuple[str, object]]) -> None:
    for name, value in rows:
        click.echo(f"{name:<20}{printable(value)}")


def result_facts(result: Any) -> dict[str, Any]:
    return {
        "kind": "result",
        "path": result.path,
        **result._summary(),
        "singular_values": result.singular_values,
    }
