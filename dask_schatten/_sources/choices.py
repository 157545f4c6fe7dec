"""From the ways in which users name some columns, or give a value for each, to positions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.errors import InputError
from .base import is_instance
from .formats.array_like import as_array
from .labels import Coordinate, Labels, find, find_named, plain, positions


@dataclass(frozen=True)
class Axis:
    """The columns of a matrix. Its rows can be described as the columns of its transpose."""

    size: int
    labels: Labels | None
    annotation: Callable[[str], Any] | None
    noun: str = "column"

    def chosen(self, choice: Any) -> np.ndarray:
        """Positions, in the order given, from a mask or its name, positions, ranges, a slice, or labels."""
        n, noun = self.size, self.noun
        if isinstance(choice, slice):
            try:
                return np.arange(n)[choice]
            except (TypeError, ValueError):
                raise InputError(f"{noun}s is {choice!r:.60}; give a slice of positions") from None
        if isinstance(choice, list) and choice and all(isinstance(part, range) for part in choice):
            if (stop := max(part.stop for part in choice)) > n:  # before a range of billions is spelled out
                raise InputError(f"there is no {noun} {stop - 1}; give indices from 0 to {n - 1}")
            choice = [index for part in choice for index in part]
        chosen = as_array(self.named_values(choice) if isinstance(choice, str) else choice)
        if np.ma.is_masked(chosen):
            raise InputError(f"{noun}s has masked values; fill them first")
        chosen = np.asarray(chosen)
        if (
            chosen.dtype == object
            and chosen.size
            and all(isinstance(x, bool | np.bool_) for x in chosen.flat)
        ):
            chosen = chosen.astype(bool)
        if chosen.dtype == bool:
            return np.flatnonzero(self.values(chosen, choice, "the mask"))
        if isinstance(choice, str):
            raise InputError(f"{choice!r} does not hold only True and False; give the name of a mask")
        if chosen.ndim == 1 and chosen.size and _are_times(chosen):
            chosen = self._at_times(chosen)
        if chosen.ndim != 1 or (chosen.size and chosen.dtype.kind not in "iuUOT"):
            raise InputError(
                f"{noun}s is {type(choice).__name__} of {chosen.dtype}; give a mask, indices or names"
            )
        if chosen.dtype.kind in "UOT":
            chosen = self._named(chosen)
        if chosen.size and (chosen.min() < -n or chosen.max() >= n):
            worst = chosen.max() if chosen.max() >= n else chosen.min()
            raise InputError(f"there is no {noun} {worst}; give indices from 0 to {n - 1}")
        chosen = chosen.astype(np.int64) % n
        if len(np.unique(chosen)) < len(chosen):
            raise InputError(f"{noun}s repeats an index; give each once, or a mask of True and False")
        return chosen

    def values(self, array: np.ndarray, given: Any, what: str) -> np.ndarray:
        """One for each column. `array` holds those of `given`, which is matched by any labels of its own."""
        labels, own = self.labels, _own_labels(given)
        if labels is not None and own is not None:
            whole = set(own.column_dims) == set(labels.column_dims) or not is_instance(
                given, "xarray", "DataArray"
            )
            spans = [dim in labels.column_dims or dim in labels.coordinates for dim in own.column_dims]
            if not whole and all(spans):
                return np.asarray(array[tuple(self._along(dim, own, what) for dim in own.column_dims)])
            where = positions(labels, own, what)
            if where.min() < 0:
                raise InputError(
                    f"{what} lacks {labels.describe(int(where.argmin()))}; cover every {self.noun}"
                )
            return np.asarray(array.reshape(-1)[where])
        if self.noun == "row" and is_instance(given, "pandas", "Series") and self._is_shuffled():
            raise InputError(
                f"{what} is indexed 0, 1, 2, ... but the rows have those labels in another order; "
                "reindex it like the rows, or give its to_numpy() to match by position"
            )
        if array.shape not in ((self.size,), labels and labels.column_shape):
            raise InputError(
                f"{what} has shape {array.shape}; give one value for each of the {self.size} {self.noun}s"
            )
        return array.reshape(-1).copy()

    def _is_shuffled(self) -> bool:
        """Whether the labels are a DataFrame's default index, in another order."""
        index = self.labels.coordinates.get("row") if self.labels else None
        if index is None or (own := np.asarray(index.array())).dtype.kind not in "iu":
            return False
        return bool(np.array_equal(np.sort(own), np.arange(self.size)) and (own[1:] < own[:-1]).any())

    def _along(self, dim: str, own: Labels, what: str) -> np.ndarray:
        """For each column, its position along one dimension of an array that is to be broadcast."""
        assert self.labels is not None
        size, ours = own.column_shape[own.column_dims.index(dim)], self.labels.coordinates.get(dim)
        if ours is None or dim not in own.coordinates:
            if dict(zip(self.labels.column_dims, self.labels.column_shape, strict=True)).get(dim) != size:
                raise InputError(f"{what} has {size} points along {dim!r}, unlike the matrix; give the same")
            return spread(np.arange(size), (dim,), self.labels)
        points, which = np.unique(
            spread(np.asarray(ours.array()), ours.dims, self.labels), return_inverse=True
        )
        wanted = Labels("", (dim,), points.shape, {dim: Coordinate((dim,), points, ours.attrs)})
        where = positions(wanted, Labels("", (dim,), (size,), {dim: own.coordinates[dim]}), what)
        if where.min() < 0:
            raise InputError(f"{what} lacks {wanted.describe(int(where.argmin()))}; cover every {self.noun}")
        return np.asarray(where[which])

    def named_values(self, name: str) -> Any:
        """The annotation or the coordinate of this name."""
        labels = self.labels
        found = labels.coordinates.get(name) if labels else None
        if labels is None or found is None or labels.row_dim in found.dims:
            if self.annotation is not None:
                return self.annotation(name)
            raise InputError(
                f"the {self.noun}s have no annotation {name!r}; give a mask, or a list of indices or names"
            )
        values = np.asarray(found.array())
        values = values.astype(bool) if found.attrs.get("dtype") == "bool" else values  # as xarray stores it
        return spread(values, found.dims, labels)

    def _named(self, names: np.ndarray) -> np.ndarray:
        labels, noun = self.labels, self.noun
        if labels is None or len(labels.column_dims) > 1 or labels.column_dims[0] not in labels.coordinates:
            raise InputError(f"the {noun}s have no names; give a mask or indices")
        where = find_named(plain(names), labels, f"{noun}s")
        if (where < 0).any():
            raise InputError(f"there is no {noun} named {str(names[where.argmin()])!r:.60}; check the names")
        return where

    def _at_times(self, times: np.ndarray) -> np.ndarray:
        labels = self.labels
        index = (
            labels.coordinates.get(labels.column_dims[0]) if labels and len(labels.column_dims) == 1 else None
        )
        if index is None or " since " not in str(index.attrs.get("units")):
            raise InputError(f"the {self.noun}s are not labelled by times; give a mask or indices")
        own = index.variable().values
        if own.dtype.kind == times.dtype.kind == "M":
            own, times = own.astype("M8[us]"), times.astype("M8[us]")
        where = find(plain(times.astype(str)), plain(own.astype(str)), f"{self.noun}s")
        if (where < 0).any():
            raise InputError(f"there is no {self.noun} at {times[where.argmin()]}; check the times")
        return where


def _are_times(values: np.ndarray) -> bool:
    return values.dtype.kind == "M" or is_instance(values[0], "cftime", "datetime")


def spread(values: np.ndarray, dims: tuple[str, ...], labels: Labels) -> np.ndarray:
    """An array over some of the column dimensions, as one value for each column."""
    order = [*dims, *(dim for dim in labels.column_dims if dim not in dims)]
    values = values.reshape(values.shape + (1,) * (len(order) - values.ndim))
    values = values.transpose([order.index(dim) for dim in labels.column_dims])
    return np.broadcast_to(values, labels.column_shape).reshape(-1)


def _own_labels(given: Any) -> Labels | None:
    if is_instance(given, "xarray", "DataArray"):
        from .formats.xarray_object import coordinates_of

        return Labels("", tuple(map(str, given.dims)), given.shape, coordinates_of(given, ""))
    if is_instance(given, "pandas", "Series") and not is_instance(given.index, "pandas", "RangeIndex"):
        return Labels("", ("index",), given.shape, {"index": Coordinate.of(("index",), given.index)})
    return None
