"""What the commands print."""

from __future__ import annotations

import json
from collections.abc import Iterable
from typing import Any

import click

from .._api.commands import scrubbed


def _keep_json(ctx: click.Context, parameter: click.Parameter, given: bool) -> None:
    ctx.meta[__name__] = given


json_option = click.option(
    "--json", is_flag=True, expose_value=False, callback=_keep_json, help="Print JSON instead of text."
)


def wants_json() -> bool:
    return bool(click.get_current_context().meta[__name__])


def printable(text: object) -> str:
    """One line in which nothing from a path or a store can act as a terminal control sequence."""
    return "".join(c if c.isprintable() else " " if c.isspace() else ascii(c)[1:-1] for c in str(text))


def say(kind: str, message: object) -> None:
    click.echo(f"{kind}: {printable(scrubbed(str(message)))}", err=True)


def note(text: str) -> None:
    click.echo(f"Note: {printable(text)}", err=True)


def show(facts: dict[str, Any], text: str | Iterable[tuple[str, object]]) -> None:
    """The facts if --json is given. Otherwise the text, which is one line or the rows of a table."""
    from .._base.jsonable import jsonable

    if wants_json():
        click.echo(json.dumps(jsonable(facts), allow_nan=False))
    elif isinstance(text, str):
        click.echo(printable(text))
    else:
        click.echo("\n".join(f"{name:<20}{printable(value)}" for name, value in text))


def result_facts(result: Any) -> dict[str, Any]:
    facts = {"kind": "result", "path": result.path, **result._summary()}
    return facts | {"singular_values": result.singular_values}
