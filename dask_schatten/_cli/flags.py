"""The flags that several commands share. Each group of them arrives in a command as one value."""

from __future__ import annotations

import functools
import json
import re
from collections.abc import Callable
from typing import Any

import click

import dask_schatten as ds

from .._api.commands import FORMATS, Cluster, Reading

Decorator = Callable[[Any], Any]


def _group(name: str, build: Callable[..., Any], *options: Decorator) -> Decorator:
    """Adds these options to a command, whose argument `name` is then `build` of their values."""

    def decorate(command: Any) -> Any:
        @functools.wraps(command)
        def gathered(**values: Any) -> Any:
            own = {member: values.pop(member) for member in members}
            return command(**values, **{name: build(**own)})

        flagged: Any = gathered
        for option in reversed(options):
            flagged = option(flagged)
        members = [parameter.name for parameter in reversed(flagged.__click_params__[-len(options) :])]
        return flagged

    return decorate


class _Inherited(click.Option):
    """Its default is that of `Options`, which is slow to import and so is looked up only when it is needed."""

    def get_default(self, ctx: click.Context, call: bool = True) -> Any:
        from .._api.options import Options

        return getattr(Options, str(self.name))


class _Methods(click.Choice[str]):
    """The names in the table of methods, which likewise are looked up only when they are needed."""

    def __init__(self) -> None:
        self.case_sensitive = True

    @property
    def choices(self) -> tuple[str, ...]:  # type: ignore[override]
        from .._api.options import METHOD_NAMES

        return METHOD_NAMES


def _loss(ctx: click.Context, parameter: click.Parameter, text: str | None) -> Any:
    if text is None:
        return None
    name, *numbers = text.lower().split(":")
    kinds: dict[str, Any] = {"huber": ds.Huber, "tukey": ds.Tukey, "l1l2": ds.L1L2}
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


def _columns(ctx: click.Context, parameter: click.Parameter, text: str | None) -> Any:
    if text is None or not re.fullmatch(r"[\d:,\s]+", text):
        return text if text is None or "," not in text else [name for name in text.split(",") if name]
    parts = [re.fullmatch(r"(\d{1,10})(?::(\d{1,10}))?", part.strip()) for part in text.split(",")]
    if not all(parts):
        raise click.BadParameter("give indices and ranges such as 0:100,250.")
    return [range(int(part[1]), int(part[2] or int(part[1]) + 1)) for part in parts if part]


def _sample_dim(ctx: click.Context, parameter: click.Parameter, text: str | None) -> list[str | int] | None:
    if text is None:
        return None
    return [int(dim) if re.fullmatch(r"-?\d{1,3}", dim) else dim for dim in re.split(r",\s*", text)]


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


def _cluster(scheduler: str | None, **values: Any) -> Cluster:
    size = {name: value for name, value in values.items() if value is not None}
    tls_files = {name: size.pop(name) for name in list(size) if name.startswith("tls_")}
    if scheduler is not None and size:
        raise click.UsageError(
            "--workers, --threads-per-worker and --memory-limit do not go with --scheduler."
        )
    if scheduler is None and tls_files:
        raise click.UsageError("--tls-ca-file, --tls-cert and --tls-key go with --scheduler.")
    return Cluster(scheduler, tls_files=tls_files, **size)


storage_options = click.option(
    "--storage-options",
    metavar="JSON",
    callback=_json_object,
    envvar="DASK_SCHATTEN_STORAGE_OPTIONS",
    show_envvar=True,
    help="fsspec options for URLs. Keep secrets in the environment, not on the command line.",
)
progress = click.option(
    "--progress/--no-progress", default=None, help="By default, shown for long work in a terminal."
)

