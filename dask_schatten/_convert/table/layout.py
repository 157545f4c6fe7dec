"""Find the numbers in a table from its first rows: below the title and header, beside the labels.

Where two readings are plausible this refuses, and names the option that settles it.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import pairwise

from ..._base.errors import InputError
from ..files import Lines, listed, quoted
from ..inputs import Options
from .cells import is_dressed_number, is_missing, is_number, is_word, only_numbers
from .records import BLANKS, Record, usual_width

_ID_NAME = re.compile(r"(?i:#|id|index|idx|no\.?|nr\.?|row|.*[_ .]id)|.*[a-z]I[dD]")
_LABEL_NAME = re.compile(rf"(?i:|name|label|sample|gene|cell|country|date|time)|{_ID_NAME.pattern}")


@dataclass(frozen=True)
class Layout:
    start: int  # The index of the first record of numbers.
    width: int
    columns: list[int]  # Those of the matrix.
    empty: list[int]  # Those left out because they are empty, which they have to stay.
    notes: list[str]


def _cell(cells: list[str], column: int) -> str:
    return cells[column].strip() if column < len(cells) else ""


def _steps(cells: list[str]) -> set[int] | None:
    """The differences between neighbours, if all the cells are whole numbers."""
    if not all(re.fullmatch(r"[0-9]{1,18}", cell) for cell in cells):
        return None
    return {int(after) - int(before) for before, after in pairwise(cells)}


def _find_header(rows: list[list[str]], numeric: list[int], width: int) -> tuple[int, list[str]]:
    """Where the numbers start, and the header above them, if any."""
    full = next((at for at, row in enumerate(rows) if all(is_number(_cell(row, c)) for c in numeric)), 0)
    headers: list[int] = []
    for at in range(full):
        # A header may lack the cell above the row names, which moves its names one to the left.
        names = [_cell(rows[at], column - (len(rows[at]) == width - 1)) for column in numeric if column]
        names = names or rows[at][:1]
        wide = len(rows[at]) >= max(width - 1, min(width, 2))
        if wide and any(map(is_word, names)) and not any(map(is_number, names)):
            # Under a header, "5%" or "NA" is a damaged first row rather than a row of units.
            if headers and any(is_dressed_number(n) or (n.isalpha() and is_missing(n)) for n in names):
                break
            headers.append(at)
    if headers:
        return headers[-1] + 1, rows[headers[-1]]
    # No header. Lines that are only words are a title; a damaged row stays, and is refused later.
    start = 0
    while start < full and is_word(rows[start][0]) and not any(map(is_number, rows[start])):
        if len(rows[start]) == width:
            break
        start += 1
    return start, []


def _could_be_names(rows: list[list[str]], numeric: list[int]) -> bool:
    """Whether a first row of numbers may be column names: 0, 1, 2 from pandas, years or wavelengths."""
    first = [_cell(rows[0], column) for column in numeric]
    if len(rows) < 2 or not all(map(is_number, first)):
        return False
    if numeric[0] > 0 and _LABEL_NAME.fullmatch(_cell(rows[0], 0)):
        return True
    steps = _steps(first)
    if not steps or min(steps) < 1:
        return False
    second = [_cell(rows[1], column) for column in numeric]
    if steps == {1} and _steps([first[-1], *second]) == {1}:  # The count just goes on.
        return False
    fractions = len(first) > 2 and any(
        re.search("[.,]", _cell(row, c)) for row in rows[1:20] for c in numeric
    )
    years = int(first[0]) >= 1900 and int(first[-1]) <= 2100
    return years or (len(steps) == 1 and fractions) or (steps == {1} and int(first[0]) == 0)


def _top(
    source: Lines, records: list[Record], numeric: list[int], width: int, delimiter: str
) -> tuple[int, list[str]]:
    rows = [cells for _, cells in records]
    start, header = _find_header(rows, numeric, width)
    for number, cells in records[:start]:
        if only_numbers(line := " ".join(cells)):
            raise source.error(
                number,
                f"{quoted(line)} does not fit the rows below; correct it, check --delimiter, "
                f"or pass --skip-rows {records[start - 1][0]} if it is a title",
            )
    pairs = start and not header and delimiter == "," and width == 2
    if pairs and all(re.fullmatch(r"[+-]?\d+(,\d+)?", ",".join(row)) for row in rows[start:]):
        raise source.error(
            records[start][0],
            f"{quoted(','.join(rows[start]))} under one name may be one number or two; pass --delimiter ';' "
            f"if it is one, or --skip-rows {records[start - 1][0]} if two",
        )
    if start and delimiter != BLANKS and len(rows[start - 1]) > 1 and len(header) not in (width - 1, width):
        number, cells = records[start - 1]
        raise source.error(
            number,
            f"{len(cells)} names stand above rows of {width} values; check --delimiter and for empty "
            f"columns, or pass --skip-rows {number} to ignore the line",
        )
    if header:
        return start, header if len(header) <= width else []
    (number, first), below = records[start], rows[start + 1 :]
    if below and len(first) == width and not first[0].strip() and all(cells[0].strip() for cells in below):
        # pandas and R leave the corner empty; but the first value may just be missing.
        labels = [cells[0].strip() for cells in below]
        counted = _steps([cell.strip() for cell in first[1:]]) == {1} and _steps(labels) is not None
        if 0 not in numeric or (counted and first[1].strip() == "0"):
            return start + 1, first
    if _could_be_names(rows[start:], numeric):
        raise source.error(
            number,
            f"{listed(first[:4])} may be column names or data; pass --skip-rows {number} if they are names, "
            f"or --skip-rows {number - 1} if they are data",
        )
    return start, []


def _first_is_label(source: Lines, body: list[Record], header: list[str], width: int) -> bool:
    """Whether the header marks the first column as row names, though they may be numbers."""
    if not header or width == 1:
        return False
    cells = [row[0].strip() for _, row in body]
    if len(header) == width and header[0].strip() in ("", "Unnamed: 0"):
        return True
    if len(header) == width - 1:
        if not any(map(is_number, cells)) or (_steps(cells) == {1} and cells[0] in ("0", "1")):
            return True
        reason = "has no name in the header"
    elif _ID_NAME.fullmatch(header[0].strip()) and _steps(cells) is not None:
        reason = f"is named {quoted(header[0])}"
    else:
        return False
    raise source.error(
        body[0][0],
        f"the first column {reason}; pass --skip-columns 1 if it holds labels, or --skip-columns 0 if data",
    )


def find_layout(source: Lines, records: list[Record], delimiter: str, options: Options) -> Layout:
    """``records`` are the table's first, without the empty ones and those that --skip-rows covers."""
    rows = [cells for _, cells in records]
    width, skipped = usual_width(rows), options.skip_columns or 0
    # Judge the columns by the later rows, which are clear of any title.
    later = [cells for cells in rows if len(cells) == width]
    later = later[len(later) // 2 :]
    numeric = [c for c in range(skipped, width) if any(is_number(cells[c]) for cells in later)]
    if not numeric:
        raise InputError(
            f"{source.path} has no column of numbers in its first rows; "
            "check --delimiter, --encoding, --skip-rows and --skip-columns"
        )
    start, header = (
        (0, []) if options.skip_rows is not None else _top(source, records, numeric, width, delimiter)
    )
    body = records[start:]
    if options.skip_columns is None and _first_is_label(source, body, header, width):
        skipped = 1

    columns, empty, labels, known = [], [], list(range(skipped)), set(numeric)
    for column in range(skipped, width):
        cells = [] if column in known else [_cell(row, column) for _, row in body]
        if column in known or any(map(is_number, cells)):
            columns.append(column)
        elif not any(cells):
            empty.append(column)
        elif all(is_missing(cell) or is_dressed_number(cell) for cell in cells):
            columns.append(column)  # To be refused with its line, not dropped as if it were labels.
        else:
            labels.append(column)
    if not columns:
        raise InputError(f"{source.path} has only row names; pass --skip-columns 0 if they are the data")

    names = [""] * (width - len(header)) + header
    notes = [f"left out the title or header, down to line {records[start - 1][0]}"] if start else []
    for kind, group in (("label", labels), ("empty", empty)):
        if group:
            shown = [f"{c + 1} ({quoted(names[c])})" if names[c].strip() else str(c + 1) for c in group]
            notes.append(f"left out {kind} column{'s' * (len(group) > 1)} {listed(shown, str)}")
    return Layout(start, width, columns, empty, notes)
