"""Split a table's lines into cells, and find the delimiter that does it."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress

from ..._base.errors import InputError
from ..files import Lines, Skipped
from .cells import is_number

BLANKS = " "  # As a delimiter: any run of spaces and tabs.
_NAMES = {"tab": "\t", "\\t": "\t", "space": BLANKS}

Record = tuple[int, list[str]]  # A line number, and its cells.


def named_delimiter(text: str) -> str:
    delimiter = _NAMES.get(text, text)
    if len(delimiter) != 1 or delimiter.isalnum() or delimiter in '"\r\n.+-':
        raise InputError(f"--delimiter is {text!r}; give one character such as ';', or 'tab' or 'space'")
    return delimiter


def _is_comment(line: str, delimiter: str) -> bool:
    """A row label may start with "#" too, and so do a spreadsheet's #N/A and a header's first name."""
    if not line.startswith("#"):
        return False
    if delimiter == BLANKS:
        return line[1:2] in " #"
    return line[1:2] in " #" and not any(map(is_number, line.split(delimiter)))


class Omitted:
    """What `split` passes over."""

    def __init__(self) -> None:
        self.comments, self.empty, self.blank = map(Skipped, ("comment", "empty row", "blank line"))
        self.width = 0  # Of the widest row with a value, counting the empty cells at its end.

    def notes(self, width: int) -> list[str]:
        # A blank line can be a row of missing values only where there is one column.
        notes = self.comments.notes() + self.empty.notes() + (self.blank.notes() if width == 1 else [])
        return notes + [f"left out the empty columns after column {width}"] * (self.width > width)


def trimmed(cells: list[str], least: int = 0) -> list[str]:
    """Without the empty cells at the end, but for those among the first ``least``."""
    width = len(cells)
    while width > least and not cells[width - 1].strip():
        width -= 1
    return cells if width == len(cells) else cells[:width]


def split(
    source: Lines, lines: Iterable[str], first: int, delimiter: str, omitted: Omitted
) -> Iterator[Record]:
    """The records that hold something. ``first`` is the number of the first line."""
    latest = ""

    def uncommented(lines: Iterable[str]) -> Iterator[str]:
        nonlocal latest
        for latest in lines:
            yield "" if _is_comment(latest, delimiter) else latest

    lines = uncommented(lines)
    if delimiter == BLANKS:
        lines = (line.replace("\t", " ").strip() for line in lines)
    else:  # Strict parsing is what catches a stray quote, but it also objects to spaces after a closing one.
        padding = re.compile(rf'" +(?={re.escape(delimiter)}|$)')
        lines = (padding.sub('"', line) if '" ' in line else line for line in lines)
    reader = csv.reader(
        (line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    number = first
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                omitted.width = max(omitted.width, len(cells))
                yield number, cells
            elif _is_comment(latest, delimiter):
                omitted.comments.add(number)
            else:
                (omitted.empty if latest else omitted.blank).add(number)
            number = first + reader.line_num
    except csv.Error as error:
        raise source.error(
            number, f"cannot split the line ({error}); check its quotes and --delimiter"
        ) from None


def usual_width(rows: list[list[str]]) -> int:
    """The commonest width of the rows that hold a number; of equals, the widest."""
    widths = Counter(len(cells) for cells in rows if any(map(is_number, cells)))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _digits_read(source: Lines, sample: list[str], delimiter: str) -> int:
    rows: list[list[str]] = []
    with suppress(InputError):  # The wrong delimiter, or a sample that ends inside quotes.
        for _, cells in split(source, sample, 1, delimiter, Omitted()):
            rows.append(trimmed(cells)[:50])
    if usual_width(rows) < 2:
        return 0
    return sum(sum(map(str.isdigit, cell)) for cells in rows[-20:] for cell in cells if is_number(cell))


def find_delimiter(source: Lines, sample: list[str]) -> str:
    """The one that turns the most digits into numbers: "1,5;2,5" has four under ";" and two under ","."""
    sample = [line for line in sample if not line.startswith("# ")]
    scores = {delimiter: _digits_read(source, sample, delimiter) for delimiter in "\t;|,"}
    best = max(scores, key=lambda delimiter: scores[delimiter])
    if scores[best]:
        return best
    # Blanks come last, since they also occur inside labels and around other delimiters.
    return BLANKS if _digits_read(source, sample, BLANKS) else ","
