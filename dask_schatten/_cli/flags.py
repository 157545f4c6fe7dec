"""The options that say what to compute, shared by `approximate` and `plan`."""

from __future__ import annotations

from typing import Any

import click

from .printing import stack


def _loss(ctx: click.Context, parameter: click.Parameter, text: str | None) -> Any:
    if text is None:
        return None
    from .._methods.losses import L1L2, Huber, Tukey

    name, *numbers = text.lower().split(":")
    kinds: dict[str, Any] = {"huber": Huber, "tukey": Tukey, "l1l2": L1L2}
    try:
        return kinds[name](*map(float, numbers))
    except (KeyError, TypeError, ValueError):
        raise click.BadParameter(
            "give huber:TAU, tukey:TAU, tukey:TAU:P or l1l2, with numbers above 0."
        ) from None


def _sizes(ctx: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> dict[str, int]:
    try:
        return {name: int(value) for name, _, value in (text.partition("=") for text in texts)}
    except ValueError:
        raise click.BadParameter("give NAME=NUMBER, such as block=64.") from None


problem_options = stack(
    click.option("-k", type=int, help="The rank."),
    click.option("--variance", type=float, help="Instead of -k: the share of the variance to keep."),
    click.option(
        "--relative-error", type=float, help="Instead of -k: the Frobenius error over the norm of IN."
    ),
    click.option("--max-rank", type=int, help="The cap on a rank that is chosen for you.  [default: 100]"),
    click.option(
        "-p", type=float, default=1, show_default=True, help="The Schatten norm: 1 or more, or inf."
    ),
    click.option(
        "--eps", type=float, default=0.01, show_default=True, help="How far above the optimum is enough."
    ),
    click.option(
        "--loss", metavar="NAME", callback=_loss, help="Instead of -p: huber:TAU, tukey:TAU[:P] or l1l2."
    ),
    click.option(
        "--method",
        type=click.Choice(["auto", "sketch", "exact", "li-woodruff", "countsketch"]),
        default="auto",
        show_default=True,
    ),
    click.option("--center", is_flag=True, help="Subtract each column's mean (PCA)."),
    click.option("--scale", is_flag=True, help="Divide each column by its standard deviation."),
    click.option("--exact-y", is_flag=True, help="Make Y exactly A Z, which can take one more pass."),
    click.option("--seed", type=int, default=0, show_default=True),
    click.option("--max-passes", type=int, default=30, show_default=True, help="Give up after this many."),
    click.option(
        "--size", "sizes", multiple=True, metavar="NAME=N", callback=_sizes, help="Override a sketch size."
    ),
)

PROBLEM_OPTIONS = (
    *("k", "variance", "relative_error", "max_rank", "p", "eps", "loss", "method"),
    *("center", "scale", "exact_y", "seed", "max_passes", "sizes"),
)


def take(options: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: options[name] for name in names}
