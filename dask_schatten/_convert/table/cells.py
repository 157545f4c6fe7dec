"""What the cells of a table mean: which are numbers, and which of "." and "," is the decimal mark."""

from __future__ import annotations

import math
import re
from collections.abc import Callable

import numpy as np

from ..._base.errors import InputError

_SPACES = " \u00a0\u202f\u2009'’"
_MISSING = re.compile(
    r"|[-–—?.]+|[+-]?(nan|inf|infinity)|n/?a|n\.[ad]\.|nd|null|none|missing|<na>|\\n|#(n/a|nv|\S+[!?])",
    re.IGNORECASE,
)
# A number dressed up (5%, $5, (5), 5 kg, <5, 1+2j) or a truth value: data rather than a label.
_DRESSED = re.compile(
    r"[-+(<>~=\"'$€£¥\ufffd\s]*[.,]?\d[\d.,\s\ufffd]*(e[+-]?\d+)?([+-][\d.e+-]*[ij])?"
    r"[-)%‰°$€£¥\"\ufffd\s]*(\s[^\d\s]{1,4})?|true|false",
    re.IGNORECASE,
)
_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1.234 is about one, or over a thousand.


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?P<by>[{other}{_SPACES}])[0-9]{{3}}((?P=by)[0-9]{{3}})*"
    return re.compile(rf"[+-]?(({grouped}|[0-9]+)([{mark}][0-9]*)?|[{mark}][0-9]+)([eE][+-]?[0-9]+)?")


_NUMBER = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_OTHER = {".": ",", ",": "."}
_TO_PYTHON = {mark: str.maketrans(mark, ".", other + _SPACES) for mark, other in _OTHER.items()}


def _trimmed(cell: str) -> str:
    return cell.strip().replace("\u2212", "-")


def is_number(cell: str) -> bool:
    cell = _trimmed(cell)
    return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell.strip()))


def is_word(cell: str) -> bool:
    return not is_number(cell) and not is_missing(cell)


def only_numbers(text: str) -> bool:
    """Whether this is a run of numbers, as when a line has another delimiter than its neighbours."""
    words = re.findall(r"[^\s,;|]+", text)
    return bool(words) and all(map(is_number, words))


def is_dressed_number(cell: str) -> bool:
    if only_numbers(cell):
        return True
    cell = _trimmed(cell)
    return bool(_DRESSED.fullmatch(cell)) and not re.fullmatch(r"\d{1,4}\.\d\d?\.\d{1,4}", cell)  # A date.


class Numbers:
    """Turns cells into float64. The first cell that can be read only one way settles the decimal mark."""

    def __init__(self, decimal: str | None, delimiter: str, may_round: bool, keep_missing: bool) -> None:
        if decimal not in (None, ".", ","):
            raise InputError(f"--decimal is {decimal!r}; give '.' or ','")
        self.mark = decimal
        self._stated, self._delimiter, self._may_round = decimal is not None, delimiter, may_round
        self._keep_missing = keep_missing

    def parse(self, cells: list[str], error: Callable[[int, str], InputError]) -> np.ndarray:
        """``error(i, problem)`` makes the error about ``cells[i]``."""
        if self._keep_missing:  # The usual spellings need not leave the fast path.
            cells = ["nan" if cell in ("", "NA") else cell for cell in cells]
        text = "\n".join(cells)
        if self.mark is None and ("." in text or "," in text):
            self.mark = self._settle(cells, error)
        values = self._plain(cells, text)
        if values is None:
            values = np.array([self._one(at, cell, error) for at, cell in enumerate(cells)])
        for at in np.flatnonzero(np.abs(values) >= 2**53).tolist():
            digits = cells[at].strip().lstrip("+-").lstrip("0")
            if not self._may_round and digits.isdigit() and int(digits) != abs(float(values[at])):
                raise error(at, "is too long an integer for float64; pass --dtype float64 to round it")
        return values

    def _settle(self, cells: list[str], error: Callable[[int, str], InputError]) -> str | None:
        unclear = []
        for at, cell in enumerate(map(_trimmed, cells)):
            fits = [mark for mark, grammar in _NUMBER.items() if grammar.fullmatch(cell)]
            if len(fits) == 1:
                return fits[0]
            if _EITHER.fullmatch(cell):
                unclear.append(at)
        # A point may group thousands where semicolons delimit, or where 2.500 stands among whole numbers.
        whole = self._delimiter != "," and any(re.fullmatch(r"\s*[+-]?\d{1,3}\s*", cell) for cell in cells)
        for at in unclear:
            if whole or self._delimiter == ";" or "," in cells[at]:
                raise error(
                    at, "has either a decimal mark or a thousands mark; pass --decimal . or --decimal ,"
                )
        return "." if unclear else None

    def _plain(self, cells: list[str], text: str) -> np.ndarray | None:
        """The fast path, for cells in which Python's float() finds just what the grammar would."""
        if not text.isascii() or "_" in text or _OTHER[self.mark or "."] in text:
            return None
        try:
            values = np.array(text.replace(",", ".").split("\n") if self.mark == "," else cells, np.float64)
        except ValueError:
            return None
        wrong = np.isinf(values) if self._keep_missing else ~np.isfinite(values)
        return values if len(values) == len(cells) and not wrong.any() else None

    def _one(self, at: int, cell: str, error: Callable[[int, str], InputError]) -> float:
        mark, cell = self.mark or ".", _trimmed(cell)
        if _NUMBER[mark].fullmatch(cell):
            if not self._stated and _OTHER[mark] in cell and _EITHER.fullmatch(cell):
                raise error(at, f"may have a thousands mark; if so pass --decimal {mark}")
            if math.isfinite(value := float(cell.translate(_TO_PYTHON[mark]))):
                return value
            raise error(at, "is too large for float64; rescale it")
        if is_missing(cell):
            if "inf" in cell.lower():
                raise error(at, "is a non-finite value; correct it, or remove the row")
            if self._keep_missing:
                return math.nan
            raise error(
                at, "is a missing value; fill it in, remove the row, or pass --keep-missing to store NaN"
            )
        if is_number(cell):
            raise error(
                at, f"does not have the decimal mark {mark!r}; use one mark throughout (see --decimal)"
            )
        if "\ufffd" in cell:
            raise error(at, "has bytes that do not decode; name the code page, as in --encoding cp1252")
        raise error(
            at, "is not a number; correct it, or pass --skip-rows for a header, --skip-columns for labels"
        )
