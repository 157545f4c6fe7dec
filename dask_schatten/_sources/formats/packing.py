"""The CF attributes that give stored numbers their meaning: missing-value marks, a scale and an offset."""

from __future__ import annotations

import base64
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.errors import InputError

PACKING_ATTRIBUTES = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")


@dataclass(frozen=True)
class Packing:
    stored: np.dtype
    marks: tuple[Any, ...]
    scale: float
    offset: float
    unsigned: bool  # whether _Unsigned gives the integers the other signedness than they are stored with

    @classmethod
    def of(cls, array: Any, name: object) -> Packing | None:
        """For anything with `attrs` and a `dtype`; None if its numbers mean what they say."""
        attributes, dtype = array.attrs, np.dtype(array.dtype)
        if dtype.kind not in "iufc":
            return None
        marks = _numbers(attributes, "_FillValue", name) + _numbers(attributes, "missing_value", name)
        if "_ARRAY_DIMENSIONS" in attributes and getattr(array, "fill_value", None) is not None:
            marks.append(array.fill_value.item())  # in Zarr v2, xarray keeps _FillValue as the fill value
        if dtype.kind == "c" and isinstance(attributes.get("_FillValue"), list) and len(marks) >= 2:
            marks[:2] = [complex(*marks[:2])]
        scale, offset = (_numbers(attributes, key, name) for key in ("scale_factor", "add_offset"))
        if len(scale) > 1 or len(offset) > 1:
            raise InputError(f"{name} has several values for scale_factor or add_offset; unpack it first")
        unsigned = dtype.kind == {"true": "i", "false": "u"}.get(_word(attributes.get("_Unsigned")))
        found = tuple(mark for mark in marks if mark == mark), (scale or [1])[0], (offset or [0])[0], unsigned
        return None if found == ((), 1, 0, False) else cls(dtype, *found)

    @property
    def dtype(self) -> np.dtype:
        only_marked = self.stored.kind in "fc" and (self.scale, self.offset) == (1, 0)
        return np.result_type(self.stored, np.float32 if only_marked else np.float64)

    def decode(self, stored: np.ndarray) -> np.ndarray:
        """A new array, with NaN where a value is missing."""
        other = f"{'u' if self.stored.kind == 'i' else 'i'}{stored.itemsize}"
        numbers = stored.astype(other) if self.unsigned else stored
        values = numbers.astype(self.dtype)
        if (self.scale, self.offset) != (1, 0):
            values *= self.scale
            values += self.offset
        with np.errstate(over="ignore"):  # a mark may be beyond the stored type, and then matches nothing
            for mark in self.marks:
                values[stored == mark] = np.nan
                if self.unsigned:  # a mark may be written with either signedness
                    values[numbers == mark] = np.nan
        return values


def _word(value: Any) -> str:
    """Text, bytes or a boolean, alone or in an array of one, in lower case."""
    (item,) = np.ravel(value).tolist() if np.size(value) == 1 else [""]
    return (item.decode(errors="replace") if isinstance(item, bytes) else str(item)).strip().lower()


def _numbers(attributes: Mapping[str, Any], key: str, name: object) -> list[Any]:
    value = attributes.get(key)
    try:
        return [] if value is None else [_number(item) for item in np.ravel(value).tolist()]
    except (TypeError, ValueError, struct.error):
        raise InputError(f"the {key} of {name} is {value!r:.40}, not a number; correct it") from None


def _number(item: Any) -> Any:
    if isinstance(item, str) and item.endswith("="):  # how xarray writes a double in Zarr v3
        return struct.unpack("<d", base64.b64decode(item))[0]
    return item if isinstance(item, int | complex) else float(item)
