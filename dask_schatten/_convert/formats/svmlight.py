"""svmlight and LIBSVM: "label index:value ..." on each line. Labels and query ids are left out."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from ..files import Lines, Skipped, quoted
from ..inputs import Input
from ..pieces import MAX_SIDE, Entries, Sparse, check_shape
from ..records import Block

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
    complaint = "{} is not index:value; correct the line"
    parsed = Block(lines, np.repeat(numbers, lengths), pairs, _PAIR, ":", complaint)
    columns = parsed.records["index"]
    outside = (columns < 0) | (columns > MAX_SIDE)
    parsed.refuse(outside, f"has an index outside 0 to {MAX_SIDE:,}; renumber the features")
    unsorted = (np.diff(columns, prepend=-1) <= 0) & (np.diff(rows, prepend=-1) == 0)
    parsed.refuse(unsorted, "is out of order; the indices of a line must increase, so sort them")
    return len(lengths), (rows, columns, parsed.values())


def read(file: Input) -> Sparse:
    def entries(lines: Lines) -> Iterator[Entries]:
        m, lowest, highest = 0, 1, 0
        skipped = Skipped("blank or commented-out row")
        for first, block in lines.blocks():
            height, (rows, columns, values) = _parse_block(lines, first, block, skipped)
            yield rows + m, columns, values
            m += height
            lowest, highest = int(columns.min(initial=lowest)), int(columns.max(initial=highest))
        # The file states neither its width nor its first index. This is scikit-learn's rule.
        matrix.shape = check_shape(file.path, (m, highest + 1 - lowest), 0)
        matrix.first_column = lowest
        file.notes.append(f"left out the labels and any qid; feature indices start at {lowest}")
        file.notes += skipped.notes()

    matrix = Sparse(entries(file.lines()), (0, 0))
    return matrix
