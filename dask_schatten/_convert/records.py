"""Parse lines of blank-separated numbers strictly, and name the line when one is wrong.

The parser is NumPy's. SciPy's Matrix Market reader is faster, but it ignores whatever follows the
part of a line that it understands: it reads "1,5" as 1, and "1.5" in an integer file as 1.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._base.errors import InputError
from .files import Lines, compression, quoted
from .pieces import Entries


def _parse(lines: list[str], dtype: Any, delimiter: str | None) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # There may be only blank lines.
        warnings.simplefilter("error", DeprecationWarning)  # NumPy before 2.3 would truncate 1.5 to 1.
        return np.loadtxt(lines, dtype, comments=None, delimiter=delimiter, ndmin=1)


def _first_unparsed(lines: list[str], dtype: Any, delimiter: str | None) -> int:
    low, high = 0, len(lines)
    while high - low > 1:
        middle = (low + high) // 2
        try:
            _parse(lines[low:middle], dtype, delimiter)
            low = middle
        except ValueError:
            high = middle
    return low


def sizes(lines: Lines, names: str) -> list[int]:
    """The next line of a header, which holds one whole number for each word of ``names``."""
    line = lines.next_filled("%")
    if line is None:
        raise lines.error(lines.number, f"the file ends before the header gives '{names}'; fetch it again")
    words = line.split()
    if len(words) != len(names.split()) or not all(re.fullmatch(r"[+-]?[0-9]{1,99}", w) for w in words):
        raise lines.error(lines.number, f"expected '{names}', found {quoted(line)}; repair the header")
    return [int(word) for word in words]


class Block:
    """One record for each text that is not blank. ``numbers`` holds the line of each text.

    ``complaint`` is the error for a text that does not parse, with {} in its place.
    """

    def __init__(
        self,
        source: Lines,
        numbers: Any,
        texts: list[str],
        fields: Any,
        delimiter: str | None,
        complaint: str,
    ) -> None:
        self.source, self.numbers, self.texts = source, numbers, texts
        try:
            self.records = _parse(texts, fields, delimiter)
        except ValueError:
            at = _first_unparsed(texts, fields, delimiter)
            raise source.error(numbers[at], complaint.format(quoted(texts[at]))) from None
        self.names = self.records.dtype.names or ()

    def refuse(self, wrong: np.ndarray, problem: str) -> None:
        if wrong.any():
            at = [at for at, text in enumerate(self.texts) if text.strip()][int(wrong.argmax())]
            raise self.source.error(self.numbers[at], f"{quoted(self.texts[at])} {problem}")

    def values(self) -> np.ndarray:
        if "value" in self.names:
            values = self.records["value"].copy()
        elif "real" in self.names:
            values = self.records["real"].astype(np.complex128)
            values.imag = self.records["imaginary"]
        else:
            values = np.ones(len(self.records), np.int64)
        self.refuse(~np.isfinite(values), "has a value that is not finite in float64; correct or rescale it")
        return values

    def entries(self, shape: tuple[int, int]) -> Entries:
        rows = self.records["row"]
        columns = self.records["column"] if "column" in self.names else np.ones_like(rows)
        self.refuse(
            (rows < 1) | (rows > shape[0]) | (columns < 1) | (columns > shape[1]),
            f"is outside the {shape[0]} × {shape[1]} matrix (indices start at 1); correct it or the header",
        )
        return rows - 1, columns - 1, self.values()


def blocks(lines: Lines, fields: list[tuple[str, Any]], count: int) -> Iterator[Block]:
    """The rest of the file, which has to be exactly ``count`` records."""
    size = lines.path.stat().st_size
    if compression(lines.path) is None and count > size:
        raise lines.error(
            lines.number, f"{count:,} entries cannot fit in {size:,} bytes; the file is cut short or damaged"
        )
    expected = ", ".join(f"{name} ({np.dtype(dtype)})" for name, dtype in fields)
    complaint = f"expected {expected}, found {{}}; correct the line or the header"
    seen = 0
    for first, block in lines.blocks():
        if "%" in "".join(block):
            block = ["" if line.lstrip().startswith("%") else line for line in block]
        parsed = Block(lines, range(first, first + len(block)), block, fields, None, complaint)
        parsed.refuse(
            np.arange(seen, seen + len(parsed.records)) >= count,
            f"is beyond the {count:,} entries that the header declares; correct the header",
        )
        seen += len(parsed.records)
        yield parsed
    if seen < count:
        raise InputError(
            f"{lines.path} ends after {seen:,} of the {count:,} entries that its header declares; "
            "it is cut short, so fetch or export it again"
        )
