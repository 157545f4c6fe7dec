"""Change the type of values without changing them, unless the user asked for rounding."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.errors import InputError


class Inexact(Exception):
    """The type that was hoped for cannot hold a value."""


def exactly(values: np.ndarray, dtype: Any) -> np.ndarray:
    if values.dtype == dtype:
        return values
    with np.errstate(all="ignore"):
        cast = values.astype(dtype)
        same = np.array_equal(cast.astype(values.dtype), values, equal_nan=values.dtype.kind in "fc")
    # The largest integer rounds up out of range, and some processors clamp it on the way back.
    if values.dtype.kind in "iu" and cast.dtype.kind == "f" and cast.size:
        same = same and float(cast.max()) <= np.iinfo(values.dtype).max
    if not same:
        raise Inexact
    return cast


def rounded(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Round to the precision of a real ``dtype``. Complex values stay complex."""
    target = np.result_type(dtype, np.complex64) if values.dtype.kind == "c" else dtype
    with np.errstate(over="ignore"):
        cast = values.astype(target, copy=False)
    lost = np.isfinite(values) & ~np.isfinite(cast)
    if lost.any():
        raise InputError(
            f"the value {values[lost][0]!s} overflows {target}; drop --dtype or rescale the data"
        )
    return cast


def storable(values: np.ndarray) -> np.ndarray:
    """The same values in native byte order and in a type that both Zarr and SciPy have."""
    dtype = values.dtype.newbyteorder("=")
    if dtype.char in "gG":
        try:
            return exactly(values, np.float64 if dtype.char == "g" else np.complex128)
        except Inexact:
            raise InputError("Zarr has no extended precision; pass --dtype float64 to round") from None
    return values.astype({"?": np.uint8, "e": np.float32}.get(dtype.char, dtype), copy=False)
