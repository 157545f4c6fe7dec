"""CSV, TSV and blank-separated tables, as people and spreadsheets save them."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice

import numpy as np

from ..._base.errors import InputError
from ..files import Lines, quoted
from ..inputs import Input, Options
from ..names import RowNames, table_labels
from ..pieces import Dense, Tile
from ..table.cells import Numbers
from ..table.layout import Layout, find_layout
from ..table.records import Omitted, Record, find_delimiter, named_delimiter, split, trimmed, usual_width

BATCH_CELLS = 2**18
SAMPLE_ROWS = 200
HEADER_LINES = 3  # Among the last that are skipped, one may name the columns.
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?|summe|gesamt|mean|average", re.IGNORECASE)


def _records(source: Lines, options: Options, omitted: Omitted) -> tuple[str, list[Record], Iterator[Record]]:
    """The delimiter, the last few records that --skip-rows covers, and the others. None is trimmed."""
    skipped = options.skip_rows or 0
    lines = chain.from_iterable(block for _, block in source.blocks())
    last = deque(enumerate(islice(lines, skipped), 1), HEADER_LINES)
    sample: list[str] = []
    size = 0
    for line in lines:
        sample.append(line)
        size += len(line)
        if len(sample) >= SAMPLE_ROWS or (size > 2**22 and len(sample) >= 5):
            break
    delimiter = options.delimiter
    if sample and (declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', sample[0], re.IGNORECASE)):  # Excel's.
        delimiter, sample, skipped = delimiter or declared[1], sample[1:], skipped + 1
    delimiter = find_delimiter(source, sample) if delimiter is None else named_delimiter(delimiter)
    above: list[Record] = []
    for number, line in last:
        with suppress(InputError):  # It may be anything.
            above += split(source, [line], number, delimiter, Omitted())
    return delimiter, above, split(source, chain(sample, lines), skipped + 1, delimiter, omitted)


def _filled_width(sample: list[Record]) -> int:
    """How far the rows of the usual length have cells. Up to there, empty ones are missing values."""
    usual = usual_width([cells for _, cells in sample])
    return max((len(trimmed(cells)) for _, cells in sample if len(cells) == usual), default=0)


def _batch(records: Iterator[Record], least_rows: int, most_rows: int) -> list[Record]:
    batch, cells = [], 0
    for record in islice(records, most_rows):
        batch.append(record)
        cells += len(record[1])
        if cells >= BATCH_CELLS and len(batch) >= least_rows:
            break
    return batch


def _parse(source: Lines, batch: list[Record], layout: Layout, numbers: Numbers) -> np.ndarray:
    columns = layout.columns
    left, right = columns[0], columns[-1] + 1
    cells: list[str] = []
    for number, row in batch:
        # Labels at the end of a row may be absent; numbers may not.
        if not right <= len(row) <= layout.width:
            raise source.error(
                number,
                f"the row has {len(row)} values where most have {layout.width}; complete or remove it "
                "(if it is above the table, pass --skip-rows; if it ends in empty cells, --keep-missing)",
            )
        for column in layout.empty:
            if column < len(row) and row[column].strip():
                raise source.error(
                    number,
                    f"column {column + 1} is empty above; fill it in, remove it, or name it and pass --keep-missing",
                )
        cells += row[left:right] if right - left == len(columns) else [row[column] for column in columns]

    def error(at: int, problem: str) -> InputError:
        row, column = divmod(at, len(columns))
        where = f"{source.path}, line {batch[row][0]}, column {columns[column] + 1}"
        return InputError(f"{where}: {quoted(cells[at])} {problem}")

    return numbers.parse(cells, error).reshape(len(batch), -1)


def read(file: Input) -> Dense:
    source, options, omitted = file.lines(), file.options, Omitted()
    delimiter, above, records = _records(source, options, omitted)
    sample = _batch(records, 5, SAMPLE_ROWS)
    if not sample:
        raise InputError(f"{file.path} has no rows; check the file and --skip-rows")
    whole, least = above + sample, _filled_width(sample) if options.keep_missing else 0
    records = ((number, trimmed(cells, least)) for number, cells in chain(sample, records))
    sample = list(islice(records, len(sample)))
    layout = find_layout(source, sample, whole, delimiter, options)
    numbers = Numbers(options.decimal, delimiter, options.dtype is not None, options.keep_missing)
    row_names = [(title, RowNames(file)) for _, title in layout.labels]

    def tiles(body: Iterator[Record]) -> Iterator[Tile]:
        top, garbled = 0, "\ufffd" in "".join(layout.names or ())
        while batch := _batch(body, 1, BATCH_CELLS):
            yield top, 0, _parse(source, batch, layout, numbers)
            top += len(batch)
            for (column, _), (_, found) in zip(layout.labels, row_names, strict=True):
                found.append(names := [row[column].strip() if column < len(row) else "" for _, row in batch])
                garbled = garbled or "\ufffd" in "".join(names)
            number, last = batch[-1]
        if layout.columns[0] > 0 and _TOTAL.fullmatch(last[0].strip()):
            raise source.error(
                number, f"{quoted(last[0])} looks like a summary row; remove it, or rename it if data"
            )
        file.notes += layout.notes + omitted.notes(layout.width)
        if garbled:
            file.notes.append("some names have bytes that do not decode; pass --encoding, such as cp1252")

    pieces = tiles(chain(sample[layout.start :], records))
    return Dense(pieces, True, labels=lambda shape: table_labels(shape[1], row_names, layout.names))
