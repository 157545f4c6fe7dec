"""svmlight and LIBSVM: "label index:value ..." on each line. Labels and query ids are left out."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..._base.errors import InputError
from ..files import Lines, Skipped, open_lines, quoted
from ..pieces import MAX_SIDE, Entries, Options, Sparse, check_shape
from ..records import first_unparsed, parse

_PAIR = [("index", np.int64), ("value", np.float64)]
_NUMBER = r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf)"
_LABELS = re.compile(rf"{_NUMBER}(,{_NUMBER})*", re.IGNORECASE)


def _parse_block(lines: Lines, first: int, block: list[str], skipped: Skipped) -> tuple[int, Entries]:
    """The number of rows in a block, and its entries with rows counted from the block's first."""
    pairs: list[str] = []
    numbers, lengths = [], []
    for number, line in enumerate(block, first):
        words = line.partition("#")[0].split()
        if not words:
            # A multilabel sample with no labels and no features is written as one space.
            if line != " ":
                if "#" not in line or re.search(r"\d:[-+.\d]", line):  # It may be meant as a sample.
                    skipped.add(number)
                continue
        elif ":" not in words[0] and not _LABELS.fullmatch(label := words.pop(0)):
            raise lines.error(number, f"the label {quoted(label)} is not a number; correct the line")
        if words and words[0].startswith("qid:"):
            del words[0]
        pairs += words
        numbers.append(number)
        lengths.append(len(words))
    rows = np.repeat(np.arange(len(lengths)), lengths)

    def error(at: int, problem: str) -> InputError:
        return lines.error(numbers[rows[at]], f"{quoted(pairs[at])} {problem}")

    try:
        parsed = parse(pairs, _PAIR, ":")
    except ValueError:
        raise error(first_unparsed(pairs, _PAIR, ":"), "is not index:value; correct the line") from None
    columns, values = parsed["index"], parsed["value"].copy()
    unsorted = (np.diff(columns, prepend=-1) <= 0) & (np.diff(rows, prepend=-1) == 0)
    for wrong, problem in (
        (
            (columns < 0) | (columns > MAX_SIDE),
            f"has an index outside 0 to {MAX_SIDE:,}; renumber the features",
        ),
        (unsorted, "is out of order; the indices of a line must increase, so sort them"),
        (~np.isfinite(values), "has a value that is not finite in float64; correct or rescale it"),
    ):
        if wrong.any():
            raise error(int(wrong.argmax()), problem)
    return len(lengths), (rows, columns, values)


@contextmanager
def read(path: Path, options: Options) -> Iterator[Sparse]:
    def entries(lines: Lines) -> Iterator[Entries]:
        m, lowest, highest = 0, 1, 0
        skipped = Skipped("blank or commented-out row")
        for first, block in lines.blocks():
            height, (rows, columns, values) = _parse_block(lines, first, block, skipped)
            yield rows + m, columns, values
            m += height
            lowest, highest = int(columns.min(initial=lowest)), int(columns.max(initial=highest))
        # The file states neither its width nor its first index. This is scikit-learn's rule.
        matrix.shape = check_shape(path, (m, highest + 1 - lowest), 0)
        matrix.first_column = lowest
        matrix.notes.append(f"left out the labels and any qid; feature indices start at {lowest}")
        matrix.notes += skipped.notes()

    with open_lines(path, options.encoding) as lines:
        matrix = Sparse(entries(lines), (0, 0))
        yield matrix
