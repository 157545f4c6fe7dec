"""How results and plans show in a notebook. Nothing is computed, and every string is escaped."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape

import numpy as np

from .factorization import Factorization

_MOST_BARS = 60
_WIDTH, _HEIGHT = 240, 36
# Colours are inherited or translucent, so that they suit light and dark themes alike.
_CELL = "text-align:left;vertical-align:top;padding:2px 12px 2px 6px;overflow-wrap:anywhere"


def result_table(result: Factorization) -> str:
    note = "" if result.converged else ' <span style="color:#d9480f">did not converge</span>'
    return table(f"Result{note}", result._rows(), _row("spectrum", _bars(result.singular_values)))


def table(title: str, rows: Iterable[tuple[str, str]], last_row: str = "") -> str:
    """The rows are names and plain text. The title and `last_row` are HTML."""
    # In a span of its own, a dollar sign cannot open a formula for Jupyter's MathJax.
    body = "".join(_row(name, escape(text).replace("$", "<span>$</span>")) for name, text in rows)
    return (
        '<table class="tex2jax_ignore mathjax_ignore" style="margin-left:0;border-collapse:collapse">'
        f'<thead><tr><th colspan="2" style="{_CELL}">dask-schatten {title}</th></tr></thead>'
        f"<tbody>{body}{last_row}</tbody></table>"
    )


def _row(name: str, content: str) -> str:
    return (
        f'<tr><th style="{_CELL};font-weight:normal;opacity:0.7;white-space:nowrap">{escape(name)}</th>'
        f'<td style="{_CELL}">{content}</td></tr>'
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
