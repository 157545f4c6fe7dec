"""From what users give `regress_out` to numbers or categories for each row."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from ..._base.errors import InputError, require
from ..base import is_instance
from ..choices import Axis
from ..formats.array_like import as_array
from ..labels import Coordinate, plain

_CYCLES = "season", "quarter", "month", "dayofyear", "day", "dayofweek", "weekday", "hour", "minute"
_YEAR, _MODEL_YEARS = 365.2425, {"360_day": 360, "noleap": 365, "all_leap": 366}  # in days


@dataclass(frozen=True)
class Covariate:
    name: str | None  # under which new rows have it too
    values: np.ndarray  # numbers, or positions among the categories
    categories: list[str] | None
    column: str | None = None  # its heading, if it was given in a DataFrame


def covariates_of(given: Any, rows: Axis) -> list[Covariate]:
    if isinstance(given, str):
        return [_covariate(given, _named(given, rows))]
    listed = isinstance(given, list | tuple) and 0 < len(given) != rows.size
    if listed and all(isinstance(one, str) or np.ndim(one) for one in given):
        return [covariate for one in given for covariate in covariates_of(one, rows)]
    if is_instance(given, "pandas", "DataFrame") and given.shape[1]:
        return [replace(covariates_of(values, rows)[0], column=str(name)) for name, values in given.items()]
    if name := _field_name(given):
        return [_covariate(name, rows.values(given.to_numpy().astype(object), given, "the covariate"))]
    is_categorical = str(getattr(given, "dtype", "")) == "category"
    array = given.astype(object) if is_categorical else given
    array = np.asanyarray(array.to_numpy() if hasattr(array, "to_numpy") else as_array(array))
    if np.ma.is_masked(array):
        raise InputError("the covariates have masked values; fill them, or leave out those rows")
    if array.ndim == 2 and len(array) == rows.size and array.shape[1]:
        columns = list(np.asarray(array).T)
    else:
        columns = [rows.values(np.asarray(array), given, "the covariate")]
    return [_covariate(None, column if is_categorical else _unboxed(column)) for column in columns]


def _unboxed(values: np.ndarray) -> np.ndarray:
    """The array of a table with mixed types holds its numbers as objects."""
    boxed = values.dtype == object and all(isinstance(x, Real) and not isinstance(x, bool) for x in values)
    return values.astype(np.float64) if boxed else values


def _field_name(given: Any) -> str | None:
    """Gives "time.month" for xarray's `time.dt.month`, and likewise for the other fields that go round."""
    if is_instance(given, "xarray", "DataArray") and given.name in _CYCLES:
        for name, time in given.coords.items():
            with suppress(AttributeError, TypeError):
                if getattr(time.dt, given.name).variable.equals(given.variable):
                    return f"{name}.{given.name}"
    return None


def _named(name: str, rows: Axis) -> np.ndarray:
    """An annotation or a coordinate, or a field of a time coordinate, whose values are categories."""
    coordinates, (time, _, field) = rows.labels.coordinates if rows.labels else {}, name.rpartition(".")
    if name in coordinates and " since " in str(coordinates[name].attrs.get("units")):
        return np.asarray(_decoded(name, coordinates[name]).values)
    if name in coordinates or time not in coordinates:
        if name not in coordinates and rows.annotation is None:
            raise InputError(f"the rows have no annotation {name!r}; give a value for each row")
        return np.asarray(rows.named_values(name))
    times = require("xarray", "xarray", "A field of a time").DataArray(_decoded(time, coordinates[time]))
    try:
        return np.asarray(getattr(times.dt, field).values).astype(object)
    except (AttributeError, TypeError):
        raise InputError(f"{time!r} is not a time with a {field!r}; give one such as 'time.month'") from None


def _decoded(name: str, time: Coordinate) -> Any:
    try:
        return time.variable()
    except ValueError:
        raise InputError(
            f"{name!r} is in {time.attrs.get('units')!r:.60}, which xarray cannot decode; give a value for each row"
        ) from None


def _covariate(name: str | None, values: np.ndarray) -> Covariate:
    if values.dtype.kind in "mM":
        origin = np.datetime64("1970") if values.dtype.kind == "M" else np.timedelta64(0, "s")
        values = (values - origin) / np.timedelta64(1, "D")
    elif values.dtype == object and is_instance(values[0], "cftime", "datetime"):
        cftime = require("cftime", "netcdf", "A calendar")
        calendar = values[0].calendar  # a model's years are stretched, so that new rows may be in another
        stretch = _YEAR / _MODEL_YEARS.get(calendar, _YEAR)
        values = cftime.date2num(values, "days since 1970-01-01", calendar) * stretch
    if values.dtype.kind == "c":
        raise InputError("a covariate is complex; give real numbers or categories")
    if values.dtype.kind in "iuf":
        missing = ~np.isfinite(values)
    else:
        missing = np.array([x is None or str(x) in ("nan", "<NA>", "NaT") for x in values.tolist()])
    if missing.any():
        raise InputError(
            f"the covariate {f'{name!r} ' if name else ''}is missing in row {missing.argmax()}; "
            "fill it, or leave out those rows with select"
        )
    if values.dtype.kind in "iuf":
        return Covariate(name, values.astype(np.float64), None)
    alike = [int(x) if isinstance(x, float | np.floating) and x.is_integer() else x for x in values.tolist()]
    categories, codes = np.unique(plain(np.array(alike, object)), return_inverse=True)
    return Covariate(name, codes.astype(np.float64), categories.tolist())
