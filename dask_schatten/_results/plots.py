"""Plots of a result. Each draws on the given matplotlib axes, or on a new figure, and returns the axes."""

from __future__ import annotations

from typing import Any

import numpy as np
from dask import is_dask_collection

from .._base.arguments import whole_number
from .._base.errors import InputError, require
from .._passes.scores import fetch
from .._sources.base import is_instance
from .factorization import Factorization

_MOST_GROUPS = 20  # as many colours as can be told apart
_LOG_RANGE = 30


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot", "Plotting").subplots(figsize=(6, 4), layout="constrained")[1]


def spectrum(result: Factorization, ax: Any) -> Any:
    ax, values = _axes(ax), result.singular_values
    ax.plot(np.arange(result.k), values, marker="o", markersize=4 if result.k <= 60 else 2, clip_on=False)
    if (errors := result.component_errors) is not None:
        # The passes can only understate a singular value, but for rounding.
        reach = values * (np.sqrt(1 + errors.clip(max=3)) - 1)
        label = f"estimated error: at most\n{errors.max():.2g} of a squared value"
        ax.errorbar(
            np.arange(result.k), values, [0 * reach, reach], fmt="none", color="C3", capsize=3, label=label
        )
        ax.legend()
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    if values[0] > _LOG_RANGE * values[-1] > 0:  # a log scale would hide zeros
        ax.set_yscale("log")
    elif ax.get_yscale() == "linear":
        ax.update_datalim([(0, 0)])
        ax.autoscale_view()
    whole = "squared norm" if result.mean is None else "variance"
    title = f"Rank {result.k} keeps {result.variance_ratio.sum():.1%} of the {whole}"
    ax.set(xlabel="component", ylabel="singular value", title=title)
    return ax


def convergence(result: Factorization, ax: Any) -> Any:
    ax = _axes(ax)
    passes, estimates = np.array(result.history, float).reshape(-1, 2).T
    # Zero and infinity have no place on a log scale, so they are drawn at its ends as arrowheads.
    ordinary = (estimates > 0) & np.isfinite(estimates)
    seen = [result.eps, *estimates[ordinary]]
    low, high = min(seen) / 10, max(seen) * 10
    shown = np.nan_to_num(estimates, nan=np.inf, posinf=np.inf).clip(low, high)
    (line,) = ax.plot(passes, shown, marker="o", markevery=list(ordinary), label="estimate")
    for end, marker, label in (low, "v", "zero"), (high, "^", "no bound yet"):
        if (there := shown == end).any():
            ax.plot(passes[there], shown[there], marker, color=line.get_color(), label=label)
    ax.axhline(result.eps, color="grey", linestyle="--", label=f"eps = {result.eps:g}")
    ax.set(xlabel="passes over the matrix", yscale="log", xlim=(0.5, max([result.passes, *passes]) + 0.5))
    ax.set_ylabel(f"estimated excess ({result._judged_by()})", parse_math=False)
    ax.set_title(f"{'Converged' if result.converged else 'Not converged'} after {result._passes_text()}")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.legend()
    return ax


def scores(result: Factorization, x: int, y: int, color: Any, max_points: int, ax: Any) -> Any:
    m, why = result.shape[0], f", as the rank is {result.k}"
    pair = [whole_number(name, value, 0, result.k - 1, why) for name, value in (("x", x), ("y", y))]
    rows: Any = slice(None)
    if m > whole_number("max_points", max_points, 1):
        # Not every j-th row, which could fall in step with a period in the data.
        rows = np.sort(np.random.default_rng(0).choice(m, max_points, replace=False))
    values, grouped = (None, False) if color is None else _colours(color, m, rows)
    ax = _axes(ax)
    points = fetch(result.Y[rows][:, pair]).real
    style = {"s": float(np.clip(12_000 / len(points), 2, 20)), "linewidths": 0, "rasterized": True}
    name = getattr(color, "name", None)
    title = name if isinstance(name, str) and not is_instance(color, "dask.array", "Array") else ""
    if values is None:
        ax.scatter(*points.T, **style)
    else:
        (_scatter_groups if grouped else _scatter_amounts)(ax, points, values, title, style)
    part = ", real part" * (result.Z.dtype.kind == "c")
    xlabel, ylabel = (f"component {i} ({result.variance_ratio[i]:.1%}){part}" for i in pair)
    count = f"{m:,}" if len(points) == m else f"{len(points):,} of {m:,}"
    ax.set(xlabel=xlabel, ylabel=ylabel, title=f"Scores of {count} rows")
    return ax


