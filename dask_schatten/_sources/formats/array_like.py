"""Objects that only resemble an array. What they mask or mark as missing stays so."""

from __future__ import annotations

import math
import numbers
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..base import is_instance
from .packing import Packing

_NETCDF_LOCK = threading.Lock()  # the C library is not thread-safe


def as_array(value: Any) -> np.ndarray:
    """A NumPy array, perhaps masked, or `array(None)`. NumPy itself can index an unknown object without end."""
    try:
        return _converted(value)
    except InputError:
        raise
    except (TypeError, ValueError, RecursionError):
        return np.asarray(None)


def _converted(value: Any) -> np.ndarray:
    scalars = numbers.Number, np.generic, str, bytes, type(None)
    if isinstance(value, scalars):
        return np.asarray(value)
    if is_instance(value, "zarr", "Array"):
        from ..._storage.nodes import check_codecs

        check_codecs(value, "the Zarr array")
    elif is_instance(value, "dask.array", "Array"):
        value = value.compute()  # its __array__ drops masks
    if any(hasattr(value, f"__array{name}__") for name in ("", "_interface", "_struct")):
        array = np.asanyarray(value)
        return array if np.ma.isMaskedArray(array) else np.asarray(array)
    if isinstance(value, memoryview) or not isinstance(value, Sequence):
        return np.asarray(memoryview(value))
    if all(issubclass(kind, scalars) for kind in set(map(type, value))):
        return np.asarray(value)
    rows = [_converted(row) for row in value]
    return np.ma.stack(rows) if any(map(np.ma.is_masked, rows)) else np.asarray(rows)


def with_packing(value: Any) -> tuple[Any, Packing | None]:
    """An array, or a `Window` on one, and the decoding that is still to be done."""
    if is_instance(value, "netCDF4", "Variable"):
        return _netcdf(value)
    if is_instance(value, "scipy.io", "netcdf_variable"):
        array, attributes = value.data, value._attributes
    else:
        array, attributes = as_array(value), getattr(value, "attrs", None)
    return array, _packing(attributes, array.dtype) if isinstance(attributes, Mapping) else None


def _packing(attributes: Mapping[str, Any], dtype: Any) -> Packing | None:
    return Packing.of(SimpleNamespace(attrs=attributes, dtype=dtype), "the array")


def _netcdf(variable: Any) -> tuple[Window, Packing | None]:
    _check_open(variable)
    packing = _packing(variable.__dict__, variable.dtype)
    # netCDF4 decodes unless it is told not to, but knows only these values of _Unsigned.
    understood = not (packing and packing.unsigned) or variable._Unsigned in ("true", "True")
    decodes = bool(variable.mask and variable.scale and understood)
    dtype = _read(variable, (slice(1),) * variable.ndim, decodes).dtype
    return Window(variable, decodes, variable.shape, dtype), None if decodes else packing


def _check_open(variable: Any) -> None:
    group = variable.group()
    while group.parent is not None:
        group = group.parent
    if not group.isopen():  # its number may by now be another file's
        raise InputError("the NetCDF file is closed; keep it open until the variable has been read")


def _read(variable: Any, index: tuple[slice, ...], decodes: bool) -> np.ndarray:
    with _NETCDF_LOCK:
        _check_open(variable)
        before = variable.scale
        variable.set_auto_scale(decodes)
        try:
            return np.asanyarray(variable[index])
        finally:
            variable.set_auto_scale(before)


@dataclass(frozen=True)
class Window:
    """Rows of an open netCDF4 variable. They are read when they are used, or sent to a worker."""

    variable: Any
    decodes: bool
    shape: tuple[int, ...]
    dtype: np.dtype
    axis: int = 0
    start: int = 0

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def __sizeof__(self) -> int:
        return self.nbytes

    def __len__(self) -> int:
        return self.shape[0]

    def transpose(self, order: tuple[int, ...]) -> Window:
        """Of the whole variable, with one axis brought to the front."""
        return replace(self, axis=order[0], shape=tuple(self.shape[i] for i in order))

    def __getitem__(self, rows: slice) -> Window:
        span = range(self.start, self.start + len(self))[rows]
        return replace(self, start=span.start, shape=(len(span), *self.shape[1:]))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        index = *(slice(None),) * self.axis, slice(self.start, self.start + len(self))
        return np.moveaxis(_read(self.variable, index, self.decodes), self.axis, 0)

    def __reduce__(self) -> Any:
        return np.asanyarray, (np.asanyarray(self),)
