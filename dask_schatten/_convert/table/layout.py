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
from .records import BLANKS, Record, trimmed, usual_width

ID_NAME = re.compile(r"(?i:#|id|index|idx|no\.?|nr\.?|row|.*[_ .]id)|.*[a-z]I[dD]")
_LABEL_NAME = re.compile(rf"(?i:|name|label|sample|gene|cell|country|date|time)|{ID_NAME.pattern}")


@dataclass(frozen=True)
class Layout:
    start: int  # The index of the first record of numbers.
    width: int
    columns: list[int]  # Those of the matrix.
    empty: list[int]  # Those left out because they are empty, which they have to stay.
    labels: list[tuple[int, str]]  # Those that label the rows, with their titles.
    names: list[str] | None  # Of the matrix's columns.
    notes: list[str]


def _cell(cells: list[str], column: int) -> str:
    return cells[column].strip() if column < len(cells) else ""


def _steps(cells: list[str]) -> set[int] | None:
    """The differences between neighbours, if all the cells are whole numbers."""
    if not all(re.fullmatch(r"[0-9]{1,18}", cell) for cell in cells):
        return None
    return {int(after) - int(before) for before, after in pairwise(cells)}


def _first_of_numbers(rows: list[list[str]], numeric: list[int], gaps: bool) -> int:
    """Rows with missing values count if there may be ``gaps``, or if no row is without them."""
    for at, row in enumerate(rows):
        cells = [_cell(row, column) for column in numeric]
        if (
            (any(map(is_number, cells)) and not any(map(is_word, cells)))
            if gaps
            else all(map(is_number, cells))
        ):
            return at
    return 0 if gaps else _first_of_numbers(rows, numeric, True)


def _find_header(rows: list[list[str]], numeric: list[int], width: int, gaps: bool) -> tuple[int, list[str]]:
    """Where the numbers start, and the header above them, if any."""
    full = _first_of_numbers(rows, numeric, gaps)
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
    source: Lines, records: list[Record], numeric: list[int], width: int, delimiter: str, gaps: bool
) -> tuple[int, list[str]]:
    rows = [cells for _, cells in records]
    start, header = _find_header(rows, numeric, width, gaps)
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
            f"columns (see --keep-missing), or pass --skip-rows {number} to ignore the line",
        )
    if header:
        return start, header if len(header) <= width else []
    (number, first), below = records[start], rows[start + 1 :]
    corner = below and len(first) == width and not first[0].strip() and all(row[0].strip() for row in below)
    if corner:
        # pandas and R leave the corner empty; but the first value may just be missing.
        labels = [cells[0].strip() for cells in below]
        counted = _steps([cell.strip() for cell in first[1:]]) == {1} and _steps(labels) is not None
        if 0 not in numeric or (counted and first[1].strip() == "0"):
            return start + 1, first
    if (corner and gaps) or _could_be_names(rows[start:], numeric):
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
    elif ID_NAME.fullmatch(header[0].strip()) and _steps(cells) is not None:
        reason = f"is named {quoted(header[0])}"
    else:
        return False
    raise source.error(
        body[0][0],
        f"the first column {reason}; pass --skip-columns 1 if it holds labels, or --skip-columns 0 if data",
    )


def _titles(whole: list[Record], first: int, columns: list[int], width: int) -> tuple[int, list[str]]:
    """Of the lines above line ``first``, the earliest that best tells the columns apart: not their units."""
    usual = usual_width([cells for number, cells in whole if number >= first])
    above = [(number, cells) for number, cells in whole if number < first]
    lines = [(number, cells) for number, cells in above if len(trimmed(cells, width)) == width]
    if 0 not in columns:  # R puts nothing above the row names.
        short = [(number, cells) for number, cells in above if len(trimmed(cells)) == width - 1]
        lines = [line for line in lines if line not in short or len(line[1]) >= usual]
        lines += [(number, ["", *cells]) for number, cells in short if len(cells) < usual]
    return max([(0, []), *lines], key=lambda line: len({_cell(line[1], c) for c in columns} - {""}))


def find_layout(
    source: Lines, records: list[Record], whole: list[Record], delimiter: str, options: Options
) -> Layout:
    """``records`` are the table's first, without the empty ones and those that --skip-rows covers.

    ``whole`` are the same with the empty cells at their ends, after the last few that it does cover.
    """
    rows, gaps = [cells for _, cells in records], options.keep_missing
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
        (0, []) if options.skip_rows is not None else _top(source, records, numeric, width, delimiter, gaps)
    )
    body = records[start:]
    if options.skip_columns is None and _first_is_label(source, body, header, width):
        skipped = 1

    empty: list[int] = []
    columns, labels, known = [], list(range(skipped)), set(numeric)
    for column in range(skipped, width):
        cells = [] if column in known else [_cell(row, column) for _, row in body]
        if column in known or any(map(is_number, cells)):
            columns.append(column)
        elif not any(cells):
            unnamed = header and not _cell(header, column - width + len(header))
            (columns if gaps and not unnamed else empty).append(column)
        elif all(is_missing(cell) or is_dressed_number(cell) for cell in cells):
            columns.append(column)  # To be refused with its line, not dropped as if it were labels.
        else:
            labels.append(column)
    if not columns:
        raise InputError(f"{source.path} has only row names; pass --skip-columns 0 if they are the data")

    line, titles = _titles(whole, body[0][0], columns, width)
    names = [_cell(titles, column) for column in columns]
    # A line that was not seen to be a header has to name every column, and each differently.
    if not header and (start or len(set(names) - {""}) < len(names)):
        line, titles = 0, []
    notes = []
    if start > bool(line):
        but = f", but for the column names in line {line}" * bool(line)
        notes.append(f"left out the title or header, down to line {records[start - 1][0]}{but}")
    elif line:
        notes.append(f"took the column names from line {line}")
    for what, group in (("took the row labels from", labels), ("left out empty", empty)):
        if group:
            shown = [f"{c + 1} ({quoted(titles[c])})" if _cell(titles, c) else str(c + 1) for c in group]
            notes.append(f"{what} column{'s' * (len(group) > 1)} {listed(shown, str)}")
    titled = [(column, _cell(titles, column)) for column in labels]
    return Layout(start, width, columns, empty, titled, names if line else None, notes)
