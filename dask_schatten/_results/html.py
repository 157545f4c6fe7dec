"""How results and plans show in a notebook. Nothing is computed, and every string is escaped."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from .._api.plan import Plan
    from .result import Result

_MOST_BARS = 60
_WIDTH, _HEIGHT = 240, 36
# Colours are inherited or translucent, so that they suit light and dark themes alike.
_CELL = "text-align:left;vertical-align:top;padding:2px 12px 2px 6px;overflow-wrap:anywhere"


def result_html(result: Result) -> str:
    rows = [(name, _text(value)) for name, value in result._rows()]
    rows.append(("spectrum", _bars(result.singular_values)))
    note = "" if result.converged else ' <span style="color:#d9480f">did not converge</span>'
    return _table(f"Result{note}", rows)


def plan_html(plan: Plan) -> str:
    return _table("Plan", [(name, _text(value)) for name, value in plan._rows()])


def _text(value: str) -> str:
    # In a span of its own, a dollar sign cannot open a formula for Jupyter's MathJax.
    return escape(value).replace("$", "<span>$</span>")


def _table(title: str, rows: Iterable[tuple[str, str]]) -> str:
    body = "".join(
        f'<tr><th style="{_CELL};font-weight:normal;opacity:0.7;white-space:nowrap">{escape(name)}</th>'
        f'<td style="{_CELL}">{value}</td></tr>'
        for name, value in rows
    )
    return (
        '<table class="tex2jax_ignore mathjax_ignore" style="margin-left:0;border-collapse:collapse">'
        f'<thead><tr><th colspan="2" style="{_CELL}">dask-schatten {title}</th></tr></thead>'
        f"<tbody>{body}</tbody></table>"
    )


def _bars(values: np.ndarray) -> str:
    shown = values[np.unique(np.linspace(0, len(values) - 1, _MOST_BARS).round().astype(int))]
    step = min(12.0, _WIDTH / len(shown))
    heights = shown / (values[0] or 1) * _HEIGHT
    bars = "".join(
        f'<rect x="{i * step:.1f}" y="{_HEIGHT - h:.1f}" width="{0.8 * step:.1f}" height="{h:.1f}"/>'
        for i, h in enumerate(heights)
    )
    return (
        f'<svg width="{_WIDTH}" height="{_HEIGHT}" fill="#3b82c4" role="img" '
        f'aria-label="the singular values, as bars">{bars}</svg>'
    )