def _colours(color: Any, m: int, rows: Any) -> tuple[np.ndarray, bool]:
    """The values for the rows that are drawn, and whether they name groups rather than measure something."""
    categorical = str(getattr(color, "dtype", "")) == "category"
    if is_instance(color, "dask.dataframe", "Series"):
        color = color.to_dask_array(lengths=True)
    if is_instance(color, "xarray", "DataArray"):
        color = color.data
    if not is_dask_collection(color):
        color = np.asarray(color)
    elif np.isnan(color.shape).any():
        color = color.copy().compute_chunk_sizes()
    if color.shape != (m,):
        raise InputError(
            f"color has shape {color.shape}; give one number or label for each of the {m:,} rows"
        )
    values = np.asarray(fetch(color[rows]) if is_dask_collection(color) else color[rows])
    kind = values.dtype.kind
    grouped = categorical or kind not in "iufM" or (kind in "iu" and len(np.unique(values)) <= 10)
    return values, grouped


def _scatter_amounts(
    ax: Any, points: np.ndarray, values: np.ndarray, title: str, style: dict[str, Any]
) -> None:
    from matplotlib import dates

    amounts, scale = values, {}
    if values.dtype.kind == "M":
        amounts, ticks = dates.date2num(values), dates.AutoDateLocator()
        scale = {"ticks": ticks, "format": dates.ConciseDateFormatter(ticks)}
    known = np.isfinite(amounts)
    if not known.all():
        ax.scatter(*points[~known].T, color="0.85", **style)
    dots = ax.scatter(*points[known].T, c=amounts[known], **style)
    ax.figure.colorbar(dots, ax=ax, **scale).set_label(title, parse_math=False)


def _scatter_groups(
    ax: Any, points: np.ndarray, values: np.ndarray, title: str, style: dict[str, Any]
) -> None:
    from matplotlib import colormaps
    from matplotlib.lines import Line2D

    keys = values if values.dtype.kind in "iuf" else np.array([str(value) for value in values])
    groups, codes, counts = np.unique(keys, return_inverse=True, return_counts=True)
    named = np.sort(np.argsort(-counts, kind="stable")[:_MOST_GROUPS])
    paired = colormaps["tab20"](np.arange(20))
    palette = np.tile([0.85, 0.85, 0.85, 1.0], (len(groups), 1))
    palette[named] = np.vstack([paired[::2], paired[1::2]])[: len(named)]
    # In a shuffled order, so that no group hides the others by being drawn last.
    order = np.random.default_rng(0).permutation(len(points))
    ax.scatter(*points[order].T, c=palette[codes[order]], **style)
    entries = [(palette[i], str(groups[i])[:40]) for i in named]
    if len(groups) > len(named):
        entries.append(("0.85", f"{len(groups) - len(named):,} others"))
    handles = [Line2D([], [], marker="o", linestyle="", color=colour) for colour, _ in entries]
    place = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False, "fontsize": "small"}
    legend = ax.legend(handles, ["-"] * len(handles), title=title, labelspacing=0.25, **place)
    # Set afterwards, as matplotlib drops a label that starts with "_" and reads "$" as mathematics.
    legend.get_title().set_parse_math(False)
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=label, parse_math=False)