_inherited = functools.partial(click.option, cls=_Inherited, show_default=True)
p = _inherited("-p", type=float, help="The Schatten norm: 1 or more, or inf.")
eps = _inherited("--eps", type=float, help="How far above the optimum is enough.")
problem = _group(
    "problem",
    dict,
    click.option("-k", type=int, help="The rank."),
    click.option("--variance", type=float, help="Instead of -k: the share of the variance to keep."),
    click.option(
        "--relative-error", type=float, help="Instead of -k: the Frobenius error over the norm of IN."
    ),
    click.option("--max-rank", type=int, help="The cap on a rank that is chosen for you.  [default: 100]"),
    p,
    eps,
    click.option(
        "--component-tol", type=float, help="The relative error allowed in each squared singular value."
    ),
    click.option("--confidence", type=float, help="Go on until eps is proved, with this probability."),
    click.option("--start", metavar="RESULT", help="Begin from the components of this earlier result."),
    click.option(
        "--loss", metavar="NAME", callback=_loss, help="Instead of -p: huber:TAU, tukey:TAU[:P] or l1l2."
    ),
    _inherited("--method", type=_Methods()),
    click.option("--center", is_flag=True, help="Subtract each column's mean (PCA)."),
    click.option("--scale", is_flag=True, help="Divide each column by its standard deviation."),
    click.option("--exact-y", is_flag=True, help="Make Y exactly A Z, which can take one more pass."),
    _inherited("--seed", type=int),
    _inherited("--max-passes", type=int, help="Give up after this many."),
    click.option(
        "--size", "sizes", multiple=True, metavar="NAME=N", callback=_sizes, help="Override a sketch size."
    ),
)

_READING = (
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
        "--sample-dim",
        metavar="DIM",
        callback=_sample_dim,
        help="The dimension whose points are the rows, or several: member,time.",
    ),
    click.option("--drop-missing", is_flag=True, help="Leave out the columns that are missing in every row."),
    click.option(
        "--strict", is_flag=True, help="Treat a missing Zarr chunk as an error, not as the fill value."
    ),
    click.option(
        "--step",
        multiple=True,
        metavar="NAME[=VALUE][:KEY=VALUE]",
        help="Prepare the matrix as it is read. Repeat it, in order: --step normalize_rows=1e4 --step log1p "
        "--step select:columns=@genes.txt",
    ),
    storage_options,
)
# In this order they are part of a converted input's fingerprint, by which a job is resumed.
_CONVERSION = (
    click.option(
        "--format",
        type=click.Choice(FORMATS),
        metavar="NAME",
        help=f"The input's format, if it is not detected: {', '.join(FORMATS)}.",
    ),
    click.option("--transpose", is_flag=True, help="Swap rows and columns."),
    click.option("--delimiter", metavar="CHAR", help="Tables: one character, or 'tab' or 'space'."),
    click.option("--decimal", type=click.Choice([".", ","]), help="Tables: the decimal mark."),
    click.option("--encoding", metavar="NAME", help="Text: the encoding, such as cp1252."),
    click.option(
        "--skip-rows",
        type=click.IntRange(min=0),
        metavar="N",
        help="Tables: the number of lines above the data, header included.",
    ),
    click.option(
        "--skip-columns",
        type=click.IntRange(min=0),
        metavar="N",
        help="Tables and Parquet: the number of label columns on the left.",
    ),
    click.option(
        "--dtype",
        type=click.Choice(["float32", "float64"]),
        help="Round the values to this precision. By default none is lost.",
    ),
    click.option("--keep-missing", is_flag=True, help="Tables and Parquet: store missing values as NaN."),
)
store = _group("reading", Reading, *_READING)
store_or_file = _group("reading", Reading, *_READING, *_CONVERSION)
conversion = _group("conversion", dict, *_CONVERSION)

_pem = click.Path(exists=True, dir_okay=False)
cluster = _group(
    "cluster",
    _cluster,
    click.option(
        "--scheduler", metavar="ADDRESS", help="Use this scheduler instead of starting a LocalCluster."
    ),
    click.option("--tls-ca-file", type=_pem, help="With --scheduler: the authority's certificate (PEM)."),
    click.option(
        "--tls-cert", "tls_client_cert", type=_pem, help="With --scheduler: this client's certificate."
    ),
    click.option(
        "--tls-key",
        "tls_client_key",
        type=_pem,
        help="With --scheduler: its key, unless --tls-cert holds it.",
    ),
    click.option("--workers", type=click.IntRange(min=1), help="LocalCluster: worker processes."),
    click.option("--threads-per-worker", type=click.IntRange(min=1), help="LocalCluster: threads in each."),
    click.option("--memory-limit", metavar="SIZE", help="LocalCluster: memory for each worker, such as 4GB."),
)
