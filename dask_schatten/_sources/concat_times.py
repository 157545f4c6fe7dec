"""Times that are counted in different units, or from different days, brought to one unit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from fractions import Fraction
from typing import Any

import numpy as np

from .._base.errors import InputError, require

_SECOND = 10**9
_NANOSECONDS = {
    spelling: length
    for length, spellings in {
        1: "nanosecond ns",
        10**3: "microsecond microsec us",
        10**6: "millisecond millisec msec ms",
        _SECOND: "second sec s",
        60 * _SECOND: "minute min",
        3600 * _SECOND: "hour hr h",
        86400 * _SECOND: "day d",
    }.items()
    for word in spellings.split()
    for spelling in (word, f"{word}s")
}
_CALENDARS = {"gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}
_REAL = {"standard", "proleptic_gregorian"}  # their days are the same days, though old ones have other names
_NOT_A_TIME = np.iinfo(np.int64).min


def is_time(attrs: Mapping[str, Any]) -> bool:
    return " since " in str(attrs.get("units")) or "timedelta" in str(attrs.get("dtype"))


@dataclass(frozen=True)
class Conversion:
    """From one unit to a finer or equal one."""

    scale: int
    offset: Fraction

    def __call__(self, values: Any) -> Any:
        if not isinstance(values, np.ndarray):
            return values.map_blocks(self, meta=self(np.empty((0,) * values.ndim, values.dtype)))
        rough = values.astype(np.float64) * self.scale + float(self.offset)
        if values.dtype.kind not in "iu" or self.offset.denominator > 1 or abs(self.offset) >= 2**62:
            return rough
        values = values.astype(np.int64)
        if (np.abs(rough[values != _NOT_A_TIME]) >= 2**63).any():
            raise InputError("some times are too far apart for the finest of their units; give them one unit")
        return np.where(values == _NOT_A_TIME, values, values * self.scale + int(self.offset))


def in_one_unit(
    attributes: Sequence[Mapping[str, Any]], names: Sequence[str], what: str
) -> tuple[Mapping[str, Any], list[Conversion | None]]:
    """The attributes of the part with the finest unit, and how each part's numbers are brought to it."""
    calendars = [str(attrs.get("calendar", "standard")).lower() for attrs in attributes]
    calendars = [_CALENDARS.get(calendar, calendar) for calendar in calendars]
    for calendar, name in zip(calendars, names, strict=True):
        if calendar != calendars[0] and not {calendar, calendars[0]} <= _REAL:
            raise InputError(
                f"{what} has the calendar {calendar} in {name} but {calendars[0]} in {names[0]}; "
                "convert them to one calendar"
            )
    units = [(str(attrs["units"]), calendar) for attrs, calendar in zip(attributes, calendars, strict=True)]
    if len(set(units)) == 1:
        return attributes[0], [None] * len(units)
    read: dict[tuple[str, str], tuple[int, int]] = {}
    for unit, name in zip(units, names, strict=True):
        try:
            read[unit] = read.get(unit) or _parsed(
                *unit, dated=len({u.partition(" ")[2] for u, _ in units}) > 1
            )
        except (KeyError, ValueError):
            raise InputError(
                f"{what} is in {unit[0]!r:.60} in {name}, which cannot be converted to the units of the others; "
                "give them the same units"
            ) from None
    finest = min(range(len(units)), key=lambda i: read[units[i]][0])
    length, origin = read[units[finest]]
    return attributes[finest], [
        Conversion(read[unit][0] // length, Fraction(read[unit][1] - origin, length)) for unit in units
    ]


def _parsed(units: str, calendar: str, dated: bool) -> tuple[int, int]:
    """The length of the unit and, if it is `dated`, its origin after 1970, in nanoseconds."""
    word, _, origin = (text.strip() for text in units.partition(" since "))
    months = calendar == "360_day" and word.lower() in ("month", "months")
    length = 30 * _NANOSECONDS["day"] if months else _NANOSECONDS[word.lower()]
    if not dated:
        return length, 0
    cftime = require("cftime", "xarray", "Joining times that have different units")
    first, epoch = (cftime.num2date(0, f"seconds since {day}", calendar) for day in (origin, "1970-01-01"))
    return length, (first - epoch) // timedelta(microseconds=1) * 1000
