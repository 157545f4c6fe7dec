"""`--step`: a call of one of `Matrix`'s steps, written as NAME[=VALUE][:KEY=VALUE]..."""

from __future__ import annotations

import inspect
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from ..._base.errors import InputError

NAMES = (
    "select",
    "normalize_rows",
    "log1p",
    "sqrt",
    "binarize",
    "clip",
    "weight",
    "tfidf",
    "standardize",
    "regress_out",
    "fill_missing",
    "standardize_genotypes",
    "T",
)
FILLS = "fill_missing", "standardize_genotypes"
_WORDS = {"true": True, "false": False, "none": None}

Call = tuple[str, list[Any], dict[str, Any]]


class _Lines(list[str]):
    """Those of a file for `select`. Only the labels tell whether its numbers are names or positions."""

    def read_for(self, source: Any, rows: bool) -> list[Any]:
        import numpy as np

        labels = source.labels
        index = labels and labels.coordinates.get(labels.row_dim if rows else labels.column_dims[0])
        names = np.asarray(index.array()) if index and all(map(str.isdigit, self)) else ()
        return list(self) if any(isinstance(x, str) and x.isdigit() for x in names) else _items(self)


def parse(text: str) -> Call:
    """Files are read here, so that a detached job needs none of them."""
    head, *options = re.split(r":(?=[a-z_]+=)", text)
    name, has_value, value = head.partition("=")
    if name not in NAMES:
        raise InputError(f"{name!r:.60} is not a step; give one of {', '.join(NAMES)}")
    pairs = [option.partition("=")[::2] for option in options]
    if len(dict(pairs)) < len(pairs):
        raise InputError(f"the step {text!r:.80} repeats an argument; give each once")
    first = [_value(name, value)] if has_value else []
    return name, first, {key: _value(name, value) for key, value in pairs}


def _value(step: str, text: str) -> Any:
    if text.startswith("@"):
        try:
            with open(text[1:], encoding="utf-8-sig") as file:
                lines = [line.strip() for line in file if line.strip()]
            return _Lines(lines) if step == "select" else _items(lines)
        except (OSError, UnicodeError) as error:
            raise InputError(
                f"cannot read {text[1:]}: {error}; give a text file with a value on each line"
            ) from None
    if step == "select" and re.fullmatch(r"\d{1,10}(:\d{1,10})?(,\d{1,10}(:\d{1,10})?)*", text):
        ends = [[int(end) for end in part.split(":")] for part in text.split(",")]
        return [range(*pair) if len(pair) == 2 else range(pair[0], pair[0] + 1) for pair in ends]
    if "," in text:
        return _items([item for item in text.split(",") if item])
    return _items([text])[0]


def _items(texts: list[str]) -> list[Any]:
    if all(text.lower() in _WORDS for text in texts):
        return [_WORDS[text.lower()] for text in texts]
    for kind in int, float:
        with suppress(ValueError):
            return [kind(text) for text in texts]
    return texts


def applied(source: Any, calls: Sequence[Call]) -> Any:
    from ..matrix import Matrix

    matrix = Matrix(source)
    for name, values, options in calls:
        step = (lambda self: self.T) if name == "T" else getattr(Matrix, name)
        try:
            given = inspect.signature(step).bind(matrix, *values, **options)
        except TypeError as error:
            known = ", ".join(list(inspect.signature(step).parameters)[1:]) or "none"
            raise InputError(f"the step {name}: {error}; its arguments are: {known}") from None
        for key, value in given.arguments.items():
            if isinstance(value, _Lines):
                given.arguments[key] = value.read_for(matrix._source, key == "rows")
        matrix = step(*given.args, **given.kwargs)
    return matrix._source
