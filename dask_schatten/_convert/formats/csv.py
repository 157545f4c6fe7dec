"""CSV, TSV and blank-separated tables, as people and spreadsheets save them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from ..._base.errors import InputError
from ..files import Lines, quoted
from ..inputs import Input, Options
from ..pieces import Dense, Tile
from ..table.cells import Numbers
from ..table.layout import Layout, find_layout
from ..table.records import Omitted, Record, find_delimiter, named_delimiter, split

BATCH_CELLS = 2**18
SAMPLE_ROWS = 200
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?|summe|gesamt|mean|average", re.IGNORECASE)


def _records(source: Lines, options: Options, omitted: Omitted) -> tuple[str, Iterator[Record]]:
    skipped = options.skip_rows or 0
    lines = islice(chain.from_iterable(block for _, block in source.blocks()), skipped, None)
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
    return delimiter, split(source, chain(sample, lines), skipped + 1, delimiter, omitted)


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
                "(if it is above the table, pass --skip-rows)",
            )
        for column in layout.empty:
            if column < len(row) and row[column].strip():
                raise source.error(number, f"column {column + 1} is empty above; fill it in or remove it")
        cells += row[left:right] if right - left == len(columns) else [row[column] for column in columns]

    def error(at: int, problem: str) -> InputError:
        row, column = divmod(at, len(columns))
        where = f"{source.path}, line {batch[row][0]}, column {columns[column] + 1}"
        return InputError(f"{where}: {quoted(cells[at])} {problem}")

    return numbers.parse(cells, error).reshape(len(batch), -1)


def read(file: Input) -> Dense:
    source, options, omitted = file.lines(), file.options, Omitted()
    delimiter, records = _records(source, options, omitted)
    sample = _batch(records, 5, SAMPLE_ROWS)
    if not sample:
        raise InputError(f"{file.path} has no rows; check the file and --skip-rows")
    layout = find_layout(source, sample, delimiter, options)
    numbers = Numbers(options.decimal, delimiter, may_round=options.dtype is not None)

    def tiles(body: Iterator[Record]) -> Iterator[Tile]:
        top = 0
        while batch := _batch(body, 1, BATCH_CELLS):
            yield top, 0, _parse(source, batch, layout, numbers)
            top += len(batch)
            number, last = batch[-1]
        if layout.columns[0] > 0 and _TOTAL.fullmatch(last[0].strip()):
            raise source.error(
                number, f"{quoted(last[0])} looks like a summary row; remove it, or rename it if data"
            )
        file.notes += layout.notes + omitted.notes(layout.width)

    return Dense(tiles(chain(sample[layout.start :], records)), True)
